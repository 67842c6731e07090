"""The exponential windows, and the tests between each of them and the whole regime.

Level 0 is a moving average of the channels. Each further level averages the one below it, a quarter as often, so the
work for an observation does not grow with the number of levels.

A level has eight tests, a lane each: 0 to 3 on the sum over a group of channels, 4 to 7 on the group's largest.
"""

import math
from typing import Any

from mmdew_core.adaptive.kernels import FOURIER, LEVEL, PAIRS, SPREAD
from mmdew_core.adaptive.lanes import Lanes, largest, most, root, single, tile, total, where, with_lane
from mmdew_core.adaptive.noise import student, weight_of
from mmdew_core.adaptive.scaler import BOUND
from mmdew_core.adaptive.state import JOINT_TILES, MEMORY, OPENS_AT, PAIR_TILES, RING, Key, Level, Rule, Scratch
from mmdew_core.adaptive.tails import bennett, bernstein
from mmdew_core.engine import Records
from mmdew_core.jit import inline

RATE = 1 / 8
GROUPS = 4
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
def advance(key: Key, level: Level, number: int, age: int, rule: Rule, scratch: Scratch) -> bool:
    """Move a window towards the channels, leave its mean there for the next level, and return whether a test fires."""
    head, tiles, tests = level.head, rule.tiles, single(0)
    head.unit += (UNITS[number] - head.unit) * (1 - (1 - RATE) ** 2)
    unit = max(head.unit - 1 / min(age, MEMORY), 0.1 * head.unit)  # the window is part of the reference
    level_unit = head.unit + min(RING * head.unit, 1) / age  # the centre's error is shared until it is refitted
    reach = 1.9 * math.sqrt(head.unit * unit)  # how far the newest observation moves the gap
    for group in range(LEVEL, SPREAD + 1):
        sums = peaks = single(0)
        for at in range(group * tiles, (group + 1) * tiles):
            window, reference = tile(level.marginals[at]), tile(key.marginals[at])
            gap = _move(window, tile(scratch.channels[at])) - reference.mean
            # The heavier a feature's tail, the longer its scale takes to settle, and z² drifts with it.
            spread_unit = unit + reference.jump * reference.jump * (_SETTLING / age)
            slope = gap / (reference.variance * (spread_unit if group == SPREAD else single(level_unit)))
            u, bound = abs(slope) * reach, BOUND**2 if group == SPREAD else BOUND
            discount = most(bernstein(u * reference.jump), bennett(u * bound))
            if group == SPREAD:  # a square's lower tail is light
                discount = where(gap < 0, 1 / most(1 + gap / (2 * reference.mean), 0.5), discount)
            tile(scratch.contrasts[at]).value = gap * slope
            evidence = student(gap * slope * discount / window.noise, weight_of(window.noise, head.weight))
            tile(scratch.evidence[at]).value = evidence
            sums, peaks = sums + evidence, most(evidence, peaks)
        tests = with_lane(with_lane(tests, group, total(sums)), GROUPS + group, largest(peaks))
    # The floor under the variance covers the scaler's own error. The jump is a channel's usual range.
    for group, first, end, floor, jump in (
        (PAIRS, 0, PAIR_TILES, 0.05, 0.5),
        (FOURIER, PAIR_TILES, JOINT_TILES, 0.1, 1.0),
    ):
        sums = peaks = single(0)
        for at in range(first, end):
            reference = tile(key.joints[at])
            gap = _move(tile(level.joints[at]), tile(scratch.channels[2 * tiles + at])) - reference.mean
            slope = gap / ((reference.variance + (floor + 1 / age)) * unit)
            evidence = tile(scratch.evidence[2 * tiles + at]).value = gap * slope * bennett(abs(slope) * (jump * reach))
            sums += evidence * (0.5 if at == PAIR_TILES - 1 else 1.0)  # that tile holds each of its pairs twice
            peaks = most(evidence, peaks)
        peak = largest(peaks) / level.groups.noise[group]
        tests = with_lane(with_lane(tests, group, total(sums)), GROUPS + group, peak)
    return _judge(level, tests, tile(rule.limits[number]).value, rule, scratch)


@inline
def _move(window: Any, channel: Any) -> Lanes:
    # Adding and taking away a little keeps a mean that decays to 0 out of the subnormal numbers, which are slow.
    channel.value = window.mean = (window.mean + (channel.value - window.mean) * RATE + 1e-9) - 1e-9
    return window.mean


@inline
def _judge(level: Level, tests: Lanes, limit: Lanes, rule: Rule, scratch: Scratch) -> bool:
    groups, shape, outcome = tile(level.groups), tile(rule.shape[0]), tile(scratch.outcome[0])
    summed, sizes, top = shape.size > 0, shape.size, groups.top
    outcome.mean = tests / most(sizes, 1)
    # A weighted sum of squared normals: this quantile is exact for one term and for very many, and close between.
    score = root(2 * limit)
    quantile = sizes + score * root(sizes + (top - 1) * (top - 1)) + top * (limit - 1 - score)
    weight = weight_of(groups.noise, level.head.weight) * where(summed, most(sizes / (2 * top), 1), shape.certainty)
    outcome.statistic, outcome.threshold = student(tests / groups.noise, weight), where(summed, quantile, limit * top)
    return bool(largest(outcome.statistic - outcome.threshold) > 0)
