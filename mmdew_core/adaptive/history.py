"""What a key remembers of its raw values: a ring of the newest, and moments of ever longer stretches before them."""

from typing import Any

import numpy as np

from mmdew_core.adaptive.scaler import BOUND, predict
from mmdew_core.adaptive.state import RING, SPANS, STRIDE, TALLIES, Key, Rule, ring_row
from mmdew_core.engine import LARGEST, Floats, present
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import WIDTH, clip, double, lanes_from, most, root, single, tile, where


@inline
def remember(key: Key, index: int, x: Floats, offset: int, time: int, rule: Rule) -> None:
    """Put an observation in the ring."""
    row = ring_row(index)
    key.marks[row].offset, key.marks[row].time = offset, time
    if rule.categories:
        _remember_with_categories(key, row, x, rule)
        return
    for number in range(rule.tiles):
        lanes = lanes_from(x, number * WIDTH, len(x))
        tile(key.ring[row, number]).x = where(abs(lanes) <= LARGEST, lanes, np.nan)


@helper
def _remember_with_categories(key: Key, row: int, x: Floats, rule: Rule) -> None:
    """A category takes a tile, with three bits of its code in each lane."""
    for column in range(len(x)):
        number, lane, known = rule.lane[column] >> 3, rule.lane[column] & 7, present(x[column])
        lanes = key.ring[row, number].x
        if number < rule.tiles - rule.categories:
            lanes[lane] = x[column] if known else np.nan
        else:
            code = int(x[column]) if abs(x[column]) < 2.0**62 else 0
            for lane in range(WIDTH):
                lanes[lane] = (code >> (3 * lane)) & 7 if known else np.nan


@inline
def code_at(key: Key, index: int, number: int) -> int:
    """The code of the category in a tile of the ring, or -1."""
    lanes, code = key.ring[ring_row(index), number].x, 0
    for lane in range(WIDTH):
        if not 0 <= lanes[lane] < 8:
            return -1
        code |= int(lanes[lane]) << (3 * lane)
    return code


@inline
def counter_of(code: int, row: int) -> int:
    return (code >> (12 * row)) % TALLIES


@helper
def file_stretch(key: Key, rule: Rule) -> None:
    """Add the ring's oldest observations as the newest stretch."""
    first, end = key.head.filed, key.head.filed + STRIDE
    if key.head.spans == SPANS:
        _merge_finest(key, first)
    span, mark = key.spans[key.head.spans], key.marks[ring_row(first)]
    span.first, span.offset, span.time = first, mark.offset, mark.time
    for number in range(rule.tiles):
        summarise(key, number, first, end, key.stretches[key.head.spans, number])
    for category in range(rule.categories):
        for index in range(first, end):
            code = code_at(key, index, rule.tiles - rule.categories + category)
            for row in range(2 if code >= 0 else 0):
                key.tallies[category, row, counter_of(code, row)] += 1
    key.head.spans += 1
    key.head.filed = end


@helper
def summarise(key: Key, number: int, first: int, end: int, record: Any) -> None:
    """The moments of some observations of the ring."""
    stretch, scaler = tile(record), tile(key.scalers[number])
    weight = energy = single(0)
    level = squares = double(0)
    for index in range(first, end):
        x = tile(key.ring[ring_row(index), number]).x
        weight, level = weight + where(x == x, 1, 0), level + where(x == x, x, 0)
    previous = level = level / most(weight, 1)
    for index in range(first, end):
        x = tile(key.ring[ring_row(index), number]).x
        z = clip(single((x - predict(scaler, previous)) * scaler.precision), BOUND)
        squares, energy = squares + most((x - level) * (x - level), 0), energy + where(x == x, z * z, 0)
        previous = where(x == x, x, previous)
    stretch.weight, stretch.level, stretch.energy = weight, level, energy
    stretch.spread = root(squares / most(weight, 1))


@helper
def add_stretch(record: Any, other: Any) -> None:
    stretch, more = tile(record), tile(other)
    share, gap = double(more.weight) / most(stretch.weight + more.weight, 1), more.level - stretch.level
    own, added = double(stretch.spread), double(more.spread)  # their squares may overflow float32
    stretch.spread = root((own * own + gap * gap * share) * (1 - share) + added * added * share)
    stretch.level += gap * share
    stretch.weight += more.weight
    stretch.energy += more.energy


@helper
def _merge_finest(key: Key, end: int) -> None:
    """Give up the edge whose neighbours are nearest for their age, so that stretches grow geometrically."""
    edge, finest = 1, np.inf
    for number in range(1, SPANS):
        after = key.spans[number + 1].first if number + 1 < SPANS else end
        ratio = (end - key.spans[number - 1].first + RING) / (end - after + RING)
        if ratio < finest:
            edge, finest = number, ratio
    for number in range(key.stretches.shape[1]):
        add_stretch(key.stretches[edge - 1, number], key.stretches[edge, number])
    for number in range(edge, SPANS - 1):
        key.spans[number] = key.spans[number + 1]
        for at in range(key.stretches.shape[1]):
            key.stretches[number, at] = key.stretches[number + 1, at]
    key.head.spans -= 1
