"""Fetches the partitions that it is told to, inputs and changelogs alike.

It belongs to no group, so no rebalance can come in the middle of a batch, and it needs neither pause nor seek.
"""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from itertools import filterfalse, groupby
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from mmdew_worker.checkpoint.loader import Changelog
from mmdew_worker.checkpoint.refusals import Survey
from mmdew_worker.cluster import explain, look_up
from mmdew_worker.settings import Settings
from mmdew_worker.stream.offsets import Place, reading_properties
from mmdew_worker.stream.topics import changelog_topic

log = logging.getLogger(__name__)

CHUNK_BYTES = 128 << 10
"""The messages of one read fit in the CPU's cache. A value counts a quarter, since it is read once only."""
MESSAGE_BYTES = 400
"""What a message takes beside its value."""
_TUNING = {
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": 100,
    "fetch.error.backoff.ms": 100,
    "max.partition.fetch.bytes": 4 * 2**20,
}
_FIXED = {
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
}
_HOPELESS = (
    KafkaError._FATAL,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
)


class Fetched(NamedTuple):
    place: Place
    messages: list[Message]
    end: int = 0
    """The offset at which the partition's end was last seen, if it was."""
    out_of_range: bool = False

    @property
    def nbytes(self) -> int:
        """About what the messages take."""
        return (
            len(self.messages) * (MESSAGE_BYTES + len(self.messages[len(self.messages) // 2])) if self.messages else 0
        )


class Reader:
    def __init__(self, settings: Settings) -> None:
        self._consumer = Consumer(_TUNING | reading_properties(settings) | _FIXED)
        self._places: set[Place] = set()
        self._known: set[str] = set()
        self._chunk = 100
        self.behind = False
        """Whether the last read was cut short by its size, and not by its timeout."""

    def look_up(self, topic: str) -> None:
        """It is quickest before any fetch, since the answer would have to wait behind that one's."""
        if topic not in self._known:
            self._known.add(topic)
            look_up(self._consumer, topic)

    def start(self, place: Place, offset: int) -> None:
        self.look_up(place[0])
        self._consumer.incremental_assign([TopicPartition(*place, offset)])
        self._places.add(place)

    def stop(self, place: Place) -> None:
        if place in self._places:
            self._consumer.incremental_unassign([TopicPartition(*place)])
            self._places.remove(place)

    def end(self, place: Place) -> int:
        """As of the last fetch."""
        watermarks = self._consumer.get_watermark_offsets(TopicPartition(*place), cached=True)
        return watermarks[1] if watermarks else 0

    def read(self, timeout: float) -> list[Fetched]:
        """At most one entry for each partition."""
        by_place: dict[Place, list[Message]] = {}
        chunk = self._consumer.consume(self._chunk, timeout)
        self.behind = len(chunk) == self._chunk
        if chunk:
            self._chunk = 1 + CHUNK_BYTES // (MESSAGE_BYTES + len(chunk[len(chunk) // 2]) // 4)
        for place, run in self._runs(chunk):
            if by_place.setdefault(place, run) is not run:
                by_place[place] += run
        fetched = [_sift(place, messages) for place, messages in by_place.items()]
        return [each for each in fetched if each.place in self._places]

    def close(self) -> None:
        self._consumer.close()

    def _runs(self, messages: list[Message]) -> Iterator[tuple[Place, list[Message]]]:
        """A fetch brings a partition's records together, so this runs no Python code for a record."""
        topics = {topic for topic, _ in self._places}
        by_topic = [(topics.pop(), messages)] if len(topics) == 1 else groupby(messages, Message.topic)
        for topic, same_topic in by_topic:
            for partition, run in groupby(same_topic, Message.partition):
                yield (str(topic), partition or 0), list(run)


def _sift(place: Place, messages: list[Message]) -> Fetched:
    """Events come mixed with the records."""
    events = list(filter(Message.error, messages))
    if not events:
        return Fetched(place, messages)
    end, out_of_range = 0, False
    for event in events:
        error = event.error()
        assert error
        if error.code() == KafkaError._PARTITION_EOF:
            end = event.offset() or 0
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            out_of_range = True
        elif error.code() in _HOPELESS:
            raise explain(error, f"read {place[0]}[{place[1]}]")
        else:
            log.warning("%s[%d]: %s", *place, error.str())
    return Fetched(place, list(filterfalse(Message.error, messages)), end, out_of_range)


class ChangelogRead:
    """Reads a partition's changelog up to the end that a survey found."""

    def __init__(self, reader: Reader, group: str, survey: Survey, most_bytes: int = 2**30) -> None:
        """`most_bytes` bounds the room that is set aside beforehand."""
        self.place = (changelog_topic(group, survey.topic), survey.partition)
        self.changelog, self._sized = Changelog(), False
        self.done = survey.changelog_start >= survey.changelog_end
        self._reader, self._survey, self._most_bytes = reader, survey, most_bytes
        if not self.done:
            reader.start(self.place, OFFSET_BEGINNING)

    def take(self, fetched: Fetched) -> None:
        end = self._survey.changelog_end
        wanted = fetched.messages[: bisect_left(fetched.messages, end, key=lambda message: message.offset() or 0)]
        if wanted and not self._sized:
            self._sized, left = True, end - (wanted[0].offset() or 0)
            self.changelog.expect(min(left * max(map(len, wanted)), self._most_bytes))
        self.changelog.add(zip(map(Message.key, wanted), map(Message.value, wanted), strict=True))
        # Markers and compaction leave gaps, so there may be no record just below the end.
        self.done = fetched.end >= end or len(wanted) < len(fetched.messages)
        if self.done or fetched.out_of_range:
            self._reader.stop(self.place)
        if fetched.out_of_range:
            self.changelog, self._sized, self.done = Changelog(), False, False
            self._reader.start(self.place, OFFSET_BEGINNING)
