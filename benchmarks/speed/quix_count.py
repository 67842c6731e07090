"""The least that a stateful Quix Streams application can do: a count for each key, exactly once."""

import sys

from quixstreams import Application, State


def count(value: object, state: State) -> None:
    state.set("count", state.get("count", 0) + 1)


brokers, group, topic, state_folder = sys.argv[1:]
application = Application(
    broker_address=brokers,
    consumer_group=group,
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    # Ten times the worker's, which favours Quix Streams: it writes every touched key at each commit.
    commit_interval=1.0,
    state_dir=state_folder,
    consumer_extra_config={"fetch.queue.backoff.ms": 5},
)
application.dataframe(application.topic(topic, value_deserializer="json")).update(count, stateful=True)
application.run()
