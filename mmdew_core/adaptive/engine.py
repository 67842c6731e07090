"""The adaptive method, over a batch of keys."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mmdew_core.adaptive.fetching import fetch_ahead
from mmdew_core.adaptive.history import remember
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
    young_size,
)
from mmdew_core.adaptive.step import nearest_test, observe
from mmdew_core.adaptive.windows import UNITS, fires
from mmdew_core.adaptive.young import come_of_age, keep
from mmdew_core.arena import Arena, Bytes, Ints, block_of, copy_bytes, move_to_new_block, words_at
from mmdew_core.engine import Batch, Findings
from mmdew_core.jit import helper, inline, kernel, lean_kernel, natural, whole
from mmdew_core.results import Description
from mmdew_core.settings import Settings

_cached_rule = lru_cache(maxsize=16)(make_rule)


class Adaptive:
    def __init__(self, settings: Settings, width: int) -> None:
        self._rule = rule = _cached_rule(settings, width)
        self.most_growth: float = block_size.py_func(rule, FIRST_LEVELS)  # type: ignore[attr-defined]
        channels, contrasts, evidence = np.zeros((3, 2 * rule.tiles + JOINT_TILES), CHANNEL)
        self._scratch = Scratch(channels, contrasts, evidence, np.zeros(1, OUTCOME), np.zeros((2, rule.tiles), STRETCH))

    def run(self, arena: Arena, batch: Batch, first_turn: int, findings: Findings) -> int:
        return _run(arena, batch, first_turn, findings, self._rule, self._scratch)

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
def _run(arena: Arena, batch: Batch, first_turn: int, findings: Findings, rule: Rule, scratch: Scratch) -> int:
    if rule.tiles == 1 and rule.categories == 0:  # a copy of the code without its loops over tiles
        return _feed(arena, batch, first_turn, findings, Rule(whole(1), whole(0), *rule[2:]), scratch)
    return _feed(arena, batch, first_turn, findings, rule, scratch)


@inline
def _feed(arena: Arena, batch: Batch, first_turn: int, findings: Findings, rule: Rule, scratch: Scratch) -> int:
    fetched = whole(0)
    for turn in range(natural(first_turn), len(batch.slots)):
        fetched = fetch_ahead(arena, batch, turn, rule, fetched)
        row, slot = natural(batch.rows[turn]), natural(batch.slots[turn])
        count = count_of(block_of(arena, slot)) + 1
        if findings.used[0] == len(findings.found) or not _make_room(arena, slot, count, rule):
            return turn
        block = block_of(arena, slot)
        if count < RING:
            keep(block, count, batch, row)
        else:
            key = open_key(block, rule)
            key.head.count = count
            remember(key, count - 1, batch.values[row], batch.offsets[row], batch.times[row], rule)
            observe(key, turn, findings, rule, scratch)
    return len(batch.slots)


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
    key = open_key(block, rule)
    fires(key, number, key.head.count - key.head.since, rule, scratch)
    outcome, test = scratch.outcome[0], nearest_test(scratch)
    return math.sqrt(outcome.statistic[test]), math.sqrt(outcome.threshold[test])
