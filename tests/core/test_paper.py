"""The methods `paper` and `exact`, against slow and obvious versions of the paper's formulas."""

import math

import numpy as np
import pytest

from mmdew_core import MMDEW, Bank, Settings
from mmdew_core.paper.state import HEAD, SUM, WINDOW


def gram(X, Y, gamma, kernel="gaussian"):
    gaps = X[:, None] - Y[None]
    return np.exp(-gamma * (gaps**2 if kernel == "gaussian" else np.abs(gaps)).sum(-1))


def mmd(X, Y, *kernel):
    return math.sqrt(gram(X, X, *kernel).mean() + gram(Y, Y, *kernel).mean() - 2 * gram(X, Y, *kernel).mean())


def splits_before(count):
    """The edges of the windows when observation `count` has just opened its own."""
    return [count >> bit << bit for bit in range(count.bit_length() - 1, -1, -1) if count >> bit & 1]


def algorithm_1(X, gamma, alpha):
    """Without subsampling. Yields the index, change index, statistic and threshold of each detection."""
    edges = []
    for now in range(len(X)):
        edges.append(now)
        reported = False
        while True:
            tests = []
            for split in edges[1:]:
                m, n = split - edges[0], now + 1 - split
                bound = math.sqrt(1 / m + 1 / n) * (1 + math.sqrt(2 * math.log((len(edges) - 1) / alpha)))
                tests.append((now, split, mmd(X[edges[0] : split], X[split : now + 1], gamma), bound))
            fired = next((test for test in tests if test[2] >= test[3]), None)
            if fired is None:
                break
            if not reported:
                yield fired
            reported, edges = True, edges[edges.index(fired[1]) :]
        while len(edges) > 1 and now + 1 - edges[-1] == edges[-1] - edges[-2]:
            edges.pop()


def state_after(X, **settings):
    bank = Bank(Settings(**settings), X.shape[1])
    bank.scores(np.zeros(len(X)), X)
    (state,) = bank.dump([0])
    head, at = np.frombuffer(state, HEAD, 1)[0], HEAD.itemsize + 8 * X.shape[1]
    windows = np.frombuffer(state, WINDOW, head["windows"], at)
    pairs = head["windows"] * (head["windows"] + 1) // 2
    return head, windows, np.frombuffer(state, SUM, pairs, at + head["window_room"] * WINDOW.itemsize)


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian"])
def test_exact_equals_brute_force_at_every_split(kernel):
    X = np.random.default_rng(0).normal(size=(110, 3))
    bank = Bank(Settings("exact", gamma=0.3, kernel=kernel), 3)
    for now in range(len(X)):
        (largest,) = bank.scores([0], X[now : now + 1])
        expected = [mmd(X[:split], X[split : now + 1], 0.3, kernel) for split in splits_before(now)]
        assert largest == pytest.approx(max(expected, default=0), rel=1e-9)
        bank.describe(0)
        merged = [mmd(X[:split], X[split : now + 1], 0.3, kernel) for split in splits_before(now + 1)[:-1]]
        assert bank._engine._scratch.splits["squared"][1 : len(merged) + 1] ** 0.5 == pytest.approx(merged, rel=1e-9)


def test_kernel_is_accurate_at_every_distance():
    gaps = np.sqrt(np.linspace(0.01, 60, 2000))
    bank, slots = Bank(Settings("exact", gamma=1), 1), np.arange(len(gaps))
    bank.scores(slots, np.zeros((len(gaps), 1)))
    kernel = 1 - bank.scores(slots, gaps[:, None]) ** 2 / 2
    np.testing.assert_allclose(kernel, np.exp(-(gaps**2)), rtol=0, atol=1e-13)


def test_exact_detects_and_drops_windows_as_algorithm_1_does():
    rng = np.random.default_rng(1)
    X = np.vstack([rng.normal(mean, 0.3, (n, 2)) for mean, n in ((0, 90), (3, 110), (-3, 100))])
    expected = list(algorithm_1(X, 0.5, 0.05))
    found = [one[:4] for one in MMDEW("exact", gamma=0.5, alpha=0.05).update_many(X)]
    assert len(expected) >= 2
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("level", range(1, 11))
def test_term_counts_are_those_of_proposition_3(level):
    X = np.random.default_rng(2).normal(size=(2**level + 2 ** (level - 1), 1))
    _, windows, sums = state_after(X, method="paper", gamma=1, exact_up_to=1)
    assert windows["kept"][0] == level
    assert sums["terms"][0] == 2 ** (level - 1) * (level**2 - level + 4)
    assert sums["terms"][1] == 2 ** (level - 1) * level  # half of XY's, as the newer window is half grown


def test_subsampling_is_deferred():
    _, windows, _ = state_after(np.random.default_rng(3).normal(size=(127, 2)), method="paper", gamma=1)
    assert windows["kept"].tolist() == [6, 32, 16, 8, 4, 2, 1]


def test_threshold_takes_its_sizes_from_the_term_counts():
    detector = MMDEW("paper", gamma=1, exact_up_to=1)
    detector.update_many(np.random.default_rng(4).normal(size=(64 + 16, 2)))
    m, n = (math.isqrt(2 ** (level - 1) * (level**2 - level + 4)) for level in (6, 4))
    assert detector.describe().threshold == pytest.approx(math.sqrt(1 / m + 1 / n) * (1 + math.sqrt(2 * math.log(100))))


def test_subsample_is_uniform():
    keys = 400
    kept = []
    for seed in range(keys):
        bank = Bank(Settings("paper", gamma=1, exact_up_to=8, seed=seed), 1)
        bank.scores(np.zeros(16), np.arange(16.0)[:, None])
        (state,) = bank.dump([0])
        kept += np.frombuffer(state, np.float64)[-np.frombuffer(state, HEAD, 1)[0]["sample_room"] :][:4].tolist()
    counts = np.bincount(np.array(kept, int), minlength=16)
    assert np.abs(counts - keys / 4).max() < 4 * math.sqrt(keys * 3 / 16)


@pytest.mark.parametrize(("kernel", "power"), [("gaussian", 2), ("laplacian", 1)])
def test_median_heuristic_takes_the_first_100_observations(kernel, power):
    X = np.random.default_rng(5).normal(size=(150, 4)) * 7
    gamma = 1 / np.median((np.abs(X[:100, None] - X[None, :100]) ** power).sum(-1)[np.triu_indices(100, 1)])
    scores = Bank(Settings("exact", kernel=kernel), 4).scores(np.zeros(150), X)
    assert np.isnan(scores[:100]).all()
    assert scores[-1] == pytest.approx(max(mmd(X[:at], X[at:], gamma, kernel) for at in splits_before(149)))


def test_fixed_threshold_fires_on_the_first_score_that_reaches_it():
    X = np.random.default_rng(6).normal(size=(500, 5))
    scores = Bank(Settings("paper", gamma=0.1), 5).scores(np.zeros(500), X)
    threshold = np.sort(scores)[-3]
    first = MMDEW("paper", gamma=0.1, threshold=threshold).update_many(X)[0]
    assert (first.index, first.threshold) == (np.argmax(scores >= threshold), threshold)


def test_max_windows_bounds_the_windows_and_their_length():
    detector = MMDEW("exact", gamma=1, max_windows=4, alpha=1e-9)
    for x in np.random.default_rng(7).normal(size=300):
        detector.update(x)
        assert len(detector.describe().windows) <= 4 and max(detector.describe().windows) <= 16
