"""Keeps detectors' states as a changelog brings them, in the very memory that a bank will use."""

import mmap
import threading
from contextlib import suppress

import numpy as np

from mmdew_core.arena import ALIGNMENT, new_pool

_LEAST_STEP, _MOST_STEP = 2 << 20, 16 << 20


class Shelf:
    """Fresh memory is the dearest part of a restore, so each state is written once, and a later one takes its place."""

    def __init__(self) -> None:
        self.entries: dict[bytes, tuple[int, int, int, int]] = {}
        """Each key's start and size in the pool, and its last offset and time."""
        self.pool = new_pool(0)
        self._view, self._top, self._used = self.pool.data, 0, 0
        self._ready = self._coming = 0
        self._touching: threading.Thread | None = None

    def expect(self, size: int) -> None:
        """Make room for about this many bytes in all. Room that is never used costs no memory."""
        if size > len(self.pool):
            with suppress(MemoryError):
                self._repack(2 * size)

    def put(self, key: bytes, state: memoryview, offset: int, time: int) -> None:
        size, old = len(state), self.entries.get(key)
        if old and old[1] == size:
            start = old[0]
        else:
            if old:
                self.remove(key)
            room = (size + ALIGNMENT - 1) & -ALIGNMENT
            if self._top + room > len(self._view) or self._top > 2 * self._used + 2**24:
                self._repack(max(len(self._view), 2 * (self._used + room)))
            start, self._top, self._used = self._top, self._top + room, self._used + room
            if self._top > self._ready:
                self._touch_ahead()
        self._view[start : start + size] = state
        self.entries[key] = start, size, offset, time

    def remove(self, key: bytes) -> None:
        if old := self.entries.pop(key, None):
            self._used -= (old[1] + ALIGNMENT - 1) & -ALIGNMENT

    def _touch_ahead(self) -> None:
        """Have another thread wait for the system to provide the next pages. It writes above `_ready` alone."""
        self.finish()
        step = min(self._top // 16, _MOST_STEP)
        self._ready = self._coming if self._coming > self._top else self._top + step
        if step >= _LEAST_STEP:
            self._coming, pages = self._ready + step, self.pool[self._ready : self._ready + step : mmap.PAGESIZE]
            self._touching = threading.Thread(target=np.copyto, args=(pages, np.uint8(0)), name="mmdew-pages")
            self._touching.start()

    def finish(self) -> None:
        """Call it before anything else writes to the pool."""
        if self._touching:
            self._touching.join()

    def _repack(self, size: int) -> None:
        old, self.pool, self._ready, self._coming = self._view, new_pool(size), 0, 0
        entries, self.entries, self._view, self._top, self._used = self.entries, {}, self.pool.data, 0, 0
        for key, (start, size, offset, time) in entries.items():
            self.put(key, old[start : start + size], offset, time)
