"""The exponential windows, and the tests between each of them and the whole regime.

Level 0 is a moving average of the channels. Each further level averages the one below it, a quarter as often, so the
work for an observation does not grow with the number of levels.

A level has eight tests, a lane each: 0 to 3 on the sum over a group of channels, 4 to 7 on the group's largest.
"""

import math
from typing import Any

from mmdew_core.adaptive.kernels import FOURIER, LEVEL, PAIRS, SPREAD
from mmdew_core.adaptive.noise import student, weight_of
from mmdew_core.adaptive.scaler import BOUND
from mmdew_core.adaptive.state import (
    JOINT_TILES,
    MEMORY,
    OPENS_AT,
    PAIR_TILES,
    RING,
    Key,
    Level,
    Rule,
    Scratch,
    open_level,
)
from mmdew_core.adaptive.tails import bennett, bernstein
from mmdew_core.engine import Records
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import Lanes, by_group, every, largest, most, root, single, tile, total, where, with_lane

RATE = 1 / 8
GROUPS = 4
_ROUNDING = 1.01  # more than rounding and the approximate logarithm can add to a statistic
_SETTLING = 3 / BOUND**4  # for the largest jump, the scale's error is that of a mean of a third of the regime
# The variance of a full window's mean under white noise of variance 1: level 0's exactly, the others' nearly.
UNITS = tuple(1 / (2 * sum(4**below / RATE for below in range(n + 1)) - 4**n) for n in range(len(OPENS_AT)))


@inline
def add_to_reference(key: Key, channels: Records, age: int) -> None:
    """The reference is the regime's mean. The levels need none: a model's errors have mean 0."""
    share, tiles = 1 / min(age, MEMORY), len(key.scalers)
    for number in range(tiles, 2 * tiles):
        reference = tile(key.marginals[number])
        reference.mean += (tile(channels[number]).value - reference.mean) * share
    for number in range(JOINT_TILES):
        reference = tile(key.joints[number])
        gap = tile(channels[2 * tiles + number]).value - reference.mean
        reference.mean += gap * share
        reference.variance += (gap * gap * (1 - share) - reference.variance) * share


@inline
def open_window(key: Key, level: Level, age: int) -> None:
    """A new window starts as the whole regime."""
    for number in range(len(key.marginals)):
        tile(level.marginals[number]).mean = tile(key.marginals[number]).mean
    for number in range(JOINT_TILES):
        tile(level.joints[number]).mean = tile(key.joints[number]).mean
    level.head.unit = 1 / age


@inline
def advance(key: Key, level: Level, number: int, scratch: Scratch) -> None:
    """Move a window towards the channels, and leave its mean there for the next level."""
    level.head.unit += (UNITS[number] - level.head.unit) * (1 - (1 - RATE) ** 2)
    for at in range(len(level.marginals)):
        _move(tile(level.marginals[at]), tile(scratch.channels[at]))
    for at in range(JOINT_TILES):
        _move(tile(level.joints[at]), tile(scratch.channels[len(level.marginals) + at]))


@inline
def _move(window: Any, channel: Any) -> None:
    # Adding and taking away a little keeps a mean that decays to 0 out of the subnormal numbers, which are slow.
    channel.value = window.mean = (window.mean + (channel.value - window.mean) * RATE + 1e-9) - 1e-9


@inline
def may_fire(key: Key, level: Level, number: int, age: int, rule: Rule) -> bool:
    """Whether a test of `fires` would pass its threshold without the discounts for heavy tails and doubtful noise.

    Those only ever lower a statistic, and they are most of its cost.
    """
    tiles, groups = rule.tiles, tile(level.groups)
    unit, level_unit = _units(level, age)
    level_sums = level_peaks = spread_sums = spread_peaks = single(0)
    for at in range(tiles):
        window, reference = tile(level.marginals[at]), tile(key.marginals[at])
        gap = window.mean - reference.mean
        evidence = gap * gap / (reference.variance * window.noise * level_unit)
        level_sums, level_peaks = level_sums + evidence, most(evidence, level_peaks)
        window, reference = tile(level.marginals[tiles + at]), tile(key.marginals[tiles + at])
        gap = window.mean - reference.mean
        evidence = gap * gap / (reference.variance * window.noise * _spread_unit(reference, unit, age))
        evidence = where(gap < 0, evidence * _lower_tail(gap, reference), evidence)
        spread_sums, spread_peaks = spread_sums + evidence, most(evidence, spread_peaks)
    pair_sums = pair_peaks = fourier_sums = fourier_peaks = single(0)
    for at in range(JOINT_TILES):
        gap = tile(level.joints[at]).mean - tile(key.joints[at]).mean
        evidence = gap * gap / _joint_variance(tile(key.joints[at]), at, unit, age)
        if at < PAIR_TILES:
            pair_sums, pair_peaks = pair_sums + evidence * _share(at), most(evidence, pair_peaks)
        else:
            fourier_sums, fourier_peaks = fourier_sums + evidence, most(evidence, fourier_peaks)
    # No noise is below 1, so the joint channels' peaks need not be divided by theirs.
    tests = by_group(
        (level_sums, spread_sums, pair_sums, fourier_sums), (level_peaks, spread_peaks, pair_peaks, fourier_peaks)
    )
    return not every(tests * _ROUNDING < _thresholds(groups, number, rule) * groups.noise)


@helper
def fires(key: Key, number: int, age: int, rule: Rule, scratch: Scratch) -> bool:
    """Test a level against the regime, and leave what was measured in the scratch."""
    level, tiles, tests = open_level(key, number), rule.tiles, single(0)
    unit, level_unit = _units(level, age)
    reach = 1.9 * math.sqrt(level.head.unit * unit)  # how far the newest observation moves the gap
    for group in range(LEVEL, SPREAD + 1):
        sums = peaks = single(0)
        for at in range(group * tiles, (group + 1) * tiles):
            window, reference = tile(level.marginals[at]), tile(key.marginals[at])
            gap = window.mean - reference.mean
            slope = gap / (
                reference.variance * (_spread_unit(reference, unit, age) if group == SPREAD else single(level_unit))
            )
            u, bound = abs(slope) * reach, BOUND**2 if group == SPREAD else BOUND
            discount = most(bernstein(u * reference.jump), bennett(u * bound))
            if group == SPREAD:
                discount = where(gap < 0, _lower_tail(gap, reference), discount)
            tile(scratch.contrasts[at]).value = gap * slope
            evidence = student(gap * slope * discount / window.noise, weight_of(window.noise, level.head.weight))
            tile(scratch.evidence[at]).value = evidence
            sums, peaks = sums + evidence, most(evidence, peaks)
        tests = with_lane(with_lane(tests, group, total(sums)), GROUPS + group, largest(peaks))
    # The jump is a channel's usual range.
    for group, first, end, jump in ((PAIRS, 0, PAIR_TILES, 0.5), (FOURIER, PAIR_TILES, JOINT_TILES, 1.0)):
        sums = peaks = single(0)
        for at in range(first, end):
            gap = tile(level.joints[at]).mean - tile(key.joints[at]).mean
            slope = gap / _joint_variance(tile(key.joints[at]), at, unit, age)
            evidence = tile(scratch.evidence[2 * tiles + at]).value = gap * slope * bennett(abs(slope) * (jump * reach))
            sums, peaks = sums + evidence * _share(at), most(evidence, peaks)
        peak = largest(peaks) / level.groups.noise[group]
        tests = with_lane(with_lane(tests, group, total(sums)), GROUPS + group, peak)
    groups, shape, outcome = tile(level.groups), tile(rule.shape[0]), tile(scratch.outcome[0])
    certainty = where(shape.size > 0, most(shape.size / (2 * groups.top), 1), shape.certainty)
    outcome.mean, outcome.threshold = tests / most(shape.size, 1), _thresholds(groups, number, rule)
    outcome.statistic = student(tests / groups.noise, weight_of(groups.noise, level.head.weight) * certainty)
    return bool(largest(outcome.statistic - outcome.threshold) > 0)


@inline
def _units(level: Level, age: int) -> tuple[float, float]:
    """The variance of a gap under white noise of variance 1: for most channels, and for a feature's level."""
    own = level.head.unit
    # The window is part of the reference. The centre's error is shared until it is refitted.
    return max(own - 1 / min(age, MEMORY), 0.1 * own), own + min(RING * own, 1) / age


@inline
def _spread_unit(reference: Any, unit: float, age: int) -> Lanes:
    """The heavier a feature's tail, the longer its scale takes to settle, and z² drifts with it."""
    return unit + reference.jump * reference.jump * (_SETTLING / age)


@inline
def _lower_tail(gap: Lanes, reference: Any) -> Lanes:
    """A square's lower tail is light, so a fall in spread counts up to twice."""
    return 1 / most(1 + gap / (2 * reference.mean), 0.5)


@inline
def _joint_variance(reference: Any, at: int, unit: float, age: int) -> Lanes:
    """The floor under the variance covers the scaler's own error."""
    return (reference.variance + ((0.05 if at < PAIR_TILES else 0.1) + 1 / age)) * unit


@inline
def _share(at: int) -> float:
    """The last tile of pairs holds each of them twice."""
    return 0.5 if at == PAIR_TILES - 1 else 1.0


@inline
def _thresholds(groups: Any, number: int, rule: Rule) -> Lanes:
    sizes, limit, top = tile(rule.shape[0]).size, tile(rule.limits[number]).value, groups.top
    # A weighted sum of squared normals: this quantile is exact for one term and for very many, and close between.
    score = root(2 * limit)
    quantile = sizes + score * root(sizes + (top - 1) * (top - 1)) + top * (limit - 1 - score)
    return where(sizes > 0, quantile, limit * top)
