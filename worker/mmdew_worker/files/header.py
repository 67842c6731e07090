"""Works out, from a file's first lines, what separates its cells and which line names its columns."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from mmdew_worker.files.numbers import MISSING_WORDS
from mmdew_worker.files.table import loose

DELIMITERS = "\t;|,"  # in a tie the comma loses, as it may be a decimal mark
HEADER_WITHIN = 60  # rows
_SPACED_NUMBERS = re.compile(r"[-+.\deE ]+")
_VALUE = re.compile(r"[-+−(.,$€£¥\s]*\d.*|(?i:true|false|[a-z]{3,9}[., ]+(?:[a-z]{3,9} )?\d\d?,? \d{4}.*)")


class Header(NamedTuple):
    delimiter: str
    names: list[str]
    line: int  # 0 in a file without a header
    data_line: int


class _Row(NamedTuple):
    line: int
    next_line: int
    cells: list[str]


def find_header(lines: list[str], delimiter: str | None, wanted: Collection[str]) -> Header | None:
    """`wanted` are names that the user gave: a row that has them is the header. None means that all lines are blank."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiter, lines = delimiter or declared[1], ["\n", *lines[1:]]
    delimiter = delimiter or _delimiter(lines)
    rows = _rows(lines, delimiter)
    if not rows:
        return None
    later = rows[len(rows) // 2 :]
    width = _usual_width(later)
    numeric = [at for at in range(width) if _mostly_values([cell for row in later for cell in row.cells[at : at + 1]])]
    names = {loose(name) for name in wanted}

    def is_data(row: _Row) -> bool:
        cells = [row.cells[at] for at in numeric if at < len(row.cells)]
        return _mostly_values(cells) or (any(cells) and all(cell.lower() in MISSING_WORDS for cell in cells))

    def rank(at: int) -> tuple[int, int, bool, int]:
        cells = {loose(cell) for cell in rows[at].cells if cell}
        after_gap = at > 0 and rows[at - 1].next_line < rows[at].line
        return len(cells & names), min(len(cells), width), after_gap and bool(numeric), -at

    candidates = [
        at
        for at, row in enumerate(rows[:HEADER_WITHIN])
        if rank(at)[0] or (2 * rank(at)[1] >= width and not is_data(row)) or row.cells == _counting(row)
    ]
    if not candidates:
        first = next((row for row in rows if len(row.cells) >= width), rows[0])
        return Header(delimiter, [f"column{at + 1}" for at in range(width)], 0, first.line)
    at = max(candidates, key=rank)
    header = last = rows[at]
    if numeric and at + 2 < len(rows) and _is_units(rows[at + 1], numeric) and not is_data(rows[at + 1]):
        last = rows[at + 1]
    names_given = [header.cells[0].removeprefix("# "), *header.cells[1:]]  # NumPy writes its header as a comment.
    return Header(delimiter, names_given, header.line, last.next_line)


def _delimiter(lines: list[str]) -> str:
    def evenness(delimiter: str) -> float:
        rows = _rows(lines, delimiter)
        width = _usual_width(rows[len(rows) // 2 :])
        return sum(len(row.cells) == width for row in rows) / len(rows) if width > 1 else 0

    best = max(DELIMITERS, key=evenness)
    filled = [line.strip() for line in lines if line.strip()]
    one_column = best == "," and "," not in filled[0] and all(re.fullmatch(r"-?[\d.]+(,\d+)?", x) for x in filled[1:])
    if one_column or not evenness(best):
        return " " if evenness(" ") == 1 and all(_SPACED_NUMBERS.fullmatch(line) for line in filled[1:]) else ";"
    return best


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            cells = [" ".join(cell.split()) for cell in cells]
            if any(cells) and not cells[0].startswith("```"):
                rows.append(_Row(line, reader.line_num + 1, cells))
            line = reader.line_num + 1
    except csv.Error:
        pass  # The rows so far are enough here, and the reader proper will name the line.
    return rows


def _usual_width(rows: list[_Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0


def _mostly_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in MISSING_WORDS]
    return 2 * sum(bool(_VALUE.fullmatch(cell)) for cell in filled) > len(filled)


def _is_units(row: _Row, numeric: list[int]) -> bool:
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    return any(cells) and not any(_VALUE.fullmatch(cell) and not cell.startswith("1/") for cell in cells)


def _counting(row: _Row) -> list[str]:
    """The names that pandas writes for a frame that has none."""
    return [str(at) for at in range(len(row.cells))] if row.line == 1 and len(row.cells) > 2 else []
