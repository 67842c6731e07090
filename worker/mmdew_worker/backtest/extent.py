"""The time that data covers, from which rates a day are worked out."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

KEPT_EXTREMES = 32
STRAY_DISTANCE = 10  # times the width of the bulk


@dataclass
class Extent:
    """A few times far from all others, such as a default of 1970, do not stretch it."""

    _bulk: tuple[int, ...] = ()
    _extremes: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))

    def add(self, moments: NDArray[np.int64]) -> None:
        if not len(moments):
            return
        moments, hundredth = np.sort(moments, kind="stable"), len(moments) // 100
        ends = (*self._bulk, int(moments[hundredth]), int(moments[-1 - hundredth]))
        self._bulk = min(ends), max(ends)
        extremes = np.unique(np.r_[self._extremes, moments[:KEPT_EXTREMES], moments[-KEPT_EXTREMES:]])
        self._extremes = np.r_[extremes[:KEPT_EXTREMES], extremes[-KEPT_EXTREMES:]]

    @property
    def ends(self) -> tuple[int, ...]:
        """The first and the last moment, or nothing."""
        near = [*self._bulk, *self._extremes[~self._strays()].tolist()]
        return (min(near), max(near)) if near else ()

    @property
    def has_strays(self) -> bool:
        return bool(self._strays().any())

    def _strays(self) -> NDArray[np.bool_]:
        first, last = self._bulk or (0, 0)
        reach = STRAY_DISTANCE * (last - first) or np.inf
        return (self._extremes < first - reach) | (self._extremes > last + reach)


def covered(extents: list[Extent]) -> int:
    """The time that some series covers. Files of separate weeks leave out the time between them."""
    total, reached = 0, -(2**63)
    for start, end in sorted(filter(None, (extent.ends for extent in extents))):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
