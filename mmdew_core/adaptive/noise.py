"""Each test learns its own noise at each level: how much more its contrast varies than under white noise.

Cycles, bursts and slow wander then raise just the thresholds that they must. The noise is kept over a key's whole
life, so a detection does not make the key forget its habits.
"""

from mmdew_core.adaptive.kernels import FOURIER, PAIRS
from mmdew_core.adaptive.state import FIRST_LEVELS, OPENS_AT, Key, Rule, Scratch, open_level
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import Lanes, largest, least, log1p_ratio, most, root, single, tile, where

MOST_SAMPLES = 1024  # older ones fade
SETTLED = 256  # a regime this long has shown what its noise is
_WHITE_WEIGHT = 5  # a sample that agrees with white noise is worth this many more
_HEAD_START = 4  # samples of earlier regimes that a new one may count on at once
_PRIOR_WEIGHT = 30  # samples that the level below is worth, if it is white
_LARGEST_SAMPLE = 15  # times the noise
_LARGEST_DEVIATION = 2.5  # at most, of the largest of some squared normals
_NEARLY_WHITE = 2  # the most noise in any channel at level 0; level 1 may have twice that
_EXCURSION = 4  # times the noise


@inline
def weight_of(noise: Lanes, samples: float) -> Lanes:
    """The degrees of freedom of an estimate of the noise."""
    return samples * (1 + _WHITE_WEIGHT / (noise * noise))


@inline
def student(evidence: Lanes, weight: Lanes) -> Lanes:
    """The squared normal score with the tail probability of this squared Student's t."""
    return evidence * log1p_ratio(evidence / weight)


@helper
def sample_noise(key: Key, number: int, rule: Rule, scratch: Scratch) -> None:
    """Learn the latest contrasts. They take effect a sample later, so that a change does not raise its own bar."""
    level, means = open_level(key, number), tile(scratch.outcome[0]).mean
    # A settled regime waits until an excursion is over. Only then is it known to be noise and not a creep.
    _adopt(key, number, _EXCURSION if key.head.count - key.head.since >= SETTLED else 1e30, scratch)
    level.head.samples = min(level.head.samples + 1, MOST_SAMPLES)
    share, groups = 1 / level.head.samples, tile(level.groups)
    for at in range(len(level.marginals)):
        window = tile(level.marginals[at])
        sample = least(tile(scratch.contrasts[at]).value, _LARGEST_SAMPLE * window.next_noise)
        window.measured += (sample - window.measured) * share
    groups.measured += (means - groups.measured) * share
    groups.square += (means * means - groups.square) * share
    _fit(key, number, rule)


@helper
def open_noise(key: Key, number: int, rule: Rule, scratch: Scratch) -> None:
    """Give a level that opens the noise that its earlier samples and the levels below it suggest."""
    _fit(key, number, rule)
    _adopt(key, number, float("inf"), scratch)


@helper
def is_white(key: Key) -> bool:
    """Whether the key's model has explained its values so far. Then a change is an event, and not one of its habits."""
    slowest = single(1)
    for number in range(FIRST_LEVELS):
        level = open_level(key, number)
        for at in range(len(level.marginals)):
            slowest = most(tile(level.marginals[at]).noise * (1 / (1 + number)), slowest)
    return bool(largest(slowest) < _NEARLY_WHITE)


@helper
def forget_excursion(key: Key, rule: Rule) -> None:
    """Cut what has been measured back to what the noise in force allows.

    Otherwise each change would delay the next one's detection, until a key that changes often was deaf.
    """
    sizes = tile(rule.shape[0]).size
    for number in range(key.head.levels):
        level = open_level(key, number)
        if key.head.count - key.head.since <= OPENS_AT[number]:
            break
        for at in range(len(level.marginals)):
            window = tile(level.marginals[at])
            window.measured = least(window.measured, window.noise)
        groups = tile(level.groups)
        variance = groups.square - groups.measured * groups.measured
        groups.measured = mean = where(sizes > 0, least(groups.measured, groups.noise), groups.measured)
        of_sum = 2 * mean * mean / sizes * (1 + (groups.top - 1) * (groups.top - 1) / sizes)
        of_largest = _LARGEST_DEVIATION**2 * groups.top * groups.top
        groups.square = mean * mean + least(variance, where(sizes > 0, of_sum, of_largest))


@helper
def _adopt(key: Key, number: int, excursion: float, scratch: Scratch) -> None:
    level = open_level(key, number)
    for at in range(len(level.marginals)):
        window = tile(level.marginals[at])
        away = tile(scratch.contrasts[at]).value > excursion * window.noise
        window.noise = where(away, window.noise, window.next_noise)
    groups = tile(level.groups)
    away = tile(scratch.outcome[0]).mean > excursion / 2 * groups.noise
    groups.noise, groups.top = where(away, groups.noise, groups.next_noise), where(away, groups.top, groups.next_top)


@helper
def _fit(key: Key, number: int, rule: Rule) -> None:
    level, below = open_level(key, number), open_level(key, max(number - 1, 0))
    lower, samples, slowest = open_level(key, max(number - 2, 0)), level.head.samples, single(1)
    # Level 0 starts with the model's word that its errors are white. The others have to see some windows first.
    # A long life does not make up for a young regime, whose model is new.
    windows = min(samples, _HEAD_START + ((key.head.count - key.head.since) >> (2 * number + 2)))
    level.head.weight = max(windows - 2, 0.3) if number else windows + 10
    for at in range(len(level.marginals)):
        window = tile(level.marginals[at])
        prior = _extrapolate(number, tile(below.marginals[at]).noise, tile(lower.marginals[at]).noise)
        window.next_noise = _blend(window.measured, samples, prior)
        slowest = most(window.next_noise, slowest)
    groups, summed, sizes = tile(level.groups), tile(rule.shape[0]).size > 0, most(tile(rule.shape[0]).size, 1)
    prior = _extrapolate(number, tile(below.groups).noise, tile(lower.groups).noise)
    groups.next_noise = where(summed, _blend(groups.measured, samples, prior), 1)
    for group in range(PAIRS, FOURIER + 1):  # these channels mix all features, so the slowest one shows in them
        level.groups.next_noise[group] = max(level.groups.next_noise[group], 0.4 * largest(slowest))
    # Correlated channels make their sum vary more, and the excess bounds their correlations' largest eigenvalue.
    variance = most(groups.square - groups.measured * groups.measured, 0)
    ratio = variance * sizes / (2 * most(groups.measured * groups.measured, 1e-6))
    excess = most(ratio - 1 - 0.5 * root((2 + 12 / sizes) / (samples + 1)), 0)
    # A largest channel that varies more than it should has a longer tail.
    deviation = root(variance * (samples / (samples + 10)))
    top = where(summed, least(1 + root(sizes * excess), sizes), deviation / _LARGEST_DEVIATION)
    groups.next_top = most(top, tile(below.groups).top if number else 1 + (sizes - 1) / (samples + 2))


@inline
def _extrapolate(number: int, below: Lanes, lower: Lanes) -> Lanes:
    """Noise that grew from one level to the next is expected to go on growing, at most as a constant gap's does."""
    if number == 0:
        return single(1)
    return below * least(most(below / lower if number > 1 else below, 1), 4)


@inline
def _blend(measured: Lanes, samples: float, prior: Lanes) -> Lanes:
    """Trust the prior while it is near white and the samples, less their chance error, do not speak against it."""
    measured = most(measured / (1 + 1 / root(single(samples + 1))), least(measured, 1))
    against = most(measured / prior - 1, 0)
    trust = _PRIOR_WEIGHT / (prior * prior * (1 + against * against * (samples / 8)))
    return most((measured * samples + prior * trust) / (trust + samples), 1)
