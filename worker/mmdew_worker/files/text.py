"""Cuts a text file of any encoding and line ending into UTF-8 blocks of whole lines."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mmdew_worker.errors import MmdewError, UsageError
from mmdew_worker.files.inputs import Input
from mmdew_worker.files.remarks import Remarks

BLOCK_BYTES = 4 << 20
FIRST_BLOCK_BYTES = 512 << 10  # It is read several times, to learn how the file is written.
LONGEST_LINE = 64 << 20
LONGEST_QUOTED_CELL = 1000  # lines
UNREADABLE = "\ufffd"
NAME_THE_ENCODING = "Name its encoding with --encoding, such as cp1250, cp1251, cp932, cp949 or gbk."

# UTF-32's marks come first, because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Decoding with "surrogateescape" leaves one such character for each byte that is not UTF-8.
_STRAY = re.compile("[\udc80-\udcff]")
# Western text has its accents singly or in pairs among plain letters. Other scripts come in runs.
_OTHER_SCRIPT = re.compile("[^\x00-\x7f]{2}[\udc80-\udcff]|[\udc80-\udcff][^\x00-\x7f]{2}")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class Block(NamedTuple):
    data: bytes  # ends with a line feed
    first_line: int
    lines: int


def blocks(file: Input, encoding: str | None, remarks: Remarks, quoted: bool = False) -> Iterator[Block]:
    """With `quoted`, a block does not end inside a cell in quotes."""
    line, rest = 1, b""
    for piece in chain(_utf8(file, encoding), [b""]):
        data = _line_feeds(rest + (piece or (b"\n" if rest else b"")))
        end = _last_line_end(data, quoted) if piece else len(data)
        data, rest = data[:end], data[end:]
        if len(rest) > LONGEST_LINE:
            raise MmdewError(f"{file.name}, line {line}: the line is over 64 MB long. Write one record a line.")
        if data:
            lines = _count(data, "\n")
            yield Block(data if data.isascii() else _mended(data, file.name, remarks), line, lines)
            line += lines


def _utf8(file: Input, encoding: str | None) -> Iterator[bytes]:
    pieces = file.read(FIRST_BLOCK_BYTES, BLOCK_BYTES)
    first = next(pieces, b"")
    encoding = _encoding(first, encoding)
    if encoding == "utf-8":
        yield from filter(None, chain([first.removeprefix(codecs.BOM_UTF8)], pieces))
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(chain([first], pieces), encoding))
    except UnicodeError as error:
        raise MmdewError(f"{file.name}: the text is not {encoding} ({error}). {NAME_THE_ENCODING}") from error


def _encoding(start: bytes, named: str | None) -> str:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if named:
        try:
            "".encode(named)
        except LookupError:
            raise UsageError(f"--encoding: {named!r} is not a known encoding. {NAME_THE_ENCODING}") from None
        return codecs.lookup(named).name
    head = start[:200]
    for name, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > len(head) / 4:
            return name
    return "utf-8"


def _mended(data: bytes, name: str, remarks: Remarks) -> bytes:
    """Bytes that are not UTF-8 become Western letters where they look like them, and UNREADABLE otherwise."""
    data = data.replace(b"\n" + codecs.BOM_UTF8, b"\n")  # left where files were joined
    text = data.decode(errors="surrogateescape")
    if not _STRAY.search(text):
        return data
    if _OTHER_SCRIPT.search(text):
        remarks.lost_text = True
        remarks.note(f"{name} is not UTF-8, and some of its text was unreadable. {NAME_THE_ENCODING}")
        return _STRAY.sub(UNREADABLE, text).encode()
    remarks.note(f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, give --encoding.")
    return text.translate(_WESTERN).encode()


def _line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    # A last carriage return may be half of a pair, so it waits for the next piece.
    body, tail = (data[:-1], b"\r") if data.endswith(b"\r") else (data, b"")
    return body.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + tail


def _last_line_end(data: bytes, quoted: bool) -> int:
    last = end = data.rfind(b"\n") + 1
    if not quoted or b'"' not in data:
        return last
    quotes = _count(data, '"') - data.count(b'"', end)
    for _ in range(LONGEST_QUOTED_CELL):
        if quotes % 2 == 0:
            return end
        start = data.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', start, end), start
    return last  # the odd quote opens nothing, as in 5" pipe


def _count(data: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))
