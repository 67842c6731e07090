"""The form that CSV files, Parquet files and data frames have in common, and how their columns are named."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mmdew_worker.errors import MmdewError, UsageError
from mmdew_worker.files.text import NAME_THE_ENCODING, UNREADABLE

SAMPLE_ROWS = 2000


class EmptyTable(MmdewError):
    pass


class Rows(NamedTuple):
    columns: dict[int, pa.Array]  # by position in the table
    places: NDArray[np.int64]  # the line or row that a person would look for


class Table(Protocol):
    name: str
    names: list[str]
    delimiter: str | None  # None where cells have types, and no row is there only for layout

    def read(self, columns: Sequence[int], numbers: Collection[int] = ()) -> Iterator[Rows]:
        """Those in `numbers` may come as floats where their text is plain, which is quicker."""

    def place(self, number: int) -> str: ...


@lru_cache(1 << 14)
def loose(name: str) -> str:
    """What is left of a name without its letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(table: Table, name: str, option: str) -> int:
    exact = [at for at, other in enumerate(table.names) if other == name]
    found = exact or [at for at, other in enumerate(table.names) if loose(other) == loose(name)]
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(at + 1) for at in found)
        raise UsageError(f"{table.name}: {name!r} ({option}) names columns {numbers}. Rename all but one of them.")
    known = {loose(other): other for other in table.names if other}
    near = difflib.get_close_matches(loose(name), known, 1) or [other for other in known if loose(name) in other]
    hint = f"Did you mean {known[near[0]]!r}? " if near else ""
    if UNREADABLE in "".join(table.names):
        hint += f"The file is not UTF-8. {NAME_THE_ENCODING} "
    listed = ", ".join(map(repr, table.names[:30])) + (", ..." if len(table.names) > 30 else "")
    raise UsageError(f"{table.name}: there is no column {name!r} ({option}). {hint}The columns are {listed}.")


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def as_text(cells: pa.Array) -> pa.Array:
    """Cells as trimmed text, in which one spelling of a letter or a space stands for all. A missing cell is empty."""
    text = pc.fill_null(cells.cast(pa.string()), "")
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        coded = text.dictionary_encode()
        words = [unicodedata.normalize("NFC", word).replace("\xa0", " ") for word in coded.dictionary.to_pylist()]
        text = pa.array(words, pa.string()).take(coded.indices)
    return pc.ascii_trim(text, " \t\n\0")


def as_mask(flags: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.fill_null(flags, False).to_numpy(zero_copy_only=False), bool)


def sample(table: Table, columns: Sequence[int]) -> Rows:
    """The table's first rows, which tell what its columns hold."""
    rows = next((rows for rows in table.read(columns) if len(rows.places)), None)
    if rows is None:
        raise EmptyTable(f"{table.name}: there are column names, but no rows.")
    return Rows({at: cells[:SAMPLE_ROWS] for at, cells in rows.columns.items()}, rows.places[:SAMPLE_ROWS])
