"""Reads a Java properties file. Its errors give a line's number and never its text, which may be a secret."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from mmdew_worker.errors import UsageError

NAME = r"[a-z][a-z0-9_-]*(?:\.[a-zA-Z0-9_-]+)+|acks|debug|retries|partitioner|log_level"
_ENTRY = re.compile(rf"({NAME})(?:\s*[=:]|\s)\s*(.*)")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)|\s+$")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}


def read_properties(path: Path) -> dict[str, str]:
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise UsageError(f"{path}: cannot read the client properties ({error.strerror}).") from None
    properties = {}
    for number, line in _logical_lines(text):
        if not (entry := _ENTRY.fullmatch(line)):
            raise UsageError(
                f"{path}, line {number}: expected a Kafka property, as in security.protocol=SSL. "
                "To go on with a value in the next line, end the line with a backslash."
            )
        properties[entry[1]] = _ESCAPE.sub(_unescape, entry[2])
    return properties


def _decode(data: bytes) -> str:
    try:
        return data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate((line.lstrip() for line in re.split(r"\r\n|\r|\n", text)), 1)
    for number, line in lines:
        if line and line[0] not in "#!":
            while (len(line) - len(line.rstrip("\\"))) % 2:
                line = line[:-1] + next(lines, (0, ""))[1]
            yield number, line


def _unescape(found: re.Match[str]) -> str:
    code = found[1] or ""  # No code: blanks at the end of the line, which Kafka drops too.
    return chr(int(code[1:], 16)) if len(code) == 5 else _ESCAPED.get(code, code)
