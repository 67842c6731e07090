"""Keeps detectors' states as a changelog brings them, in the very memory that a bank will use."""

import mmap
import threading
from contextlib import suppress

import numpy as np

from mmdew_core.arena import (
    ALIGNMENT,
    Arena,
    Bytes,
    block_of,
    copy_bytes,
    empty_arena,
    slide_down,
    with_room,
    with_slots,
)
from mmdew_core.engine import Records
from mmdew_core.jit import lean_kernel
from mmdew_worker.checkpoint.bulk import STATE
from mmdew_worker.decode import Packed
from mmdew_worker.detect.keys import ABSENT, KeyTable, Slots

DELETED = -1
"""In place of a state's size."""

_LEAST_STEP, _MOST_STEP = 2 << 20, 16 << 20
_SPARE_BYTES, _SPARE_KEYS = 16 << 20, 1000  # outdated ones, beyond as many as are in use


class Shelf:
    """Fresh memory is the dearest part of a restore, so each state is written once, and a later one takes its place."""

    def __init__(self) -> None:
        self._keys, self._arena = KeyTable(), empty_arena()
        self._states = np.empty(0, STATE)  # [slot]
        self._deletions = self._ready = self._coming = 0
        self._touching: threading.Thread | None = None

    def expect(self, size: int) -> None:
        """Make room for about this many more bytes. Room that is never used costs no memory."""
        with suppress(MemoryError):
            self._make_room(size)

    def put(self, keys: Packed, states: Records, data: Bytes) -> None:
        """Take each key's STATE out of `data`, in order."""
        kept, slots = states["size"] != DELETED, np.empty(len(states), np.int64)
        slots[kept] = self._keys.add(keys.take(kept))
        slots[~kept] = self._keys.find(keys.take(~kept))
        if more := self._keys.capacity - len(self._states):
            self._states = np.concatenate([self._states, np.empty(more, STATE)])
            self._arena = with_slots(self._arena, len(self._states))
        row = 0
        while (row := _put(self._arena, self._states, slots, states, data, row, self._ready)) < len(slots):
            self._make_room(int(self._arena.wanted[0]))
            self._touch_ahead(int(self._arena.top[0] + self._arena.wanted[0]))
        self._deletions += int(np.count_nonzero(~kept))
        if self._deletions > len(self._keys) // 2 + _SPARE_KEYS:
            self._forget_deleted()
        if 2 * self._arena.abandoned[0] > self._arena.top[0] + _SPARE_BYTES:
            slide_down(self._arena)

    def keys(self) -> list[bytes]:
        self._forget_deleted()
        return self._keys.keys(self._keys.slots())

    def take(self, keys: Packed) -> tuple[Records, Bytes]:
        """Each key's STATE, and the pool in which they lie. From now on it is the caller's."""
        self._finish_touching()
        slots = self._keys.find(keys)
        states = self._states[slots]
        states["start"] = self._arena.start[slots]
        return states, self._arena.pool

    def _forget_deleted(self) -> None:
        if self._deletions:
            slots, self._deletions = self._keys.slots(), 0
            self._keys.remove(slots[self._states["size"][slots] == DELETED])

    def _make_room(self, size: int) -> None:
        old, self._arena = self._arena, with_room(self._arena, size)
        if self._arena is not old:
            self._ready = self._coming = 0

    def _touch_ahead(self, top: int) -> None:
        """Have another thread wait for the system to provide the next pages. It writes above `_ready` alone."""
        pool = self._arena.pool
        if self._touching and self._touching.is_alive():  # Rather than wait, take on half.
            np.copyto(pool[(self._ready + self._coming) // 2 : self._coming : mmap.PAGESIZE], np.uint8(0))
        self._finish_touching()
        step = min(max(top // 16, _LEAST_STEP), _MOST_STEP)
        self._ready = min(self._coming if self._coming >= top else top + step, len(pool))
        if step > _LEAST_STEP:
            self._coming, pages = self._ready + step, pool[self._ready : self._ready + step : mmap.PAGESIZE]
            self._touching = threading.Thread(target=np.copyto, args=(pages, np.uint8(0)), name="mmdew-pages")
            self._touching.start()

    def _finish_touching(self) -> None:
        if self._touching:
            self._touching.join()


@lean_kernel
def _put(arena: Arena, shelved: Records, slots: Slots, states: Records, data: Bytes, first: int, limit: int) -> int:
    """Returns the first row whose state would pass `limit` in the pool, or the number of rows."""
    for row in range(first, len(slots)):
        slot, state = slots[row], states[row]
        if slot == ABSENT:
            continue
        size = state.size if state.size > 0 else 0
        if size != arena.size[slot]:
            room = (size + ALIGNMENT - 1) & -ALIGNMENT
            if arena.top[0] + room > limit:
                arena.wanted[0] = room
                return row
            arena.abandoned[0] += (arena.size[slot] + ALIGNMENT - 1) & -ALIGNMENT
            arena.start[slot], arena.size[slot] = arena.top[0], size
            arena.top[0] += room
        copy_bytes(block_of(arena, slot), data[state.start : state.start + size])
        shelved[slot] = state
    return len(slots)
