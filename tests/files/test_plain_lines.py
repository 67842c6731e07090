"""The jitted reader of plain CSV gives what Arrow gives, or leaves the block to it."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmdew_worker.files.delimited import DelimitedTable
from mmdew_worker.files.inputs import Input
from mmdew_worker.files.remarks import Remarks
from mmdew_worker.files.text import Block
from mmdew_worker.settings import Settings

floats = st.floats(-1e100, 1e100).filter(lambda number: number == 0 or abs(number) > 1e-100)
numbers = floats.map(repr) | floats.map("{:.6f}".format) | st.integers(-(2**70), 2**70).map(str) | st.just("")
words = st.text("ab é-1.", max_size=5)
odd = st.sampled_from(["-0", "+1", "01", "1.", ".5", " 1", "1 ", "nan", "1e", "1e999", "-", "1,2", '"1"', "\n", "\0"])


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "rows.csv"
    path.write_text("a,key,unused,b\n1.5,k,u,2\n")
    return DelimitedTable(Input("rows.csv", path), Settings(), (), Remarks())


def both(table, lines):
    data = "".join(",".join(cells) + "\n" for cells in lines).encode()
    results = (read(Block(data, 2, data.count(b"\n")), [0, 1, 3], {0, 3}) for read in (table._plain, table._regular))
    # As text, which tells -0.0 from 0.0.
    return [rows and repr((rows.places, {at: c.to_pylist() for at, c in rows.columns.items()})) for rows in results]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.tuples(numbers | odd, words | odd, words, numbers), min_size=1, max_size=3))
def test_it_agrees_with_arrow_or_stands_back(table, lines):
    plain, regular = both(table, lines)
    assert plain in (None, regular)


def test_it_takes_the_usual_cells(table):
    plain, regular = both(table, [("1.25", "é", "x", "-3"), ("", "", "", ""), ("-0.0", " k ", "", "6.02e23")])
    assert plain == regular is not None
