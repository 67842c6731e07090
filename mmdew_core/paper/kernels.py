"""The Gaussian and Laplacian kernels, and the median heuristic for their γ."""

import math

import numpy as np

from mmdew_core.engine import Floats
from mmdew_core.jit import helper, inline, natural
from mmdew_core.lanes import WIDTH, Lanes, double, lanes_from, least, most, put_lanes, where
from mmdew_core.paper.state import Key, Rule

_TAYLOR = tuple((1 / math.factorial(power), 1 / math.factorial(power - 1)) for power in range(7, 0, -2))
_STEP = 4 * WIDTH  # samples at a time: a CPU works on several sets of lanes at once


@helper
def measure_distances(key: Key, sample: int, end: int, rule: Rule, distances: Floats) -> None:
    """The squared Euclidean or the Manhattan distance from one sample to each before `end`. What follows is spoilt."""
    for first in range(0, end, _STEP):
        for place, lanes in enumerate(_distances(key, sample, first, end, rule)):
            put_lanes(distances, first + place * WIDTH, lanes)


@inline
def measure_similarities(key: Key, sample: int, end: int, rule: Rule, similarities: Floats) -> None:
    """The kernel between one sample and each before `end`. What follows is spoilt."""
    if key.head.gamma == 0:  # all observations so far were the same, so the first that differs sets the scale
        measure_distances(key, sample, end, rule, similarities)
        for other in range(end):
            if similarities[other] > 1e-300:
                key.head.gamma = 1 / similarities[other]
    gamma, room = key.head.gamma, key.head.sample_room
    for start in range(0, end, _STEP):
        if room >= _STEP:  # whole steps need no masks, so the last one overlaps the one before it
            first = min(start, room - _STEP)
            a, b, c, d = _distances(key, sample, first, first + _STEP, rule)
        else:
            first = start
            a, b, c, d = _distances(key, sample, first, end, rule)
        for place, lanes in enumerate(_decay(gamma * a, gamma * b, gamma * c, gamma * d)):
            put_lanes(similarities, first + place * WIDTH, lanes)


@inline
def _distances(key: Key, sample: int, first: int, end: int, rule: Rule) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A column that has never had a value holds NaN, which fails each comparison and so adds nothing."""
    a = b = c = d = double(0)
    for column in range(len(key.samples)):
        values, value = key.samples[column], key.samples[column, natural(sample)]
        w, x = lanes_from(values, first, end) - value, lanes_from(values, first + WIDTH, end) - value
        y, z = lanes_from(values, first + 2 * WIDTH, end) - value, lanes_from(values, first + 3 * WIDTH, end) - value
        if rule.categorical[column]:
            w, x, y, z = _differs(w), _differs(x), _differs(y), _differs(z)
        elif rule.laplacian:
            w, x, y, z = abs(w), abs(x), abs(y), abs(z)
        else:
            w, x, y, z = w * w, x * x, y * y, z * z
        a, b, c, d = most(a + w, a), most(b + x, b), most(c + y, c), most(d + z, d)
    return a, b, c, d


@inline
def _differs(gap: Lanes) -> Lanes:
    return where(abs(gap) > 0, double(1), 0)


@inline
def _decay(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """exp(−x) within 1e-13, as (exp(−x/64))⁶⁴. Unlike the C library's, it runs in lanes.

    A short series is enough: where its relative error is large, the result is tiny.
    """
    a, b, c, d = _small_decay(a), _small_decay(b), _small_decay(c), _small_decay(d)
    for _ in range(6):
        a, b, c, d = a * a, b * b, c * c, d * d
    return a, b, c, d


@inline
def _small_decay(exponent: Lanes) -> Lanes:
    """Two terms of the series a step, since each step must wait for the one before."""
    small = least(exponent, 40) * (-1 / 64)
    value = _TAYLOR[0][0] * small + _TAYLOR[0][1]
    for odd, even in _TAYLOR[1:]:
        value = value * (small * small) + (odd * small + even)
    return value


@helper
def median_heuristic(key: Key, rule: Rule, distances: Floats) -> float:
    """1 / the samples' median distance. If most are equal, the others decide; if all are, the result is 0."""
    pairs = 0
    for sample in range(1, key.head.samples):
        measure_distances(key, sample, sample, rule, distances[pairs:])
        pairs += sample
    zeros = 0
    for at in range(pairs):
        zeros += distances[at] <= 1e-300
    if zeros == pairs:
        return 0.0
    ranks = pairs - 1 + (zeros if 2 * zeros > pairs else 0)
    return 2 / (_select(distances[:pairs], ranks // 2) + _select(distances[:pairs], (ranks + 1) // 2))


@helper
def _select(values: Floats, rank: int) -> float:
    """The value of this rank, by bisection on the bits: numbers from 0 up are ordered as their bits are."""
    bits = values.view(np.int64)
    found = 0
    for place in range(62, -1, -1):
        trial, below = found | (1 << place), 0
        for at in range(len(bits)):
            below += bits[at] < trial
        if below <= rank:
            found = trial
    return float(np.int64(found).view(np.float64))
