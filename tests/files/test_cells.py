"""Numbers, dates, blocks and sorting, each against a plain Python oracle."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmdew_worker.decode import Layout, Observations, Packed
from mmdew_worker.files import order, text
from mmdew_worker.files.dates import NOT_A_TIME, Dates
from mmdew_worker.files.inputs import Input
from mmdew_worker.files.numbers import NumberColumn, decimal_mark
from mmdew_worker.files.remarks import Remarks

quick = settings(derandomize=True, deadline=None, max_examples=60)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@quick
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,"))
def test_any_number_is_read_back_exactly(values, mark):
    cells = [f"{value:,}".translate(str.maketrans(",.", ".,") if mark == "," else {}) for value in values]
    read, unreadable = NumberColumn(mark).read(pa.array(cells))
    assert read.tolist() == values
    assert not len(unreadable)


@pytest.mark.parametrize(
    ("mark", "cells"),
    [
        (".", ["12.5", "0.123", "-0.123", ".123", "1234.567", "1.2345", "1.5e3", "1,234.5", "1,234,567"]),
        (",", ["12,5", "0,123", "1234,567", "1.234,5", "1.234.567", "1 234,5"]),
        (None, ["12", "1.234", "-12.345", "1,234", "n/a"]),
    ],
)
def test_a_cell_settles_the_decimal_mark_only_if_it_has_one_reading(mark, cells):
    assert {cell: decimal_mark(pa.array([cell])) for cell in cells} == dict.fromkeys(cells, mark)


@pytest.mark.parametrize("cell", ["1.2.3", "12,34.5", "(5", "5 5", "0x1f", "card-12", "2024-03-01", "1e", "--5"])
def test_what_only_resembles_a_number_is_none(cell):
    read, unreadable = NumberColumn(".").read(pa.array(["1.5", "2.5", cell]))
    assert np.isnan(read[2])
    assert unreadable.tolist() == [2]


@quick
@given(
    st.lists(st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1), timezones=st.just(UTC)), min_size=1),
    st.sampled_from(
        [
            ("%d/%m/%Y %H:%M:%S.%f", "dmy"),
            ("%m-%d-%Y %I:%M:%S,%f %p", "mdy"),
            ("%A, %d %B %Y %H:%M:%S.%f UTC", "mdy"),
            ("%Y%m%dT%H%M%S.%fZ", "dmy"),
        ]
    ),
)
def test_any_time_is_read_back_to_the_millisecond(moments, spelling):
    pattern, date_order = spelling
    read = Dates(pa.array([moment.strftime(pattern) for moment in moments])).read(date_order)
    assert read.tolist() == [(moment - EPOCH) // timedelta(milliseconds=1) for moment in moments]


@pytest.mark.parametrize("cell", ["2023-02-29", "2024-13-01", "2024-03-00", "2024-03-01 25:00", "1 Foo 2024", "12:30"])
def test_an_impossible_date_is_none(cell):
    assert Dates(pa.array([cell])).read("dmy").tolist() == [NOT_A_TIME]


@quick
@given(st.text("aé€\r\n", max_size=40), st.sampled_from(["utf-8", "utf-16"]), st.integers(1, 9))
def test_blocks_hold_the_files_lines_wherever_it_is_cut(tmp_path_factory, content, encoding, size):
    path = tmp_path_factory.getbasetemp() / "lines"
    path.write_bytes(content.encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "FIRST_BLOCK_BYTES", 4)
        patch.setattr(text, "BLOCK_BYTES", size)
        blocks = list(text.blocks(Input("lines", path), None, Remarks()))
    assert [line for block in blocks for line in block.data.decode().split("\n")[:-1]] == content.splitlines()
    assert sum(block.lines for block in blocks) == len(content.splitlines())


@quick
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 3)), min_size=1, max_size=60), st.booleans())
def test_sorting_on_disk_is_a_stable_sort_of_whole_records(tmp_path_factory, records, newest_first):
    rows = [(time, offset, part) for offset, (time, parts) in enumerate(records) for part in range(parts)]

    def batch(some):
        times, offsets, _ = np.array(some).T.copy()
        keys = Packed.of([b"k" * offset for offset in offsets])
        return Observations(keys, np.array(some, float), offsets, times, None, lambda row, _: f"c{offsets[row]}")

    batches = [batch([row for row in rows if row[1] // 7 == at]) for at in range((len(records) + 6) // 7)]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ("RUN_BYTES", 900), ("PIECES_A_RUN", 5), ("PIECES_A_STEP", 2):
            patch.setattr(order, name, value)
        layout = Layout(("time", "offset", "part"), (1,))
        merged = list(order.in_time_order(batches, layout, newest_first, tmp_path_factory.getbasetemp()))

    expected = sorted(rows, key=lambda row: (row[0], -row[1] if newest_first else row[1]))
    found = [(*b.values[at], b.keys.at(at), b.category(at, 1)) for b in merged for at in range(len(b))]
    assert found == [(*row, b"k" * row[1], f"c{row[1]}") for row in expected]
    assert [offset for b in merged for offset in b.offsets] == (np.cumsum([r[2] == 0 for r in expected]) - 1).tolist()
    assert all(b.values[0, 2] == 0 for b in merged), "a record was cut between two batches"
