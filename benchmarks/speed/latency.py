"""The time from a record to its detection, while the worker has other work."""

import json
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import count, cycle, islice

import numpy as np

from benchmarks.speed.cluster import Cluster
from benchmarks.speed.load import BATCH_RECORDS, Load
from benchmarks.speed.workload import JSON, PARTITIONS, send
from tests.support.kafka import wait_until

WINDOW_SECONDS = 5
CHANGES_A_SECOND = 100
_HISTORY = 500_000
"""Records before the clock starts, so that the keys are past their warm-up."""


def latency(cluster: Cluster, rate: float, notes: list[str]) -> Iterator[float]:
    """The 99th percentile of the seconds from `produce` to a read_committed reader, in successive windows."""
    topic, group = cluster.topic(PARTITIONS), cluster.new_group()
    output, producer = cluster.kafka.create_topic(f"{topic}-out"), cluster.producer(linger_ms=5)
    changes = _changing_keys()
    with (
        closing(Load(cluster, topic, JSON.generate())) as load,
        cluster.worker(topic, group) as worker,
        closing(cluster.consumer()) as reader,
    ):
        reader.assign(cluster.places(output))
        for _ in range(_HISTORY // BATCH_RECORDS):
            load.send_batch()
        send(producer, topic, next(changes))
        wait_until(lambda: worker.metric("mmdew_records_total") > _HISTORY, 120)
        while reader.consume(1000, 0.5):
            pass
        while began := time.perf_counter():
            delays, sent, changed, taken = [], 0, 0, worker.metric("mmdew_records_total")
            while (elapsed := time.perf_counter() - began) < WINDOW_SECONDS:
                while changed < elapsed * CHANGES_A_SECOND:
                    send(producer, topic, records := next(changes))
                    sent, changed = sent + len(records), changed + 1
                while sent < elapsed * rate:
                    load.send_batch()
                    sent += BATCH_RECORDS
                found = [json.loads(m.value()) for m in reader.consume(1000, 0.005) if m.key().startswith(b"changing")]
                delays += [time.time() - detection["timestamp"] / 1000 for detection in found]
            assert len(delays) >= 100, f"{len(delays)} detections are too few for a 99th percentile"
            if (reached := (worker.metric("mmdew_records_total") - taken) / elapsed) < 0.95 * rate:
                notes.append(f"In one run for latency, the worker took {reached:,.0f} of {rate:,.0f} records a second.")
            yield float(np.quantile(delays, 0.99))


def _changing_keys() -> Iterator[list[tuple[bytes, bytes]]]:
    """The records of short-lived keys that each change once."""
    quiet, shifted = cycle(JSON.payloads()), cycle(JSON.payloads(shift=5))
    for number in count():
        yield [(b"changing-%d" % number, value) for value in (*islice(quiet, 60), *islice(shifted, 15))]
