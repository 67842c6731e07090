"""Where a change began, and what moved."""

import math
from typing import Any

import numpy as np

from mmdew_core.adaptive.history import add_stretch, code_at, counter_of, summarise
from mmdew_core.adaptive.kernels import FOURIER, PAIRS, embed
from mmdew_core.adaptive.scaler import BOUND, innovation
from mmdew_core.adaptive.state import JOINT_TILES, PAIR_TILES, RING, Key, Rule, Scratch, open_level, ring_row
from mmdew_core.engine import Records
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import WIDTH, clip, single, tile, total, where


@helper
def locate(key: Key, number: int, group: int, rule: Rule, scratch: Scratch) -> int:
    """The split with the most evidence along the witness: the direction in which the window left the reference."""
    head, tiles, level = key.head, rule.tiles, open_level(key, number)
    joint = group in (PAIRS, FOURIER)
    for at in range(2 * tiles + JOINT_TILES):
        if at < 2 * tiles:
            gap, used = tile(level.marginals[at]).mean - tile(key.marginals[at]).mean, not joint
        else:
            gap = tile(level.joints[at - 2 * tiles]).mean - tile(key.joints[at - 2 * tiles]).mean
            used = group == (PAIRS if at - 2 * tiles < PAIR_TILES else FOURIER)
        evidence = tile(scratch.evidence[at]).value
        # The gap over its variance, and less for a channel whose gap may be chance.
        weight = where(abs(gap) > 0, evidence / gap * evidence / (evidence + 3), 0)
        tile(scratch.contrasts[at]).value = weight * (1.0 if used else 0.0)
    best, change, along = 0.0, head.count - 1, 0.0
    for index in range(head.count - 1, max(head.filed, head.since + 1) - 1, -1):
        along += _witness(key, index, rule, scratch)
        score = _split_score(key, index, along)
        if score > best and index < head.count - 1:
            best, change = score, index
    length, end = 10 * 4**number, head.filed
    for span in range(head.spans - 1, 0, -1):
        first = key.spans[span].first
        if joint:  # stretches hold no joint channels, so take the edge nearest to the window's length
            if number and (head.count - first) * (head.count - end) < length * length:
                change = first
        elif head.count - end < 4 * length:
            along += _stretch_witness(key, span, end - first, scratch)
            if _split_score(key, first, along) > best:
                best, change = _split_score(key, first, along), first
        end = first
    return int(change)


@inline
def _split_score(key: Key, index: int, along: float) -> float:
    return along / math.sqrt((key.head.count - index) * (index - key.head.since))


@helper
def _witness(key: Key, index: int, rule: Rule, scratch: Scratch) -> float:
    tiles, sums = rule.tiles, single(0)
    for at in range(tiles):
        scaler = tile(key.scalers[at])
        previous = tile(key.ring[ring_row(index - 1), at]).x if index > key.head.count - RING else scaler.centre
        z = innovation(
            scaler, tile(key.ring[ring_row(index), at]).x, where(previous == previous, previous, scaler.centre)
        )[0]
        tile(scratch.channels[at]).value = z
    embed(scratch.channels, np.inf, rule)
    for at in range(2 * tiles + JOINT_TILES):
        mean = tile(key.marginals[at]).mean if at < 2 * tiles else tile(key.joints[at - 2 * tiles]).mean
        sums += (tile(scratch.channels[at]).value - mean) * tile(scratch.contrasts[at]).value
    return float(total(sums))


@helper
def _stretch_witness(key: Key, span: int, length: int, scratch: Scratch) -> float:
    tiles, sums = len(key.scalers), single(0)
    for at in range(tiles):
        stretch = tile(key.stretches[span, at])
        z = clip(innovation(tile(key.scalers[at]), stretch.level, stretch.level)[0], BOUND) * stretch.weight
        sums += (z - tile(key.marginals[at]).mean * length) * tile(scratch.contrasts[at]).value
        sums += (stretch.energy - tile(key.marginals[tiles + at]).mean * length) * tile(
            scratch.contrasts[tiles + at]
        ).value
    return float(total(sums))


@helper
def explain(key: Key, by_pairs: bool, found: Any, moves: Records, rule: Rule, scratch: Scratch) -> None:
    """Fill in the change's marks, and each column's score and its moments before and after."""
    head, change, sides = key.head, found.change_index, scratch.sides
    edge = max(change, head.filed)
    found.change_offset, found.change_time = key.marks[ring_row(change)].offset, key.marks[ring_row(change)].time
    for span in range(head.spans):
        if key.spans[span].first == change:
            found.change_offset, found.change_time = key.spans[span].offset, key.spans[span].time
    for at in range(rule.tiles):
        summarise(key, at, head.filed, edge, sides[0, at])
        summarise(key, at, edge, head.count, sides[1, at])
        for span in range(head.spans):
            add_stretch(sides[int(key.spans[span].first >= change), at], key.stretches[span, at])
    for column in range(len(moves)):
        move, at, lane = moves[column], rule.lane[column] // WIDTH, rule.lane[column] % WIDTH
        categorical = at >= rule.tiles - rule.categories
        move.score = 0.0
        for part in range(lane, WIDTH if categorical else lane + 1):
            move.score = max(
                move.score, scratch.evidence[at].value[part] + scratch.evidence[rule.tiles + at].value[part]
            )
        for shift in range(PAIR_TILES if by_pairs and rule.tiles == 1 else 0):  # else a lane holds several features
            pairs = scratch.evidence[2 + shift].value
            move.score += pairs[lane] + (pairs[(lane - shift - 1) % WIDTH] if shift < PAIR_TILES - 1 else 0.0)
        if categorical:
            move.level, move.new_level = _shares(key, at, edge, rule)
            move.spread, move.new_spread = (
                math.sqrt(move.level * (1 - move.level)),
                math.sqrt(move.new_level * (1 - move.new_level)),
            )
        else:
            move.level, move.spread = _summary(sides[0, at], lane)
            move.new_level, move.new_spread = _summary(sides[1, at], lane)


@inline
def _summary(stretch: Any, lane: int) -> tuple[float, float]:
    return (stretch.level[lane], np.float64(stretch.spread[lane])) if stretch.weight[lane] else (np.nan, np.nan)


@helper
def _shares(key: Key, at: int, edge: int, rule: Rule) -> tuple[float, float]:
    """The newest observation's category: its share before `edge`, from the sketch, and its share since."""
    code, tallies = code_at(key, key.head.count - 1, at), key.tallies[at - rule.tiles + rule.categories]
    if code < 0:
        return np.nan, np.nan
    before, known = np.float64(min(tallies[0, counter_of(code, 0)], tallies[1, counter_of(code, 1)])), 0.0
    for counter in range(tallies.shape[1]):
        known += tallies[0, counter]
    after = known_after = 0.0
    for index in range(key.head.filed, key.head.count):
        other = code_at(key, index, at)
        if index < edge:
            before, known = before + (other == code), known + (other >= 0)
        else:
            after, known_after = after + (other == code), known_after + (other >= 0)
    return before / known, after / known_after
