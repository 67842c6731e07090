"""Reads a partition's changelog back into a shard."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from mmdew_worker.checkpoint.format import (
    KEY_PREFIX,
    MANIFEST_KEY,
    Damaged,
    Manifest,
    NewerFormat,
    open_key_state,
    open_manifest,
)
from mmdew_worker.checkpoint.shelf import Shelf
from mmdew_worker.decode import Packed
from mmdew_worker.detect import Shard
from mmdew_worker.detect.marks import NO_TIME

SLICE = 20_000
"""The keys loaded between two chances for the caller to poll."""


class Changelog:
    """What compaction would leave of the records that were added."""

    def __init__(self) -> None:
        self._manifest: bytes | None = None
        self._shelf = Shelf()
        self._unreadable: dict[bytes, Damaged | NewerFormat] = {}

    def expect(self, size: int) -> None:
        """A guess at the bytes of all states, which spares `add` its copying."""
        self._shelf.expect(size)

    def add(self, records: Iterable[tuple[bytes | None, bytes | memoryview | None]]) -> None:
        for name, value in records:
            if name == MANIFEST_KEY:
                self._manifest = None if value is None else bytes(value)
            elif name and name.startswith(KEY_PREFIX):
                key = name[len(KEY_PREFIX) :]
                self._unreadable.pop(key, None)
                if value is None:
                    self._shelf.remove(key)
                    continue
                try:
                    state = open_key_state(name, value)
                    self._shelf.put(key, state.detector, state.offset, state.time)
                except (Damaged, NewerFormat) as error:
                    self._shelf.put(key, memoryview(b""), -1, NO_TIME)
                    # A fresh one, since the traceback would keep the record alive.
                    self._unreadable[key] = type(error)(*error.args)

    def manifest(self) -> Manifest | None:
        """Raises Damaged or NewerFormat."""
        return None if self._manifest is None else open_manifest(self._manifest)

    def saved_keys(self) -> list[bytes]:
        return list(self._shelf.entries)

    def load(self, shard: Shard, keys: Iterable[bytes], processed: int) -> Iterator[dict[bytes, str]]:
        """Move keys into an empty shard, a slice at a time. Yields each slice's damaged keys, with the causes.

        A damaged key is left without history, as of `processed`. Raises NewerFormat.
        """
        for error in self._unreadable.values():
            if isinstance(error, NewerFormat):
                raise error
        self._shelf.finish()
        remaining = iter(keys)
        while chosen := list(islice(remaining, SLICE)):
            entries = chain.from_iterable(map(self._shelf.entries.pop, chosen))
            starts, sizes, offsets, times = np.fromiter(entries, np.int64, 4 * len(chosen)).reshape(-1, 4).T
            empty = np.flatnonzero(sizes == 0).tolist()
            causes = {at: str(self._unreadable[chosen[at]]) for at in empty if chosen[at] in self._unreadable}
            for at in np.flatnonzero((offsets < -1) | (offsets >= processed)).tolist():
                causes[at], sizes[at] = f"it stands at offset {offsets[at]}, and the partition at {processed}", 0
            slots = shard.admit(Packed.of(chosen))
            causes |= {error.position: str(error) for error in shard.bank.adopt(slots, self._shelf.pool, starts, sizes)}
            offsets[list(causes)], times[list(causes)] = processed - 1, NO_TIME
            shard.marks["offset"][slots], shard.marks["time"][slots], shard.marks["stored"][slots] = (
                offsets,
                times,
                True,
            )
            yield {chosen[at]: cause for at, cause in causes.items()}
