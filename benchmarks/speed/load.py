"""Sends batches that were encoded beforehand, straight down a socket.

A Python producer needs more CPU for a record than the worker does, so on a small machine it would measure itself.
"""

import socket
import struct
import time
from collections.abc import Iterable
from itertools import cycle
from zlib import crc32

import numba
import numpy as np

from benchmarks.speed.cluster import Cluster

BATCH_RECORDS = 500
_PRODUCE, _VERSION, _NO_ANSWER = 0, 7, 0


class Load:
    """Goes round and round the records. All bear the time at which it was made."""

    def __init__(self, cluster: Cluster, topic: str, records: Iterable[tuple[bytes, bytes]]) -> None:
        metadata = cluster.kafka.admin.list_topics(topic, timeout=30)
        leaders = [metadata.brokers[each.leader] for _, each in sorted(metadata.topics[topic].partitions.items())]
        self._sockets = [socket.create_connection((leader.host, leader.port)) for leader in leaders]
        requests, filling = [], [[] for _ in leaders]
        for record in records:
            filling[partition := crc32(record[0]) % len(leaders)].append(record)
            if len(filling[partition]) == BATCH_RECORDS:
                requests.append((partition, _request(topic, partition, _batch(filling[partition]))))
                filling[partition] = []
        self._requests = cycle(requests)

    def send_batch(self) -> None:
        partition, request = next(self._requests)
        self._sockets[partition].sendall(request)

    def close(self) -> None:
        for each in self._sockets:
            each.close()


def _request(topic: str, partition: int, batch: bytes) -> bytes:
    # No client id and no transactional id; one topic, with one partition.
    head = struct.pack(">hhihhhiih", _PRODUCE, _VERSION, 0, -1, -1, _NO_ANSWER, 30_000, 1, len(topic))
    body = head + topic.encode() + struct.pack(">iii", 1, partition, len(batch)) + batch
    return struct.pack(">i", len(body)) + body


def _batch(records: list[tuple[bytes, bytes]]) -> bytes:
    """Kafka's record batch of magic 2, with no compression, producer id or headers."""
    now = int(time.time() * 1000)
    parts = [struct.pack(">hiqqqhii", 0, len(records) - 1, now, now, -1, -1, -1, len(records))]
    for number, (key, value) in enumerate(records):
        record = b"\0\0%b%b%b%b%b\0" % (_varint(number), _varint(len(key)), key, _varint(len(value)), value)
        parts += [_varint(len(record)), record]
    checked = b"".join(parts)
    return struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, _crc32c(np.frombuffer(checked, np.uint8))) + checked


def _varint(number: int) -> bytes:
    """For numbers from 0 to 8,191."""
    return bytes([2 * number] if number < 64 else [2 * number & 127 | 128, number >> 6])


@numba.njit
def _crc32c(data: np.ndarray) -> int:
    steps = np.arange(256)
    for _ in range(8):
        steps = steps >> 1 ^ (steps & 1) * 0x82F63B78
    crc = 0xFFFFFFFF
    for byte in data:
        crc = steps[(crc ^ byte) & 0xFF] ^ crc >> 8
    return crc ^ 0xFFFFFFFF
