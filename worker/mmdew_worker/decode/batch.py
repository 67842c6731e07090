"""What decoding hands on, whether it read a topic or a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Strings = Sequence[bytes | None]
"""The values or the keys of a batch of records."""


class Packed(NamedTuple):
    """Byte strings in one buffer: the i-th is data[starts[i]:ends[i]]. They may overlap or leave gaps."""

    data: NDArray[np.uint8]
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]

    @classmethod
    def of(cls, strings: Sequence[bytes]) -> Self:
        lengths = np.fromiter(map(len, strings), np.int64, len(strings))
        ends = np.cumsum(lengths)
        # A bytearray, since Numba would compile each kernel once more for a read-only array.
        return cls(np.frombuffer(bytearray().join(strings), np.uint8), ends - lengths, ends)

    def at(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.ends[row]].tobytes()

    def take(self, rows: NDArray[Any] | slice) -> "Packed":
        return Packed(self.data, self.starts[rows], self.ends[rows])


@dataclass(frozen=True)
class Layout:
    """The features, in the order of their columns. Fixed in the checkpoint."""

    names: tuple[str, ...]
    categorical: tuple[int, ...] = ()
    """The columns that hold category codes."""
    array_length: int = 0
    """The length that an observation must have if it is an array; 0 if observations are objects."""


def _no_category(row: int, column: int) -> None:
    return None


@dataclass(frozen=True)
class Observations:
    """One row for each observation, in order. The rows of one record share its offset."""

    keys: Packed
    values: NDArray[np.float64]
    """A column for each feature of the layout. NaN is a missing value."""
    offsets: NDArray[np.int64]
    times: NDArray[np.int64]
    """Milliseconds since the epoch."""
    labels: NDArray[np.float64] | None = None
    category: Callable[[int, int], str | None] = _no_category
    """The text behind the category code at (row, column)."""

    def __len__(self) -> int:
        return len(self.offsets)

    def take(self, rows: NDArray[Any] | slice) -> "Observations":
        """The rows that a mask, an array of indices or a slice picks."""
        origins = np.arange(len(self))[rows]
        return Observations(
            self.keys.take(rows),
            self.values[rows],
            self.offsets[rows],
            self.times[rows],
            None if self.labels is None else self.labels[rows],
            lambda row, column: self.category(int(origins[row]), column),
        )


class Cause(StrEnum):
    """Why a record is of no use. The set is small and fixed, since it labels a metric."""

    TOMBSTONE = "tombstone"
    MALFORMED = "malformed"
    SCHEMA = "schema"
    LIMIT = "limit"
    SHAPE = "shape"
    KEY = "key"
    TIME = "time"
    VALUE = "value"


class BadRecord(Exception):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class DeadLetter(NamedTuple):
    offset: int
    cause: Cause
    message: str
    key: bytes | None
    value: bytes | None
