"""Turns the names on the command line into files that can be read more than once, and unpacks them."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from mmdew_worker.errors import MmdewError, UsageError

DATA_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson", ".parquet"}
SAVE_AS_CSV = "This is a spreadsheet. Save the sheet as CSV, and backtest that."


@dataclass
class Input:
    name: str
    path: Path
    share_read: float = 0.0

    @cached_property
    def size(self) -> int:
        return self.path.stat().st_size

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's bytes, unpacked. Its first bytes tell the compression, since a name can lie or be missing."""
        with self._opened() as (_, content):
            yield content

    def read(self, first_size: int, size: int) -> Iterator[bytes]:
        with self._opened() as (raw, content):
            piece = content.read(first_size)
            while piece:
                yield piece
                piece = content.read(size)
                self.share_read = raw.tell() / max(self.size, 1)

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        try:
            with self.path.open("rb") as raw, self._unpack(raw) as content:
                yield raw, content
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, NotImplementedError) as error:
            cause = getattr(error, "strerror", None) or f"{error}. It may be damaged or cut short: copy it again"
            raise MmdewError(f"{self.name}: cannot be read: {cause}.") from error

    def _unpack(self, raw: IO[bytes]) -> Any:
        magic = raw.read(10)
        raw.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=raw)
        if magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
            return bz2.BZ2File(raw)
        if magic.startswith(b"\xfd7zXZ"):
            return lzma.LZMAFile(raw)
        if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(magic[:4]):
            return pa.CompressedInputStream(raw, codec)
        if magic.startswith(b"PK\x03\x04"):
            return self._only_member(zipfile.ZipFile(raw))
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise MmdewError(f"{self.name}: {SAVE_AS_CSV}")
        return raw

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
        if any(item.filename in ("[Content_Types].xml", "mimetype") for item in members):
            raise MmdewError(f"{self.name}: {SAVE_AS_CSV}")
        if len(members) != 1 or members[0].flag_bits & 1:
            raise MmdewError(f"{self.name}: the archive is encrypted or holds several files. Unpack it first.")
        return archive.open(members[0])


def find_inputs(names: Sequence[str], scratch: Path) -> list[Input]:
    """A folder stands for the data files in it. Standard input and pipes are copied to `scratch`."""
    inputs = []
    for name in names:
        path = Path(name)
        if name == "-":
            inputs.append(Input("standard input", copy_to(scratch, sys.stdin.buffer)))
        elif path.is_dir():
            inputs += [Input(str(file), file) for file in _data_files(path)]
        elif path.is_file():
            inputs.append(Input(name, path))
        elif path.exists():
            with path.open("rb") as pipe:
                inputs.append(Input(name, copy_to(scratch, pipe)))
        else:
            raise UsageError(f"{name}: there is no such file.")
    if len({item.path.resolve() for item in inputs}) < len(inputs):
        raise UsageError("A file is named twice, so its rows would count twice. Name each file once.")
    return inputs


def copy_to(scratch: Path, stream: IO[bytes]) -> Path:
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as copy:
        shutil.copyfileobj(stream, copy)
    return Path(copy.name)


def _data_files(folder: Path) -> list[Path]:
    files = [
        file
        for file in folder.iterdir()
        if file.is_file() and file.name[0] != "." and DATA_SUFFIXES & {suffix.lower() for suffix in file.suffixes}
    ]
    if not files:
        raise UsageError(f"{folder}: the folder holds no CSV, TSV, JSON Lines or Parquet file.")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
