"""Reads a table's column of times, having settled once how the column writes them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mmdew_worker.decode.fields import EARLIEST_MS, LATEST_MS, epoch_unit_ms
from mmdew_worker.errors import UsageError
from mmdew_worker.files.dates import NOT_A_TIME, Dates, Times, from_iso, from_typed
from mmdew_worker.files.numbers import NumberColumn, decimal_mark
from mmdew_worker.files.remarks import Remarks
from mmdew_worker.files.table import Table, as_text, is_text, sample

SERIAL_DAYS = (32_874, 54_789)  # 1990 to 2050, as spreadsheets count
_SERIAL_EPOCH = 25_569
_DAY = 86_400_000
_SIZES = 10.0 ** np.arange(20)
_UNITS = np.array([epoch_unit_ms(size) for size in _SIZES])


def holds_dates(cells: pa.Array) -> bool:
    if not is_text(cells):
        return _is_typed(cells)
    filled = cells.filter(pc.not_equal(as_text(cells), ""))
    dates = Dates(filled)
    return bool(2 * np.sum((dates.read("dmy") != NOT_A_TIME) | (dates.read("mdy") != NOT_A_TIME)) > len(filled))


class TimeColumn:
    def __init__(self, table: Table, column: int, date_order: str | None, remarks: Remarks) -> None:
        self._table, self._column, self._order = table, column, date_order
        cells = sample(table, [column]).columns[column]
        self._numbers = None
        if _is_typed(cells) or holds_dates(as_text(cells)):
            return
        numbers = NumberColumn((decimal_mark(cells) if is_text(cells) else None) or ".")
        values = numbers.read(cells)[0]
        if np.isfinite(values).any():
            self._numbers = numbers
            self._serial = SERIAL_DAYS[0] < np.nanmin(values) and np.nanmax(values) < SERIAL_DAYS[1]
            if self._serial:
                remarks.note(f"The numbers in {table.names[column]} were read as a spreadsheet's dates.")

    def read(self, cells: pa.Array) -> Times:
        """NOT_A_TIME where a cell is empty or unreadable."""
        if _is_typed(cells):
            return from_typed(cells)
        if self._numbers:
            return self._from_numbers(self._numbers.read(cells)[0])
        cells = cells if is_text(cells) else as_text(cells)
        if (times := from_iso(cells)) is not None:
            return times
        coded = pc.fill_null(cells, "").dictionary_encode()
        dates = Dates(coded.dictionary)
        if self._order is None and dates.open_order.any():
            self._order = dates.evident_order() or self._search_order()
        return np.take(dates.read(self._order or "dmy"), coded.indices.to_numpy())

    def _from_numbers(self, values: NDArray[np.float64]) -> Times:
        if self._serial:
            exact = (values - _SERIAL_EPOCH) * _DAY
            # A serial number is stored with few digits, so a time that is near a whole second was one.
            times = np.round(exact, -3)
        else:
            units = _UNITS[np.searchsorted(_SIZES[1:], np.abs(values), "right")]
            times = np.floor(values * units + 0.5)
        return np.where((times >= EARLIEST_MS) & (times <= LATEST_MS), times, NOT_A_TIME).astype(np.int64)

    def _search_order(self) -> str:
        """A day past the 12th may come only far into the file."""
        example = None
        for rows in self._table.read([self._column]):
            cells = as_text(rows.columns[self._column])
            words = cells.unique()
            dates = Dates(words)
            if order := dates.evident_order():
                return order
            if example is None and dates.open_order.any():
                word = words[int(np.argmax(dates.open_order))]
                example = f"{self._table.place(rows.places[cells.index(word).as_py()])}: {word.as_py()!r}"
        raise UsageError(
            f"{example} could have the day or the month first, and no other date in "
            f"{self._table.names[self._column]} settles it. Give --date-order dmy or --date-order mdy."
        )


def _is_typed(cells: pa.Array) -> bool:
    return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))
