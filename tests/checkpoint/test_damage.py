"""Damaged checkpoints, also under a right checksum. For a long run with bounds checks:

ulimit -v 5000000; NUMBA_BOUNDSCHECK=1 FUZZ_EXAMPLES=2500 pytest tests/checkpoint/test_damage.py
"""

import copy
import os
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmdew_worker.checkpoint.format import MANIFEST_KEY, open_key_state, open_manifest, seal
from mmdew_worker.errors import MmdewError
from mmdew_worker.settings import Settings
from tests.support.simulation import Simulation
from tests.support.traffic import state_of, traffic

fuzz = settings(derandomize=True, deadline=None, max_examples=int(os.environ.get("FUZZ_EXAMPLES", 100)))
KEY = b"kkey-0"
EDGES = [0, 1, 2, 63, 64, 255, 2**15, 2**31 - 1, 2**31, 2**32 - 1, 2**62, 2**63 - 1, 2**63, 2**64 - 1]

words = st.binary(min_size=1, max_size=8) | st.builds(
    lambda number, size: (number % 256**size).to_bytes(size, "little"),
    st.sampled_from(EDGES),
    st.sampled_from([1, 2, 4, 8]),
)
places = st.integers(0, 40).map(lambda word: 4 * word) | st.integers(0, 2**16)
edits = st.lists(st.tuples(places, words, st.sampled_from([None, None, None, None, 0, 10**6])), min_size=1, max_size=3)


def edited(data, edits):
    """Each edit overwrites, inserts or cuts off."""
    for place, word, removed in edits:
        place %= len(data) + 1
        data = data[:place] + word + data[place + (len(word) if removed is None else removed) :]
    return data


@cache
def _saved(method, records):
    simulation = Simulation(Settings(time="time", method=method, expire_after="1h"), list(islice(traffic(2), 1600)))
    simulation.consume(records)
    simulation.commit(hurry=True)
    return simulation


def saved(method="paper", records=500):
    simulation = copy.copy(_saved(method, records))
    simulation.changelog, simulation.detections = list(simulation.changelog), []
    return simulation


@fuzz
@given(st.sampled_from([KEY, MANIFEST_KEY]), edits)
def test_any_damage_to_a_record_is_refused(key, edits):
    simulation = saved()
    value = dict(simulation.changelog)[key]
    simulation.changelog.append((key, edited(value, edits)))
    if simulation.changelog[-1][1] != value:
        with pytest.raises(MmdewError, match="damaged"):
            simulation.crash()


@pytest.mark.parametrize("method", ["adaptive", "paper", "exact"])
@fuzz
@given(records=st.sampled_from([8, 90, 500, 700]), edits=edits, offset=st.none() | st.sampled_from(EDGES))
def test_wrong_state_with_a_right_checksum_harms_no_other_key(method, records, edits, offset):
    simulation = saved(method, records)
    state = open_key_state(KEY, dict(simulation.changelog)[KEY])
    state.detector, state.offset = edited(bytes(state.detector), edits), offset or state.offset
    simulation.changelog.append(seal(KEY, state))
    simulation.settings = replace(simulation.settings, on_corrupt="reset")
    simulation.crash()
    shard = simulation.partition.shard
    for slot in shard.keys.slots():
        shard.bank.describe(slot)
    simulation.consume(1600)
    simulation.commit(hurry=True)
    assert state_of(shard)[b"key-1"] == _sound_ending(method)


@cache
def _sound_ending(method):
    return state_of(_saved(method, 1600).partition.shard)[b"key-1"]


@pytest.mark.parametrize("length", [-1, 2**62])
def test_manifest_cannot_ask_for_arrays_of_any_length(length):
    simulation = saved()
    manifest = open_manifest(simulation.changelog[-1][1])
    manifest.layout = replace(manifest.layout, array_length=length)
    simulation.changelog.append(seal(MANIFEST_KEY, manifest))
    with pytest.raises(MmdewError, match="damaged"):
        simulation.crash()


scalars = st.sampled_from([*EDGES, -1, -(2**63), None, True, 0.5, float("nan"), "", "a", "0", "9", "a.b", b"x"])
values = scalars | st.lists(scalars, max_size=3) | st.lists(st.lists(scalars, min_size=2, max_size=3), max_size=3)


@fuzz
@given(st.data())
def test_wrong_manifest_with_a_right_checksum_is_refused_or_workable(data):
    simulation = saved()
    manifest = msgspec.msgpack.decode(msgspec.msgpack.encode(open_manifest(simulation.changelog[-1][1])))
    for _ in range(data.draw(st.integers(1, 2))):
        parts = [manifest, *(part for part in manifest.values() if isinstance(part, dict))]
        part = data.draw(st.sampled_from(parts))
        part[data.draw(st.sampled_from(sorted(part)))] = data.draw(values)
    simulation.changelog.append(seal(MANIFEST_KEY, manifest))
    with suppress(MmdewError):
        simulation.crash()
        simulation.consume(1600)
        simulation.commit(hurry=True)
        assert open_manifest(simulation.changelog[-1][1]).processed == 1600
