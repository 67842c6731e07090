"""The partitions that a worker owns: restores them side by side, and feeds them."""

import logging
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from confluent_kafka import KafkaException

from mmdew_worker.checkpoint.refusals import Survey
from mmdew_worker.decode import Collector, RegistryUnavailable
from mmdew_worker.monitor import Metrics
from mmdew_worker.settings import Settings
from mmdew_worker.stream.intake import Intake
from mmdew_worker.stream.offsets import Place
from mmdew_worker.stream.partition import Partition
from mmdew_worker.stream.pipeline import Pipeline
from mmdew_worker.stream.reader import MESSAGE_BYTES, ChangelogRead, Reader
from mmdew_worker.stream.topics import Identity, Topics, changelog_topic

log = logging.getLogger(__name__)

BATCH_BYTES = 12 << 20
"""Of messages. A batch then takes a small part of a commit interval, and still has several records for a key."""
GATHER_SECONDS = 0.025
"""While records flow, a batch waits no longer than this, so that little is left to do when a commit is due."""
RETRY_SECONDS = 0.1
PATIENCE_SECONDS = 10
WATCH_SECONDS = 5


class Assignment:
    def __init__(self, settings: Settings, topics: Topics, metrics: Metrics) -> None:
        self.partitions: dict[Place, Partition] = {}
        """Those that are loaded. They may still be replaying."""
        self.reader, self.pipeline = Reader(settings), Pipeline()
        self._settings, self._topics, self._metrics = settings, topics, metrics
        self._restores: dict[Place, Iterator[float]] = {}
        self._changelogs: dict[Place, ChangelogRead] = {}
        self._waiting: dict[Place, Intake] = {}
        self._busy = False
        self._lookups = ThreadPoolExecutor(4, "mmdew-lookup")
        self._watch: Future[dict[str, Identity | None]] | None = None
        self._next_watch = time.monotonic() + WATCH_SECONDS

    @property
    def restoring(self) -> int:
        return len(self._restores)

    def add(self, places: list[Place]) -> None:
        self._restores |= {place: self._restore(place) for place in places}

    def drop(self, places: list[Place]) -> None:
        for topic, number in places:
            changelog = (changelog_topic(str(self._settings.group), topic), number)
            self.reader.stop((topic, number))
            self.reader.stop(changelog)
            self._changelogs.pop(changelog, None)
            self._restores.pop((topic, number), None)
            self.partitions.pop((topic, number), None)
            self._metrics.forget_partition(topic, number)

    def restore_again(self, places: list[Place]) -> None:
        self.drop(places)
        self.add(places)

    def work(self, timeout: float) -> None:
        """Take each restore a step further, and process a batch, waiting at most `timeout` for it to fill."""
        self._watch_topics()
        for place, steps in list(self._restores.items()):
            if (pause := next(steps, None)) is None:
                del self._restores[place]
            else:
                timeout = min(timeout, pause)
        if not self._waiting:
            self._read(min(timeout, GATHER_SECONDS) if self._busy else timeout)
        self._busy = bool(self._waiting)
        try:
            for place, intake in list(self._waiting.items()):
                self._feed(place, intake)
                del self._waiting[place]
        except RegistryUnavailable:
            time.sleep(timeout)

    def read_ahead(self) -> None:
        """Under a backlog, take the next batch now, which gives the detectors time to finish the last one."""
        if self.reader.behind and not self._waiting:
            self._read(0)

    def close(self) -> None:
        self._lookups.shutdown(cancel_futures=True)
        self.pipeline.close()
        self.reader.close()

    def _read(self, timeout: float) -> None:
        """Until the batch is full, or the time is up and nothing more is at hand."""
        size, deadline = 0, time.monotonic() + timeout
        while size < BATCH_BYTES:
            for fetched in self.reader.read(max(0, deadline - time.monotonic())):
                size += fetched.nbytes + MESSAGE_BYTES
                if fetched.place in self._changelogs:
                    self._changelogs[fetched.place].take(fetched)
                    continue
                if fetched.place not in self._waiting:
                    collector = Collector(timed=not self._settings.time)
                    self._waiting[fetched.place] = Intake(self.partitions[fetched.place], collector)
                self._waiting[fetched.place].add(fetched)
            if not self.reader.behind:
                return

    def _feed(self, place: Place, intake: Intake) -> None:
        partition = intake.partition
        if self.partitions.get(place) is not partition:
            return
        if records := intake.records:
            observations = partition.consume(records)
            self._metrics.records.labels(partition.survey.topic).inc(len(records))
            self._metrics.observations.labels(partition.survey.topic).inc(observations)
        partition.reach(intake.end)
        if intake.out_of_range:
            # A restore tells whether the input has aged out or was made anew, and what to do about it.
            self.restore_again([place])

    def _restore(self, place: Place) -> Iterator[float]:
        """Yields how long the worker may wait before the next step."""
        began = time.monotonic()
        survey = yield from self._survey(place)
        self.reader.look_up(place[0])
        read = ChangelogRead(self.reader, str(self._settings.group), survey, self._settings.max_state)
        self._changelogs[read.place] = read
        complain = _complainer(place)
        while not read.done:
            complain("the changelog is long, or holds an open transaction")
            yield 0.01
        del self._changelogs[read.place]
        if survey.committed is not None and not survey.committed_by_worker:
            # The transaction that the read has waited for may have replaced an offset that was set by hand.
            later = yield from self._survey(place)
            survey = replace(survey, committed=None) if later.committed_by_worker else survey
        partition = Partition(self._settings, survey, self.pipeline)
        for _ in partition.restore(read.changelog):
            yield 0
        replayed = partition.processed - partition.position
        self.partitions[place] = partition
        self.reader.start(place, partition.position)
        while partition.replaying:
            yield 0.01
        seconds, keys = time.monotonic() - began, len(partition.shard.keys) if partition.shard else 0
        self._metrics.restore_seconds.observe(seconds)
        log.info(
            "%s: ready at offset %d with %d keys, after %.1f s and a replay of %d offsets.",
            *(survey, partition.processed, keys, seconds, replayed),
            extra={"topic": survey.topic, "partition": survey.partition},
        )

    def _survey(self, place: Place) -> Generator[float, None, Survey]:
        complain = _complainer(place)
        while True:
            answer = self._lookups.submit(self._topics.survey, *place)
            while not answer.done():
                yield 0.005
            try:
                return answer.result()
            except KafkaException as failure:
                complain(failure.args[0].str())
            retry_at = time.monotonic() + RETRY_SECONDS
            while time.monotonic() < retry_at:
                yield RETRY_SECONDS

    def _watch_topics(self) -> None:
        """A consumer can read on into a topic that was made anew, or has grown, without a word."""
        if self._watch and self._watch.done():
            with suppress(KafkaException):
                now = self._watch.result()
                surveys = {place: partition.survey for place, partition in self.partitions.items()}
                self.restore_again([p for p, s in surveys.items() if now[s.topic] != (s.topic_id, s.partition_count)])
            self._watch, self._next_watch = None, time.monotonic() + WATCH_SECONDS
        if self._watch is None and time.monotonic() > self._next_watch:
            self._watch = self._lookups.submit(lambda: {t: self._topics.identity(t) for t in self._settings.input})


def _complainer(place: Place) -> Callable[[str], None]:
    """Logs why a restore waits, once the wait is long, and then seldom."""
    last = time.monotonic()

    def complain(cause: str) -> None:
        nonlocal last
        if time.monotonic() > last + PATIENCE_SECONDS:
            last = time.monotonic()
            log.warning("%s[%d]: still restoring: %s.", *place, cause)

    return complain
