"""Decodes a whole batch straight into arrays, with no Python work for a record of the usual kinds."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from mmdew_worker.decode.batch import Layout, Packed, Strings
from mmdew_worker.decode.cells import CATEGORY, DIGITS, IGNORED, KEY, LABEL, NUMBER, TIME, Rows
from mmdew_worker.decode.layout import position_names
from mmdew_worker.decode.limits import MAX_DEPTH, MAX_KEY_BYTES, MAX_NAME, MAX_RECORD_BYTES
from mmdew_worker.decode.walk import (
    AUTO,
    HASH_FACTOR,
    HASH_START,
    JSON,
    MSGPACK,
    Batch,
    Plan,
    Scratch,
    place_of,
    walk_arrays,
    walk_objects,
)
from mmdew_worker.settings import Settings


class Table(NamedTuple):
    """Decoded rows, each with the index of its record in the batch."""

    records: NDArray[np.int64]
    keys: Packed
    values: NDArray[np.float64]
    times: NDArray[np.int64]
    labels: NDArray[np.float64]


class Scanner:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._settings, self._width = settings, len(layout.names)
        categorical = set(layout.categorical)
        uses = [(name, CATEGORY if i in categorical else NUMBER, i) for i, name in enumerate(layout.names)]
        others = ((settings.key, KEY), (settings.time, TIME), (settings.labels, LABEL))
        uses += [(name, role, 0) for name, role in others if name]
        roles = {name: (role, column) for name, role, column in uses}
        # The walk gives a field one role, and does not measure names.
        self._applies = len(roles) == len(uses) and max(map(len, roles)) <= MAX_NAME
        if layout.array_length:
            positions = position_names(settings, layout.array_length)
            self._applies &= roles.keys() <= set(positions)
            fields = np.array([(0, *roles.get(name, (IGNORED, 0))) for name in positions], np.int64)
        else:
            fields = _hash_table(roles)
        format = {"auto": AUTO, "json": JSON, "msgpack": MSGPACK}[settings.format]
        self._plan = Plan(fields, layout.array_length, format, bool(settings.key) + bool(settings.time))

    def scan(self, values: Strings, keys: Strings, times: NDArray[np.int64]) -> tuple[Table, list[int]]:
        """The rows of the records that it is sure of, and the indices of the others."""
        texts, lengths, _ = _measure(values, MAX_RECORD_BYTES)
        ends = np.cumsum(lengths + 1) - 1
        # A record that must go the plain way is shown to the walk as empty.
        starts = ends - lengths if self._applies else ends
        if not self._settings.key:
            key_texts, key_lengths, keyless = _measure(keys, MAX_KEY_BYTES)
            starts[keyless] = ends[keyless]
        length = self._plan.array_length
        room = len(texts) + (int(lengths.sum()) // (length + 1) if length else 0)
        spare = bytes(DIGITS * (1 + room * bool(self._settings.key)))
        data = np.frombuffer(bytearray(1).join([*texts, spare]), np.uint8)
        records, row_times, key_starts, key_ends = np.empty((4, room), np.int64)
        rows = Rows(
            np.empty((room, self._width)),
            records,
            row_times,
            np.empty(room),
            key_starts,
            key_ends,
            len(data) - len(spare),
        )
        batch = Batch(data, starts, ends, np.zeros(len(texts), np.bool_))
        if length:
            count = walk_arrays(batch, self._plan, rows)
        else:
            scratch = Scratch(np.zeros(len(self._plan.fields), np.int64), np.empty((MAX_DEPTH, 4), np.int64))
            count = walk_objects(batch, self._plan, rows, scratch)
        records = records[:count]
        if self._settings.key:
            row_keys = Packed(data, key_starts[:count], key_ends[:count])
        else:
            row_keys = Packed.of(key_texts, key_lengths).take(records)
        row_times = row_times[:count] if self._settings.time else times[records]
        table = Table(records, row_keys, rows.values[:count], row_times, rows.labels[:count])
        return table, np.flatnonzero(~batch.sure).tolist()


def _measure(strings: Strings, most: int) -> tuple[Sequence[bytes], NDArray[np.int64], list[int]]:
    """The strings and their lengths, with those that are None or too long emptied; and the indices of those."""
    present = cast(Sequence[bytes], strings)
    with suppress(TypeError):
        lengths = np.fromiter(map(len, present), np.int64, len(strings))
        if lengths.max(initial=0) <= most:
            return present, lengths, []
    unfit = [index for index, string in enumerate(strings) if string is None or len(string) > most]
    emptied = list(present)
    for index in unfit:
        emptied[index] = b""
    return emptied, np.fromiter(map(len, emptied), np.int64, len(strings)), unfit


def _hash_table(roles: dict[str, tuple[int, int]]) -> NDArray[np.int64]:
    # The objects on the way to a field are listed too, so that the walk notices when one of them comes twice.
    parents = {name[:at]: (IGNORED, 0) for name in roles for at, letter in enumerate(name) if letter == "."}
    entries = parents | roles
    table = np.zeros((4 << len(entries).bit_length(), 3), np.int64)
    for name, (role, column) in entries.items():
        path = HASH_START
        for byte in name.encode(errors="surrogatepass"):
            path = ((path ^ byte) * HASH_FACTOR + 2**63) % 2**64 - 2**63
        table[place_of(table, path)] = path, role, column
    return table
