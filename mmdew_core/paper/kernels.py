"""The Gaussian and Laplacian kernels, and the median heuristic for their γ."""

import math

import numpy as np

from mmdew_core.engine import Floats
from mmdew_core.jit import helper, inline
from mmdew_core.paper.state import Key, Rule

_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@helper
def measure_distances(key: Key, sample: int, rule: Rule, distances: Floats) -> None:
    """The squared Euclidean or the Manhattan distance from one sample to each of the first `len(distances)`."""
    for other in range(len(distances)):
        distances[other] = 0.0
    for column in range(len(key.samples)):
        values = key.samples[column]
        value = values[sample]
        # A column that has never had a value holds NaN, which fails each comparison and so adds nothing.
        if rule.categorical[column]:
            for other in range(len(distances)):
                distances[other] += 1.0 if abs(values[other] - value) > 0 else 0.0
        elif rule.laplacian:
            for other in range(len(distances)):
                gap = abs(values[other] - value)
                distances[other] += gap if gap > 0 else 0.0
        else:
            for other in range(len(distances)):
                gap = (values[other] - value) * (values[other] - value)
                distances[other] += gap if gap > 0 else 0.0


@helper
def measure_similarities(key: Key, sample: int, rule: Rule, similarities: Floats) -> None:
    """The kernel between one sample and each of the first `len(similarities)`."""
    measure_distances(key, sample, rule, similarities)
    if key.head.gamma == 0:  # all observations so far were the same, so the first that differs sets the scale
        for other in range(len(similarities)):
            if similarities[other] > 1e-300:
                key.head.gamma = 1 / similarities[other]
    gamma = key.head.gamma
    for other in range(len(similarities)):
        similarities[other] = _decay(gamma * similarities[other])


@inline
def _decay(exponent: float) -> float:
    """exp(−exponent) within 1e-13, as (exp(−exponent/64))⁶⁴. Unlike the C library's, it runs in SIMD lanes."""
    small = (exponent if exponent < 40.0 else 40.0) * (-1 / 64)
    value = 0.0
    for coefficient in _TAYLOR:
        value = value * small + coefficient
    for _ in range(6):
        value *= value
    return value


@helper
def median_heuristic(key: Key, rule: Rule, distances: Floats) -> float:
    """1 / the samples' median distance. If most are equal, the others decide; if all are, the result is 0."""
    pairs = 0
    for sample in range(1, key.head.samples):
        measure_distances(key, sample, rule, distances[pairs : pairs + sample])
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
