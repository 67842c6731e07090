"""Reads CSV and its relatives: plain blocks by jitted code, regular ones through Arrow, the others row by row."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from mmdew_worker.decode.lines import NUMBER, SKIPPED, TEXT, read_lines
from mmdew_worker.errors import MmdewError, UsageError
from mmdew_worker.files.header import find_header
from mmdew_worker.files.inputs import Input
from mmdew_worker.files.remarks import Remarks
from mmdew_worker.files.table import EmptyTable, Rows
from mmdew_worker.files.text import BLOCK_BYTES, Block, blocks
from mmdew_worker.settings import Settings

SNIFFED_LINES = 200
_MOST_TEXTS = 8  # columns that the jitted reader takes: each gets room for a whole block
_WORTH_COMPILING = BLOCK_BYTES // 2  # a smaller block is all, or the last, of a file
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x1a]")
_FOOTER = re.compile(rb'\W*(?:(?:grand )?totals?|sum)\b[ :"]*[,;\t|].*|```|\(\d+ rows.*\)', re.IGNORECASE)

csv.field_size_limit(max(csv.field_size_limit(), BLOCK_BYTES))


class DelimitedTable:
    delimiter: str | None

    def __init__(self, file: Input, settings: Settings, wanted: Collection[str], remarks: Remarks) -> None:
        self.name, self._file, self._encoding, self._remarks = file.name, file, settings.encoding, remarks
        start = next(self._blocks(), Block(b"\n", 1, 1))
        lines = [line.decode() for line in islice(io.BytesIO(start.data), SNIFFED_LINES)]
        if len(_CONTROL.findall(start.data[:4096])) > max(len(start.data[:4096]) / 50, 2):
            raise MmdewError(f"{file.name}: this is not CSV, TSV, JSON Lines or Parquet. Export it as one of them.")
        header = find_header(lines, _delimiter(settings.delimiter), wanted)
        if header is None:
            raise EmptyTable(f"{file.name}: the file is empty.")
        self._header, self.names, self.delimiter = header, header.names, header.delimiter
        self._header_text = lines[header.line - 1].encode() if header.line else None
        if not header.line:
            remarks.note("No header was found, so the columns are named column1, column2 and so on.")
        elif header.data_line > 2:
            remarks.note(f"The header is on line {header.line}, and the data starts on line {header.data_line}.")

    def place(self, number: int) -> str:
        return f"{self.name}, line {number}"

    def read(self, columns: Sequence[int], numbers: Collection[int] = ()) -> Iterator[Rows]:
        plain = self._header.delimiter in ",;\t|" and len(columns) - len(numbers) <= _MOST_TEXTS
        for block in self._data_blocks():
            if block.lines:
                rows = None
                if plain and numbers and len(block.data) >= _WORTH_COMPILING:
                    rows = self._plain(block, columns, numbers)
                    plain = rows is not None
                rows = rows or (self._regular(block, columns, numbers) if numbers else None)
                numbers = numbers if rows else ()  # A file with one NA has more, and each try costs a parse.
                yield rows or self._regular(block, columns, ()) or self._irregular(block, columns)

    def _blocks(self) -> Iterator[Block]:
        return blocks(self._file, self._encoding, self._remarks, quoted=True)

    def _data_blocks(self) -> Iterator[Block]:
        rest = self._blocks()
        skipped = self._header.data_line - 1
        first = next(rest)
        block = Block(first.data.split(b"\n", skipped)[-1], skipped + 1, first.lines - skipped)
        for following in rest:
            yield block
            block = following
        yield self._without_footer(block)

    def _without_footer(self, block: Block) -> Block:
        body, feed, last = block.data.rstrip(b"\n\t ,;|").rpartition(b"\n")
        # A key that is really called "total" would have other rows too.
        if not _FOOTER.fullmatch(last) or b"\n" + last[:6] in body:
            return block
        lines = body.count(b"\n") + len(feed)
        self._remarks.note(f"{self.place(block.first_line + lines)} was left out as a footer: {last.decode()[:40]!r}.")
        return Block(body + feed, block.first_line, lines)

    def _plain(self, block: Block, columns: Sequence[int], numbers: Collection[int]) -> Rows | None:
        """What `_regular` would give, in half the time, if the block is of the plainest kind."""
        kinds = [NUMBER if at in numbers else TEXT if at in columns else SKIPPED for at in range(len(self.names))]
        if b'"' in block.data or not (cells := read_lines(block.data, block.lines, self._header.delimiter, kinds)):
            return None
        arrays = {
            NUMBER: (pa.array(values, from_pandas=True) for values in cells.numbers),
            TEXT: (
                pa.StringArray.from_buffers(block.lines, pa.py_buffer(ends), pa.py_buffer(text))
                for ends, text in zip(cells.ends, cells.texts, strict=True)
            ),
        }
        found = {at: next(arrays[kind]) for at, kind in enumerate(kinds) if kind != SKIPPED}
        return Rows({at: found[at] for at in columns}, np.arange(block.first_line, block.first_line + block.lines))

    def _regular(self, block: Block, columns: Sequence[int], numbers: Collection[int]) -> Rows | None:
        """The block's rows if each is one line with every cell and with plain `numbers`, and None otherwise."""
        data = block.data
        if b'"' in data and f'{self.delimiter} "'.encode() in data:
            return None
        header = None if numbers else self._header_text  # Among numbers, it fails by itself.
        if header and (data.startswith(header) or b"\n" + header in data):
            return None
        # A delimiter at the end of each line adds a cell, which the header may lack.
        first = data[: data.index(b"\n")].decode()
        spare = first.endswith(self._header.delimiter) and first.count(self._header.delimiter) == len(self.names)
        names = [str(at) for at in range(len(self.names) + spare)]
        chosen = [str(at) for at in columns] + names[len(self.names) :]
        types = dict.fromkeys(chosen, pa.string()) | {str(at): pa.float64() for at in numbers}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False, column_types=types, null_values=[""], include_columns=chosen
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != block.lines or (spare and table[names[-1]].unique().to_pylist() != [""]):
            return None
        places = np.arange(block.first_line, block.first_line + block.lines)
        return Rows({at: table[str(at)].chunk(0) for at in columns}, places)

    def _irregular(self, block: Block, columns: Sequence[int]) -> Rows:
        width, rows, places = len(self.names), [], []
        for line, cells in self._cells(block):
            if not any(map(str.strip, cells)) or (self._header.line and list(map(str.strip, cells)) == self.names):
                continue
            if len(cells) != width:
                problem = f"{self.place(line)} has {len(cells)} cells, and the header has {width}."
                if any(map(str.strip, cells[width:])):
                    problem += f" Put cells that hold {self.delimiter!r} in quotes, or name another --delimiter."
                    self._remarks.count("Rows skipped for having too many cells", 1, problem)
                    if self._remarks.counts["Rows skipped for having too many cells"] > max(line / 20, 3):
                        raise MmdewError(f"{problem} Many rows before it are like that.")
                    continue
                if len(cells) < width:
                    self._remarks.count("Short rows, whose last cells were taken as empty", 1, problem)
                    cells += [""] * (width - len(cells))
            rows.append(cells)
            places.append(line)
        arrays = {at: pa.array([cells[at] for cells in rows], pa.string()) for at in columns}
        return Rows(arrays, np.array(places, np.int64))

    def _cells(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        # An unclosed quote swallows the blank line that is added here, which gives it away.
        text = io.StringIO(block.data.decode() + "\n")
        reader = csv.reader(text, delimiter=self._header.delimiter, skipinitialspace=True)
        before = 0
        try:
            for cells in reader:
                if cells and reader.line_num > block.lines:
                    raise csv.Error("a quote opens here and is never closed")
                if reader.line_num > before + 1 and self._holds_rows(cells):
                    raise csv.Error("a quote opens here and takes in the rows that follow")
                yield block.first_line + before, cells
                before = reader.line_num
        except csv.Error as error:
            raise MmdewError(f"{self.place(block.first_line + before)}: {error}. Close or remove it.") from error

    def _holds_rows(self, cells: list[str]) -> bool:
        inner = [line for cell in cells for line in cell.split("\n")[1:-1]]
        return len(inner) > 1 and all(line.count(self._header.delimiter) == len(self.names) - 1 > 0 for line in inner)


def _delimiter(given: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)
    if delimiter and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise UsageError(f"--delimiter needs one ASCII character, or the word tab or space, not {given!r}.")
    return delimiter
