"""The order in which a batch is fed: by slot, so that a key's state comes from memory once for all of its rows."""

import numpy as np

from mmdew_core.arena import Ints
from mmdew_core.jit import lean_kernel

_MOST_BINS = 1 << 14


def by_slot(slots: Ints) -> tuple[Ints, Ints]:
    """The rows in their new order, and their slots. Those of one slot keep their order."""
    rows, ordered = np.empty((2, len(slots)), np.int64)
    _sort(slots, np.zeros(min(2 * len(slots), _MOST_BINS) + 1, np.int64), rows, ordered)
    return rows, ordered


@lean_kernel
def _sort(slots: Ints, places: Ints, rows: Ints, ordered: Ints) -> None:
    """One pass of a counting sort. Where there are more slots than bins, neighbours share one, and stay mixed."""
    top = shift = place = 0
    for row in range(len(slots)):
        top = slots[row] if slots[row] > top else top
    while top >> shift >= len(places):
        shift += 1
    for row in range(len(slots)):
        places[slots[row] >> shift] += 1
    for at in range(len(places)):
        places[at], place = place, place + places[at]
    for row in range(len(slots)):
        place = places[slots[row] >> shift]
        rows[place], ordered[place], places[slots[row] >> shift] = row, slots[row], place + 1
