"""A jitted reader of the plainest CSV: no quotes, every cell on every line, and numbers as JSON writes them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdew_core.jit import lean_kernel, natural
from mmdew_worker.decode.decimals import Bytes, byte, read_decimal

SKIPPED, NUMBER, TEXT = range(3)
_FEED, _MINUS = b"\n-"


class Cells(NamedTuple):
    numbers: NDArray[np.float64]
    """[column of numbers, line]. An empty cell is NaN."""
    texts: Bytes
    """[column of text, byte]: the cells end to end."""
    ends: NDArray[np.int32]
    """[column of text, line + 1]: 0, and then where each cell ends."""


def read_lines(data: bytes, lines: int, delimiter: str, kinds: list[int]) -> Cells | None:
    """`data` is whole lines without a quote, and `kinds` has an entry for each column. None if a line is not plain."""
    texts = kinds.count(TEXT)
    cells = Cells(
        np.empty((kinds.count(NUMBER), lines)),
        np.empty((texts, len(data)), np.uint8),
        np.zeros((texts, lines + 1), np.int32),
    )
    return cells if _read(np.frombuffer(data, np.uint8), ord(delimiter), np.array(kinds), cells) else None


@lean_kernel
def _read(data: Bytes, delimiter: int, kinds: NDArray[np.int64], cells: Cells) -> bool:
    at = 0
    for line in range(cells.numbers.shape[1]):
        numbers = texts = 0
        for column in range(len(kinds)):
            first, number = byte(data, at), math.nan
            if kinds[column] == NUMBER:
                if first != delimiter and first != _FEED:
                    at, number, _, _ = read_decimal(data, at)
                    if at < 0:
                        return False
                cells.numbers[numbers, line] = -0.0 if number == 0 and first == _MINUS else number
                numbers += 1
            else:
                start = at
                while byte(data, at) != delimiter and byte(data, at) != _FEED:
                    at += 1
                if kinds[column] == TEXT:
                    end = natural(np.int64(cells.ends[texts, line]))  # type: ignore[arg-type]
                    for place in range(at - start):
                        cells.texts[texts, end + place] = byte(data, start + place)
                    cells.ends[texts, line + 1] = end + at - start
                    texts += 1
            if byte(data, at) != (delimiter if column + 1 < len(kinds) else _FEED):
                return False
            at += 1
    return at == len(data)
