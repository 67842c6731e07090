"""Reads a partition's changelog back into a shard."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from mmdew_core import StateError
from mmdew_worker.checkpoint.format import (
    KEY_PREFIX,
    MANIFEST_KEY,
    Damaged,
    KeyState,
    Manifest,
    open_key_state,
    open_manifest,
)
from mmdew_worker.decode import Packed
from mmdew_worker.detect import Shard
from mmdew_worker.detect.marks import NO_TIME

SLICE = 2000
"""The keys loaded between two chances for the caller to poll."""


class Changelog:
    """What compaction would leave of the records that were added."""

    def __init__(self) -> None:
        self._latest: dict[bytes | None, bytes | None] = {}

    def add(self, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        self._latest.update(records)

    def manifest(self) -> Manifest | None:
        """Raises Damaged or NewerFormat."""
        value = self._latest.get(MANIFEST_KEY)
        return None if value is None else open_manifest(value)

    def saved_keys(self) -> list[bytes]:
        live = [key for key, value in self._latest.items() if key and value is not None]
        return [key.removeprefix(KEY_PREFIX) for key in live if key.startswith(KEY_PREFIX)]

    def load(self, shard: Shard, keys: Iterable[bytes], processed: int) -> Iterator[dict[bytes, str]]:
        """Move keys into the shard, a slice at a time. Yields each slice's damaged keys, with the causes.

        A damaged key is left without history, as of `processed`. Raises NewerFormat.
        """
        remaining = iter(keys)
        shard.bank.reserve(sum(map(len, filter(None, self._latest.values()))))
        while chosen := list(islice(remaining, SLICE)):
            damaged: dict[bytes, str] = {}
            blank = KeyState(processed - 1, NO_TIME, memoryview(b""))
            states = [self._take(key, processed, damaged) or blank for key in chosen]
            slots = shard.admit(Packed.of(chosen))
            parts = [[position for position, state in enumerate(states) if state.detector]]
            while parts:
                part = parts.pop()
                try:
                    shard.bank.load(slots[part], [states[position].detector for position in part])
                except StateError as error:
                    damaged[chosen[part[error.position]]], states[part[error.position]] = str(error), blank
                    parts += [part[: error.position], part[error.position + 1 :]]
            shard.marks["offset"][slots] = np.array([state.offset for state in states])
            shard.marks["time"][slots] = np.array([state.time for state in states])
            shard.marks["stored"][slots] = True
            yield damaged

    def _take(self, key: bytes, processed: int, damaged: dict[bytes, str]) -> KeyState | None:
        """Removes the record, so that memory holds the state once."""
        try:
            state = open_key_state(KEY_PREFIX + key, self._latest.pop(KEY_PREFIX + key) or b"")
            if not -1 <= state.offset < processed:
                raise Damaged(f"it stands at offset {state.offset}, and the partition at {processed}")
        except Damaged as error:
            damaged[key] = str(error)
            return None
        return state
