"""A changelog is loaded as compaction would leave it."""

import random

import numpy as np
import pytest

from mmdew_worker.checkpoint import loader
from mmdew_worker.checkpoint.format import KEY_PREFIX, KeyState, seal
from mmdew_worker.checkpoint.loader import Changelog
from mmdew_worker.decode import Layout, Observations, Packed
from mmdew_worker.detect import Shard
from mmdew_worker.settings import Settings
from tests.support.traffic import state_of

AGES = (1, 4, 30, 31, 300, 301)


def new_shard():
    return Shard(Settings(), Layout(tuple("abcdefgh")), "in", 0)


def states_of_many_sizes():
    bank, slots = new_shard().bank, np.repeat(np.arange(len(AGES)), AGES)
    bank.update(slots, np.random.default_rng(0).normal(size=(len(slots), 8)), slots, slots)
    return [b"", *bank.dump(range(len(AGES)))]


# The larger cases pass the sizes at which the shelf repacks itself, and at which it touches pages ahead.
@pytest.mark.parametrize(
    ("keys", "records", "expected_bytes", "deletions"),
    [(20, 300, 0, 2), (50, 20_000, 2**26, 2), (20_000, 30_000, 0, 2), (3000, 20_000, 0, 30)],
)
def test_the_last_record_of_each_key_counts(monkeypatch, keys, records, expected_bytes, deletions):
    monkeypatch.setattr(loader, "SLICE", keys // 3)
    rng, states, changelog, latest = random.Random(0), states_of_many_sizes(), Changelog(), {}
    changelog.expect(expected_bytes)
    batch = []
    for offset in range(records):
        key, state = b"%d" % rng.randrange(keys), rng.choice(states)
        name, value = seal(KEY_PREFIX + key, KeyState(offset, 2 * offset, memoryview(state)))
        fate = rng.choices(["sound", "unusual", "deleted", "cut", "unsound"], [15, 1, deletions, 1, 1])[0]
        wrong = seal(name, KeyState(offset, 0, memoryview(state + b"\0")))[1]
        unusual = b"\xdc\0\3" + value[1:]  # The same array, with a longer header.
        forms = {"sound": value, "unusual": unusual, "deleted": None, "cut": value[:-1], "unsound": wrong}
        batch += [(name, forms[fate]), *rng.choice([[], [(rng.choice([None, b"", b"x", b"mm"]), value)]])]
        if rng.random() < 0.01 or offset == records - 1:
            changelog.add(batch)
            batch = []
        latest[key] = fate, (offset, 2 * offset, state) if fate in ("sound", "unusual") else (records - 1, -1, b"")

    assert changelog.manifest() is None
    shard = new_shard()
    damaged = {key for some in changelog.load(shard, changelog.saved_keys(), records) for key in some}
    assert damaged == {key for key, (fate, _) in latest.items() if fate in ("cut", "unsound")}
    kept = {key: state for key, (fate, state) in latest.items() if fate != "deleted"}
    assert state_of(shard) == kept

    # Keys that grow afterwards must not write over the others.
    marks = np.arange(records, records + 3000)
    shard.process(Observations(Packed.of([b"new-%d" % (n % 50) for n in marks]), np.ones((3000, 8)), marks, marks))
    assert {key: state for key, state in state_of(shard).items() if key in kept} == kept
