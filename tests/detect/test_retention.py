"""Expiry and the cap on state."""

from itertools import pairwise

import numpy as np
import pytest

from mmdew_worker.decode import Layout, Observations, Packed
from mmdew_worker.detect import Shard
from mmdew_worker.detect.retention import CAP_STRIDE, QUORUM
from mmdew_worker.settings import Settings
from tests.support.traffic import EPOCH_MS, state_of


def batch(keys, seconds, offsets=None):
    values = np.random.default_rng(0).normal(size=(len(keys), 1))
    offsets = np.arange(len(keys)) if offsets is None else offsets
    return Observations(Packed.of(keys), values, offsets, EPOCH_MS + 1000 * np.asarray(seconds))


def after(observations, cuts=(), **settings):
    shard = Shard(Settings(**settings), Layout(("x",)), "in", 0)
    for start, stop in pairwise([0, *cuts, len(observations)]):
        shard.process(observations.take(slice(start, stop)))
    return shard


def test_keys_expire_after_their_time_and_at_most_a_quarter_and_two_quorums_later():
    seconds = np.arange(5000)
    shard = after(batch([b"%d" % second for second in seconds], seconds), expire_after=1000)
    alive = sorted(map(int, state_of(shard)))
    assert alive == list(range(alive[0], 5000))
    assert 1000 <= len(alive) <= 1250 + 2 * QUORUM
    assert shard.dropped == {"expired": alive[0]}


def test_key_that_returns_after_its_expiry_starts_afresh():
    keys = [b"visitor"] * 100 + [b"steady"] * 2000 + [b"visitor"]
    shard = after(batch(keys, range(len(keys))), expire_after=1000)
    assert shard.bank.counts(shard.keys.find(Packed.of([b"visitor", b"steady"]))).tolist() == [1, 2000]


@pytest.mark.parametrize(
    "wrong", [[500], range(500, 500 + QUORUM - 1), range(0, 1000, 3), [0]], ids=["one", "burst", "a third", "first"]
)
def test_far_future_times_expire_nobody(wrong):
    seconds = np.arange(1000)
    seconds[list(wrong)] = 10**10
    shard = after(batch([b"%d" % number for number in range(1000)], seconds), expire_after=2000)
    assert len(shard.keys) == 1000


def test_one_record_of_many_far_future_observations_expires_nobody():
    keys = [b"%d" % number for number in range(900)] + [b"wrong"] * 100
    offsets, seconds = np.minimum(np.arange(1000), 900), [*range(900), *[10**10] * 100]
    assert len(after(batch(keys, seconds, offsets), expire_after=1000).keys) == 901


def test_expiry_goes_on_after_a_far_future_time():
    seconds = np.arange(5000)
    seconds[[0, 100]] = 10**10
    assert len(after(batch([b"%d" % number for number in range(5000)], seconds), expire_after=1000).keys) < 1300


def test_flood_of_new_keys_stays_near_the_cap_and_spares_established_keys():
    keys = [b"old-%d" % (number % 20) for number in range(2000)] + [b"%d" % number for number in range(40 * CAP_STRIDE)]
    shard = after(batch(keys, np.zeros(len(keys), int)), max_state="4MB")
    sizes = shard.sizes(shard.keys.slots())
    assert sizes.sum() <= 4e6 + CAP_STRIDE * np.median(sizes)
    assert shard.bank.nbytes <= 4 * (4e6 + CAP_STRIDE * np.median(sizes))
    assert shard.dropped["evicted"] == 20 + 40 * CAP_STRIDE - len(shard.keys)
    assert shard.bank.counts(shard.keys.find(Packed.of(keys[:20]))).tolist() == [100] * 20


def test_established_keys_go_least_recent_first_when_they_alone_pass_the_cap():
    keys = [b"%d" % (number // 64) for number in range(CAP_STRIDE + 1)]
    whole = after(batch(keys, np.zeros(len(keys), int)))
    cap = int(whole.sizes(whole.keys.slots()).sum()) // 2
    alive = sorted(map(int, state_of(after(batch(keys, np.zeros(len(keys), int)), max_state=cap))))
    assert alive == list(range(alive[0], 129))
    assert 0.85 * 64 <= len(alive) <= 64


@pytest.mark.parametrize("seed", range(3))
def test_batching_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    keys = [b"%d" % number for number in rng.zipf(1.2, 6000)]
    observations = batch(keys, np.arange(6000) + rng.integers(-50, 50, 6000), 20 * np.arange(6000))
    settings = {"expire_after": 200, "max_state": "12KB", "gap": True}
    whole = after(observations, **settings)
    cut = after(observations, sorted(rng.integers(0, 6000, 500)), **settings)
    assert min(whole.dropped["expired"], whole.dropped["evicted"]) > 0
    assert (state_of(cut), cut.clock, cut.dropped) == (state_of(whole), whole.clock, whole.dropped)
