"""mmdew run on a real broker, when nothing goes wrong."""

import json
from itertools import islice
from pathlib import Path

import jsonschema
import msgpack
import numpy as np
from confluent_kafka.admin import ConfigResource, ResourceType

from mmdew_worker.checkpoint.format import MANIFEST_KEY, open_manifest
from mmdew_worker.stream.topics import changelog_topic
from tests.support.broker import free_port
from tests.support.endpoints import get, scrape
from tests.support.kafka import wait_until
from tests.support.traffic import traffic


def schema(name):
    return json.loads((Path(__file__).parents[2] / f"schemas/{name}.schema.json").read_text())


def total(port, name):
    return sum(sample.value for sample in scrape(port) if sample.name == name)


def test_topics_are_created_and_their_records_fit_the_schemas(scenario):
    run = scenario()
    run.feed(4000)
    run.kafka.produce(run.input, [(b"\xff", b"{"), (None, None)])
    run.catch_up()
    run.assert_matches()

    for name, records in (("detection", run.detections()), ("dead-letter", run.dead_letters())):
        assert records
        for record in records:
            jsonschema.validate(record, schema(name))
            assert record.keys() <= schema(name)["properties"].keys()
    assert all(each.key().decode() == json.loads(each.value())["key"] for each in run.kafka.read(run.output))
    resource = ConfigResource(ResourceType.TOPIC, run.changelog)
    assert run.kafka.admin.describe_configs([resource])[resource].result()["cleanup.policy"].value == "compact"


def test_sigterm_commits_saves_every_key_and_leaves_the_group(scenario):
    run = scenario("--commit-interval=1h")
    port = free_port()
    worker = run.start(f"--http=127.0.0.1:{port}")
    worker.await_log("ready at offset", run.partitions)
    run.feed(4000)
    wait_until(lambda: total(port, "mmdew_records_total") == 4000)
    assert run.detections() == []

    worker.stop()
    run.assert_matches()
    assert run.offsets() == run.ends()
    assert run.members() == {}
    latest = {each.partition(): each.value() for each in run.kafka.read(run.changelog) if each.key() == MANIFEST_KEY}
    assert all(manifest.replay_from == manifest.processed for manifest in map(open_manifest, latest.values()))


def test_several_inputs_keep_their_own_state_for_the_same_keys(scenario):
    run, other = scenario(), scenario(partitions=2)
    other.output, other.changelog = run.output, changelog_topic(run.group, other.input)
    run.feed(4000)
    packed = [(key, msgpack.packb(json.loads(value))) for key, value in islice(traffic(seed=1), 4000)]
    run.kafka.produce(other.input, packed)
    run.catch_up("--input", other.input)

    for each in (run, other):
        expected = each.expected(run.kafka.read(each.input))
        found = [record for record in run.detections() if record["topic"] == each.input]
        assert sorted(found, key=str) == sorted(expected.detections, key=str) != []
        assert each.saved_state() == expected.state


def test_two_workers_that_catch_up_together_both_end(scenario):
    run = scenario()
    run.feed(6000)
    for worker in [run.start("--until-caught-up"), run.start("--until-caught-up", "--commit-interval=1h")]:
        worker.succeed()
    assert run.offsets() == run.ends()
    run.catch_up()
    run.assert_matches()


def test_catching_up_with_an_empty_topic_ends(scenario):
    assert "ready at offset 0" in scenario().catch_up()


def test_output_must_not_be_the_input(scenario):
    run = scenario()
    assert "different topics" in run.start("--output", run.input).fail(2)


def test_metrics_count_what_was_committed(scenario):
    run, port = scenario("--expire-after=10m"), free_port()
    run.kafka.produce(run.input, [(b"leaver", next(traffic())[1]), (b"key-0", b"{")])
    run.feed(6000)
    run.start(f"--http=127.0.0.1:{port}").await_log("ready at offset", run.partitions)
    run.await_commits()
    expected = {
        "mmdew_records_total": 6002,
        "mmdew_observations_total": 6001,
        "mmdew_detections_total": len(run.expected(run.kafka.read(run.input)).detections),
        "mmdew_dead_letters_total": 1,
        "mmdew_dropped_keys_total": 1,
        "mmdew_keys": 8,
        "mmdew_lag_records": 0,
    }
    wait_until(lambda: {name: total(port, name) for name in expected} == expected, 20)
    assert total(port, "mmdew_changelog_bytes_total") > 0
    assert get(port, "/readyz")[0] == 200


def test_key_whose_state_is_larger_than_kafkas_default_limit_is_saved_and_restored(scenario):
    run = scenario("--method=exact", partitions=1)
    run.flags.remove("--time")
    run.flags.remove("time")
    rows = np.random.default_rng(0).normal(size=(160, 3000)).tolist()
    for half in (rows[:120], rows[120:]):
        run.kafka.produce(run.input, [(b"wide", msgpack.packb(row)) for row in half])
        run.catch_up()
    assert run.saved_state() == run.expected(run.kafka.read(run.input)).state
    assert len(run.saved_state()[0, b"wide"][2]) > 2**20
