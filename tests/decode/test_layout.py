import logging
from math import nan

import pytest
from numpy.testing import assert_array_equal

from mmdew_worker.decode import Decoder, Layout
from mmdew_worker.errors import UsageError
from mmdew_worker.settings import Settings
from tests.support.records import decode, feed

GOOD = {"a": 1, "b": 2}


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]


def test_inferred_features_are_logged_in_an_order_that_ignores_the_records(caplog):
    caplog.set_level(logging.INFO, "mmdew_worker")
    layout, _, _ = decode([{"f10": 1, "F3": 1, "f2": 1, "k": 1, "t": 1, "y": 1}], key="k", time="t", labels="y")
    assert layout.names == ("f2", "F3", "f10")
    assert caplog.messages == ["topic[0]: watching f2, F3, f10."]


def test_named_features_keep_their_order_and_a_parent_stands_for_its_numbers():
    record = {"z": 1, "a": 2, "v": [3, 4], "c": "x", "other": 5}
    layout, observations, _ = decode([record], features="z,v,a", categorical="c")
    assert layout == Layout(("z", "v.0", "v.1", "a", "c"), (4,))
    assert observations.values[0, :4].tolist() == [1, 3, 4, 2]


def test_excluding_a_parent_excludes_what_it_holds():
    assert decode([{"a": 1, "id": 2, "meta": {"v": 3}}], exclude="id,meta")[0].names == ("a",)


@pytest.mark.parametrize(("features", "row"), [("x,y,z", [7, 8, 9]), ("2,0", [9, 7])])
def test_features_name_or_pick_an_arrays_values(features, row):
    layout, observations, _ = decode([[7, 8, 9]], features=features)
    assert (layout.names, observations.values.tolist()) == (tuple(features.split(",")), [row])


@pytest.mark.parametrize("stray", [{"test": 1}, [1, 2, 3], 42, {"hello": "world"}, b"\xc1\xc1", None])
def test_a_stray_first_record_is_outvoted(stray):
    layout, observations, letters = decode([stray, GOOD, GOOD])
    assert (layout, len(observations), [letter.offset for letter in letters]) == (Layout(("a", "b")), 2, [0])


def test_a_field_that_the_first_record_lacks_is_still_a_feature():
    layout, observations, _ = decode([{"a": 1, "b": None, "note": None}, *[GOOD, {"a": 1, "c": 3, "note": "x"}] * 2])
    assert layout.names == ("a", "b", "c")
    assert_array_equal(observations.values[:3], [[1, nan, nan], [1, 2, nan], [1, nan, 3]])


@pytest.mark.parametrize("odd", [GOOD | {"extra": 3}, {"a": [1, 2], "b": 2}])
def test_one_odd_record_adds_no_feature(odd):
    assert decode([odd, GOOD, GOOD])[0].names == ("a", "b")


def test_a_text_field_that_is_a_number_once_is_no_feature():
    assert decode([{"a": 1, "ref": 7}, {"a": 1, "ref": "x"}, {"a": 1, "ref": "y"}])[0].names == ("a",)


def test_bad_records_leave_the_layout_open():
    decoder = Decoder(Settings(), "topic")
    assert len(feed(decoder, [b"??", {"text": "only"}, [1, 2, 3]], [b"k", b"k", None])[1]) == 3
    assert decoder.layout is None
    feed(decoder, [GOOD])
    assert decoder.layout == Layout(("a", "b"))


def test_a_layout_set_by_a_lone_stray_shows_in_each_dead_letter():
    decoder = Decoder(Settings(), "topic")
    feed(decoder, [{"test": 1}])
    (letter,) = feed(decoder, [GOOD])[1]
    assert "any of test, but got an object with a, b" in letter.message
    assert "--features" in letter.message


def test_a_numeric_field_that_comes_later_draws_one_warning(caplog):
    decoder = Decoder(Settings(), "topic")
    for records in ([{"a": 1, "b": None}], [GOOD], [GOOD]):
        feed(decoder, records)
    assert ["not watching b" in message for message in warnings(caplog)] == [True]


def test_a_stored_layout_wins_over_the_records():
    layout, observations, _ = decode([{"a": 1, "b": 2, "c": 3}], layout=Layout(("c", "a")))
    assert (layout.names, observations.values.tolist()) == (("c", "a"), [[3, 1]])


@pytest.mark.parametrize(
    ("name", "value", "likeness"),
    [
        ("order_id", lambda i: i * 7 % 5, "an id"),
        ("customerID", lambda i: i % 3, "an id"),
        ("n", lambda i: 3 * i, "an id or a counter"),
        ("created_at", lambda i: i % 2, "a clock"),
        ("when", lambda i: 1.7e12 + i // 2, "a clock"),
        ("paid", lambda i: i % 3, None),
        ("response_time", lambda i: i % 3, None),
        ("bytes_free", lambda i: 1.7e9 + i % 3, None),
    ],
)
def test_fields_that_look_like_ids_or_clocks_draw_a_warning(caplog, name, value, likeness):
    records = [{name: value(i)} for i in range(30)]
    decode(records, features=name)
    assert warnings(caplog) == []
    decode(records)
    assert [f"{name!r} looks like {likeness}," in message for message in warnings(caplog)] == [True] * bool(likeness)


def test_a_misspelt_feature_draws_a_warning_or_if_strict_an_error(caplog):
    records, settings = [{"amount": 1, "fee": 2}], Settings(features="amout,fee")
    feed(Decoder(settings, "topic"), records)
    assert warnings(caplog) == ["topic: the first records have no field 'amout'. Did you mean amount?"]
    with pytest.raises(UsageError, match="Did you mean amount"):
        feed(Decoder(settings, "file", strict=True), records)
