"""Opening, merging and subsampling the paper's exponential windows."""

from typing import Any

import numpy as np

from mmdew_core.engine import Floats, present, scramble
from mmdew_core.jit import helper, inline, natural
from mmdew_core.paper.kernels import measure_similarities
from mmdew_core.paper.state import Key, Rule, pair


@inline
def open_window(key: Key, x: Floats, offset: int, time: int) -> None:
    """Add a window that holds `x` alone. A missing value repeats the column's last one."""
    head = key.head
    window = key.windows[head.windows]
    window.size, window.kept, window.offset, window.time = 1, 1, offset, time
    for column in range(len(x)):
        known, moments = present(x[column]), key.moments[head.windows, column]
        if known:
            key.latest[column] = x[column]
        key.samples[column, head.samples] = key.latest[column]
        moments.weight, moments.mean, moments.squares = (1.0, x[column], 0.0) if known else (0.0, 0.0, 0.0)
    head.windows += 1
    head.samples += 1
    head.count += 1


@helper
def sum_kernel(key: Key, window: int, first_sample: int, rule: Rule, work: Floats) -> None:
    """Compute a window's XX, and its XY with each older one, from the samples that they keep."""
    kept = key.windows[window].kept
    for older in range(window + 1):
        sums = key.sums[pair(window, older)]
        sums.total, sums.terms = 0.0, kept * key.windows[older].kept
    for sample in range(first_sample, first_sample + kept):
        measure_similarities(key, sample, first_sample + kept, rule, work)
        at = 0
        for older in range(window + 1):
            total = 0.0
            for other in range(at, at + key.windows[older].kept):
                total += work[natural(other)]
            key.sums[pair(window, older)].total += total
            at += key.windows[older].kept


@inline
def merge_equal_windows(key: Key, rule: Rule, subsampling: bool) -> None:
    """Lemma 2, for as long as the newest two windows have the same size."""
    while key.head.windows > 1 and key.windows[key.head.windows - 1].size == key.windows[key.head.windows - 2].size:
        key.head.windows -= 1
        new, old = key.head.windows, key.head.windows - 1
        for older in range(old + 1):
            add_sum(key.sums[pair(old, older)], key.sums[pair(new, older)])
        add_sum(key.sums[pair(old, old)], key.sums[pair(new, old)])  # XY counts twice in the merged XX
        add_sum(key.sums[pair(old, old)], key.sums[pair(new, new)])
        for column in range(len(key.latest)):
            add_moments(key.moments[old, column], key.moments[new, column])
        key.windows[old].size *= 2
        key.windows[old].kept += key.windows[new].kept
        if subsampling and key.windows[old].size > rule.exact_up_to:
            subsample(key, old, key.head.samples - key.windows[old].kept, rule)


@helper
def subsample(key: Key, number: int, first_sample: int, rule: Rule) -> None:
    """Let a window of 2^l observations keep l of its samples, drawn uniformly."""
    window, level = key.windows[number], 1
    while 1 << level < window.size:
        level += 1
    wanted, target = min(level, window.kept), first_sample
    seed, end = scramble(scramble(rule.seed, key.head.count), level), first_sample + window.kept
    window.kept = wanted
    for sample in range(first_sample, key.head.samples):
        if sample < end:
            if scramble(seed, sample) % np.uint64(end - sample) >= np.uint64(wanted):
                continue
            wanted -= 1
        for column in range(len(key.samples)):
            key.samples[column, target] = key.samples[column, sample]
        target += 1
    key.head.samples = target


@inline
def add_sum(sums: Any, more: Any) -> None:
    sums.total += more.total
    sums.terms += more.terms


@inline
def add_moments(moments: Any, more: Any) -> None:
    gap, share = more.mean - moments.mean, more.weight / max(moments.weight + more.weight, 1.0)
    moments.squares += more.squares + gap * gap * moments.weight * share
    moments.mean += gap * share
    moments.weight += more.weight
