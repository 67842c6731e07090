import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mmdew_worker.decode import Packed
from mmdew_worker.detect import KeyTable
from mmdew_worker.detect.keys import ABSENT

keys = st.lists(st.binary(max_size=2) | st.binary(min_size=300, max_size=400), max_size=80)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(keys, keys), max_size=6))
def test_table_behaves_like_a_dict(rounds):
    table, model = KeyTable(), {}
    for added, removed in rounds:
        for key, slot in zip(added, table.add(Packed.of(added)).tolist(), strict=True):
            assert model.setdefault(key, slot) == slot
        removed = [*removed, *added[::3]]
        assert table.find(Packed.of(removed)).tolist() == [model.get(key, ABSENT) for key in removed]
        table.remove(np.array([model.pop(key) for key in removed if key in model], np.int64))
        assert dict(zip(table.keys(table.slots()), table.slots().tolist(), strict=True)) == model
        assert len(table) == len(model)


def test_slots_are_dense_in_the_order_of_first_sight_as_the_table_grows():
    names = [b"%d" % number for number in range(50_000)]
    assert KeyTable().add(Packed.of(names + names[::-1])).tolist() == [*range(50_000), *range(49_999, -1, -1)]


def test_removed_keys_make_room_for_others():
    table = KeyTable()
    for generation in range(20):
        table.remove(table.add(Packed.of([b"%d-%d" % (generation, number) for number in range(1000)])))
    assert table.capacity < 1600
    assert table.text_bytes == 0
