"""Algorithm 1, over a batch of keys."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdew_core.arena import Arena, Bytes, Ints, block_of, words_at
from mmdew_core.engine import Batch, Findings, Floats, Records
from mmdew_core.jit import helper, kernel, whole
from mmdew_core.paper.kernels import median_heuristic
from mmdew_core.paper.splits import SPLIT, explain, first_firing, measure_splits
from mmdew_core.paper.state import (
    MOMENTS,
    MOST_WINDOWS,
    WARM_UP,
    Key,
    Rule,
    copy_windows,
    is_sound,
    make_room,
    open_key,
)
from mmdew_core.paper.windows import merge_equal_windows, open_window, subsample, sum_kernel
from mmdew_core.results import Description
from mmdew_core.settings import Settings


class Scratch(NamedTuple):
    splits: Records
    moments: Records
    scores: Floats  # [row]: if not empty, each row's largest MMD goes here and nothing is detected


class Paper:
    def __init__(self, settings: Settings, width: int, scores: Floats | None = None) -> None:
        self._rule = Rule(
            categorical=np.isin(np.arange(width), settings.categorical),
            gamma=settings.gamma or 0.0,
            laplacian=settings.kernel == "laplacian",
            alpha=settings.alpha,
            threshold=settings.threshold or 0.0,
            max_windows=settings.max_windows or MOST_WINDOWS,
            exact_up_to=2**62 if settings.method == "exact" else settings.exact_up_to,
            seed=settings.seed,
        )
        splits, moments = np.zeros(MOST_WINDOWS, SPLIT), np.zeros(2, MOMENTS)
        self._scratch = Scratch(splits, moments, np.empty(0) if scores is None else scores)
        self._warm_up = 1 if settings.gamma else WARM_UP

    def run(self, arena: Arena, batch: Batch, first_row: int, findings: Findings) -> int:
        return _run(arena, batch, first_row, findings, self._rule, self._scratch)

    def first_unsound(self, pool: Bytes, starts: Ints, sizes: Ints) -> int:
        return _first_unsound(pool, starts, sizes, self._rule)

    def warming_up(self, arena: Arena, slots: Ints) -> NDArray[np.bool_]:
        return words_at(arena, slots, 0) < self._warm_up

    def describe(self, block: Bytes) -> Description:
        count, windows = _describe(block, self._rule, self._scratch.splits)
        warming_up = count < self._warm_up
        tests = [] if warming_up else self._scratch.splits[1 : len(windows)][["statistic", "threshold"]].tolist()
        nearest = max(tests, key=lambda test: test[0] / test[1], default=(0.0, float("inf")))
        return Description(count, warming_up, windows["size"].tolist(), *nearest)


@kernel
def _run(arena: Arena, batch: Batch, first_row: int, findings: Findings, rule: Rule, scratch: Scratch) -> int:
    work = np.empty(WARM_UP**2 // 2)
    for row in range(first_row, len(batch.slots)):
        if findings.used[0] == len(findings.found) or not make_room(arena, batch.slots[row], rule):
            return row
        block = block_of(arena, batch.slots[row])
        if len(block) > 8 * len(rule.categorical) * len(work):  # it may hold more samples than `work` has room for
            work = np.empty(len(block) // (4 * len(rule.categorical)))
        _observe(block, batch, row, findings, rule, scratch, work)
    return len(batch.slots)


@helper
def _observe(block: Bytes, batch: Batch, row: int, out: Findings, rule: Rule, scratch: Scratch, work: Floats) -> None:
    key = open_key(block, len(rule.categorical))
    open_window(key, batch.values[row], batch.offsets[row], batch.times[row])
    warming_up = rule.gamma == 0 and key.head.count <= WARM_UP
    if not warming_up:
        sum_kernel(key, key.head.windows - 1, key.head.samples - 1, rule, work)
        _test(key, row, out, rule, scratch)
    merge_equal_windows(key, rule, not warming_up)
    if warming_up and key.head.count == WARM_UP:
        _end_warm_up(key, rule, work)
    if key.head.windows > rule.max_windows and not warming_up:
        copy_windows(key, key, key.head.windows - rule.max_windows)


@helper
def _test(key: Key, row: int, findings: Findings, rule: Rule, scratch: Scratch) -> None:
    """Report the first split that fires. Drop what lies before it, and test again until none does."""
    measure_splits(key, rule, scratch.splits)
    if len(scratch.scores):
        scratch.scores[row] = 0.0
        for window in range(1, key.head.windows):
            scratch.scores[row] = max(scratch.scores[row], scratch.splits[window].statistic)
        return
    split = first_firing(key, scratch.splits)
    if split:
        found = findings.found[findings.used[0]]
        found.row, found.index, found.change_index = row, key.head.count - 1, key.head.count
        for window in range(split, key.head.windows):
            found.change_index -= key.windows[window].size
        found.change_offset, found.change_time = key.windows[split].offset, key.windows[split].time
        found.statistic, found.threshold = scratch.splits[split].statistic, scratch.splits[split].threshold
        explain(key, split, rule, scratch.moments, findings.moves[findings.used[0]])
        findings.used[0] += 1
    while split:
        copy_windows(key, key, split)
        measure_splits(key, rule, scratch.splits)
        split = first_firing(key, scratch.splits)


@helper
def _end_warm_up(key: Key, rule: Rule, work: Floats) -> None:
    """The windows are still whole. Choose γ, then sum and subsample them in the order of their arrival."""
    key.head.gamma = median_heuristic(key, rule, work)
    first_sample = whole(0)
    for window in range(key.head.windows):
        sum_kernel(key, window, first_sample, rule, work)
        if key.windows[window].size > rule.exact_up_to:
            subsample(key, window, first_sample, rule)
        first_sample += key.windows[window].kept


@kernel
def _first_unsound(pool: Bytes, starts: Ints, sizes: Ints, rule: Rule) -> int:
    for position in range(len(starts)):
        if not is_sound(pool[starts[position] : starts[position] + sizes[position]], rule):
            return position
    return -1


@kernel
def _describe(block: Bytes, rule: Rule, splits: Records) -> tuple[int, Records]:
    key = open_key(block, len(rule.categorical))
    measure_splits(key, rule, splits)
    return key.head.count, key.windows[: key.head.windows].copy()
