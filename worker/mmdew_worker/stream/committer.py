"""Commits in a thread of its own, so that the next records are processed while the broker answers."""

import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from mmdew_worker.monitor import Metrics
from mmdew_worker.settings import Settings
from mmdew_worker.stream.assignment import Assignment
from mmdew_worker.stream.offsets import Place
from mmdew_worker.stream.partition import Partition, Writes
from mmdew_worker.stream.writer import Outcome, Writer

COMMIT_BYTES = 32 * 2**20
"""The most state that a transaction takes of what could wait, so that it ends long before its timeout."""
MAX_ABORTS = 20
"""After this many in a row, what has piled up is dropped, and the partitions are restored."""


class _InFlight(NamedTuple):
    partitions: dict[Place, Partition]
    writes: dict[Place, Writes]
    outcome: Future[Outcome]
    began: float


class Committer:
    def __init__(self, settings: Settings, assignment: Assignment, metrics: Metrics) -> None:
        self._assignment, self._metrics = assignment, metrics
        self._budget = COMMIT_BYTES * max(1.0, settings.commit_interval)
        self._writer = Writer(settings)
        self._thread = ThreadPoolExecutor(1, "mmdew-commit")
        connecting = self._thread.submit(self._writer.commit, {}, None)
        self._in_flight: _InFlight | None = _InFlight({}, {}, connecting, time.monotonic())
        self._aborts = 0

    @property
    def busy_for(self) -> float:
        """How long the transaction in flight has taken, or 0."""
        return time.monotonic() - self._in_flight.began if self._in_flight else 0

    def begin(self, token: Any, places: Iterable[Place], *, hurry: bool = False) -> bool:
        """Start a transaction for those of the partitions that have something to write. Returns whether one is on."""
        if self._in_flight is None:
            loaded = self._assignment.partitions
            now, partitions = time.monotonic(), {place: loaded[place] for place in places if place in loaded}
            budget = self._budget / max(1, len(partitions))
            prepared = {place: each.prepare(now, budget, hurry=hurry) for place, each in partitions.items()}
            if writes := {place: each for place, each in prepared.items() if each}:
                self._in_flight = _InFlight(partitions, writes, self._thread.submit(self._commit, writes, token), now)
        return self._in_flight is not None

    def settle(self, timeout: float) -> bool:
        """Deal with the outcome of the transaction in flight. Returns whether none is in flight any more."""
        if self._in_flight is None:
            return True
        if not wait([self._in_flight.outcome], max(0, timeout)).done:
            return False
        (partitions, writes, answer, _), self._in_flight = self._in_flight, None
        outcome = answer.result()
        self._aborts = 0 if outcome is Outcome.COMMITTED else self._aborts + 1
        # A partition that was lost meanwhile, even one that has come back, has nothing to do with these writes.
        kept = [place for place in writes if self._assignment.partitions.get(place) is partitions[place]]
        if outcome is Outcome.COMMITTED:
            for place in kept:
                partitions[place].committed = writes[place].offset
        elif outcome is Outcome.ABORTED and self._aborts % MAX_ABORTS:
            for place in kept:
                partitions[place].put_back(writes[place])
        else:
            self._assignment.restore_again(kept)
        return True

    def close(self) -> None:
        self._writer.give_up.set()
        self._thread.shutdown()

    def _commit(self, partitions: dict[Place, Writes], token: Any) -> Outcome:
        metrics, began = self._metrics, time.monotonic()
        outcome = self._writer.commit(partitions, token)
        if outcome is not Outcome.COMMITTED:
            metrics.aborts.inc()
            return outcome
        metrics.commit_seconds.observe(time.monotonic() - began)
        for (topic, _), writes in partitions.items():
            metrics.detections.labels(topic).inc(len(writes.detections))
            metrics.changelog_bytes.inc(sum(len(key or b"") + len(value or b"") for key, value in writes.changelog))
            for cause, count in writes.causes.items():
                metrics.dead_letters.labels(topic, cause).inc(count)
        return outcome
