"""The adaptive method, over a batch of keys."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mmdew_core.adaptive.history import remember
from mmdew_core.adaptive.lanes import tile
from mmdew_core.adaptive.rule import make_rule
from mmdew_core.adaptive.state import (
    CHANNEL,
    FIRST_LEVELS,
    JOINT_TILES,
    OPENS_AT,
    OUTCOME,
    RING,
    STRETCH,
    WARM_UP,
    Rule,
    Scratch,
    block_size,
    count_of,
    head_of,
    is_sound,
    open_key,
    open_level,
    prefetch_key,
    young_size,
)
from mmdew_core.adaptive.step import nearest_test, observe
from mmdew_core.adaptive.windows import UNITS, advance
from mmdew_core.adaptive.young import come_of_age, keep
from mmdew_core.arena import Arena, Bytes, Ints, block_of, copy_bytes, move_to_new_block, prefetch, words_at
from mmdew_core.engine import Batch, Findings
from mmdew_core.jit import helper, inline, kernel, lean_kernel
from mmdew_core.results import Description
from mmdew_core.settings import Settings

_AHEAD = 2  # rows between the stages of fetching a key from memory
_cached_rule = lru_cache(maxsize=16)(make_rule)


class Adaptive:
    def __init__(self, settings: Settings, width: int) -> None:
        self._rule = rule = _cached_rule(settings, width)
        channels, contrasts, evidence = np.zeros((3, 2 * rule.tiles + JOINT_TILES), CHANNEL)
        self._scratch = Scratch(channels, contrasts, evidence, np.zeros(1, OUTCOME), np.zeros((2, rule.tiles), STRETCH))

    def run(self, arena: Arena, batch: Batch, first_row: int, findings: Findings) -> int:
        return _run(arena, batch, first_row, findings, self._rule, self._scratch)

    def first_unsound(self, pool: Bytes, starts: Ints, sizes: Ints) -> int:
        return _first_unsound(pool, starts, sizes, self._rule)

    def warming_up(self, arena: Arena, slots: Ints) -> NDArray[np.bool_]:
        ages = words_at(arena, slots, 0)
        grown = ages >= RING
        ages[grown] -= words_at(arena, slots[grown], 1)  # `since`, which a young key's block lacks
        return ages < WARM_UP

    def describe(self, block: Bytes) -> Description:
        count, since = block[:16].view(np.int64).tolist()
        age = count - since if count >= RING else count
        levels = [number for number, opens in enumerate(OPENS_AT) if age > opens] if age >= WARM_UP else []
        tests = [_nearest(block, number, self._rule, self._scratch) for number in levels]
        nearest = max(tests, key=lambda test: test[0] / test[1], default=(0.0, math.inf))
        windows = [age, *(min(round(1 / UNITS[number]), age) for number in reversed(levels))]
        return Description(count, age < WARM_UP, windows, *nearest)


@lean_kernel
def _run(arena: Arena, batch: Batch, first_row: int, findings: Findings, rule: Rule, scratch: Scratch) -> int:
    for row in range(first_row, len(batch.slots)):
        _fetch_ahead(arena, batch.slots, row, rule)
        slot = batch.slots[row]
        count = count_of(block_of(arena, slot)) + 1
        if findings.used[0] == len(findings.found) or not _make_room(arena, slot, count, rule):
            return row
        block = block_of(arena, slot)
        if count < RING:
            keep(block, count, batch, row)
        else:
            key = open_key(block, rule)
            key.head.count = count
            remember(key, count - 1, batch.values[row], batch.offsets[row], batch.times[row], rule)
            observe(key, row, findings, rule, scratch)
    return len(batch.slots)


@inline
def _fetch_ahead(arena: Arena, slots: Ints, row: int, rule: Rule) -> None:
    """Many keys do not fit in the cache. Ask for a key's place, then its head, then the parts that its count picks."""
    if row + 5 * _AHEAD < len(slots) and slots[row + _AHEAD] != slots[row]:
        prefetch(arena.start, slots[row + 5 * _AHEAD] * 8)
        prefetch(arena.size, slots[row + 5 * _AHEAD] * 8)
        prefetch(arena.pool, arena.start[slots[row + 3 * _AHEAD]])
        prefetch_key(block_of(arena, slots[row + _AHEAD]), rule)


@inline
def _make_room(arena: Arena, slot: int, count: int, rule: Rule) -> bool:
    """See that the key can take its next observation. Return False if the pool is full."""
    old, levels = block_of(arena, slot), FIRST_LEVELS
    if count > RING:
        head = head_of(old)
        levels = head.levels + (head.levels < len(OPENS_AT) and count - head.since == OPENS_AT[head.levels])
    size = young_size(rule, count) if count < RING else block_size(rule, levels)
    return size == len(old) or _grow(arena, slot, size, levels, rule)


@helper
def _grow(arena: Arena, slot: int, size: int, levels: int, rule: Rule) -> bool:
    old = block_of(arena, slot)
    if not move_to_new_block(arena, slot, size):
        return False
    block, count = block_of(arena, slot), count_of(old)
    if count == RING - 1:
        come_of_age(open_key(block, rule), old, count, rule)
    else:
        copy_bytes(block, old)
    if count >= RING - 1:
        head_of(block).levels = levels
    return True


@kernel
def _first_unsound(pool: Bytes, starts: Ints, sizes: Ints, rule: Rule) -> int:
    for position in range(len(starts)):
        if not is_sound(pool[starts[position] : starts[position] + sizes[position]], rule):
            return position
    return -1


@lean_kernel
def _nearest(block: Bytes, number: int, rule: Rule, scratch: Scratch) -> tuple[float, float]:
    """Test a level of a copied block as it stands, by moving its window towards itself."""
    key = open_key(block, rule)
    level = open_level(key, number)
    for at in range(len(level.marginals)):
        tile(scratch.channels[at]).value = tile(level.marginals[at]).mean
    for at in range(JOINT_TILES):
        tile(scratch.channels[len(level.marginals) + at]).value = tile(level.joints[at]).mean
    advance(key, level, number, key.head.count - key.head.since, rule, scratch)
    outcome, test = scratch.outcome[0], nearest_test(scratch)
    return math.sqrt(outcome.statistic[test]), math.sqrt(outcome.threshold[test])
