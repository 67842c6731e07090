"""Where the checkpoint and the world disagree, a worker stops with the cause, and the way out that it names works."""

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from mmdew_worker.checkpoint.format import KEY_PREFIX, MANIFEST_KEY
from tests.support.broker import free_port
from tests.support.kafka import wait_until
from tests.support.traffic import traffic


@pytest.fixture
def used(scenario):
    """A group that has processed 3,000 records of one partition, and has stopped."""
    run = scenario(partitions=1)
    run.feed(3000)
    run.catch_up()
    return run


def done(answers):
    for answer in answers.values():
        answer.result(60)


def delete(run, topic):
    done(run.kafka.admin.delete_topics([topic]))
    wait_until(lambda: topic not in run.kafka.admin.list_topics(timeout=30).topics)


def assert_state_begins_at(run, offset):
    run.feed(500)
    run.catch_up()
    expected = run.expected([each for each in run.kafka.read(run.input) if each.offset() >= offset])
    assert run.saved_state() == expected.state


def test_nearly_all_records_bad(used):
    used.kafka.produce(used.input, [(b"key-0", b"<xml/>")] * 3000)
    refusal = used.refusal()
    assert "records are bad" in refusal and "--max-bad-ratio=1" in refusal
    used.catch_up("--max-bad-ratio=1")
    used.assert_matches()


@pytest.mark.parametrize("remedy", ["flag", "command"])
def test_corrupt_key(used, remedy):
    before = used.saved_state()
    value = bytearray([each.value() for each in used.kafka.read(used.changelog) if each.key() == b"kkey-3"][-1])
    value[len(value) // 2] ^= 1
    used.kafka.produce(used.changelog, [(KEY_PREFIX + b"key-3", bytes(value))])
    refusal = used.refusal()
    assert "'key-3' is damaged" in refusal and "--on-corrupt=reset" in refusal

    if remedy == "flag":
        used.catch_up("--on-corrupt=reset")
    else:
        used.state("reset", "key-3").succeed()
    used.catch_up()
    assert used.saved_state() == before | {(0, b"key-3"): (2999, -1, b"")}


def test_corrupt_manifest(used):
    used.kafka.produce(used.changelog, [(MANIFEST_KEY, b"garbage")])
    refusal = used.refusal()
    assert "damaged" in refusal
    used.obey(refusal)
    assert_state_begins_at(used, 3000)


def test_input_aged_out(used):
    used.feed(1000)
    done(used.kafka.admin.delete_records([TopicPartition(used.input, 0, 3800)]))
    assert used.refusal().endswith(
        f"{used.input}[0]: the checkpoint needs offset 3000, but the topic now starts at 3800. "
        "Run with --on-gap=skip to go on without those 800 records."
    )
    used.catch_up("--on-gap=skip")
    used.catch_up()
    assert used.offsets() == [4000]


@pytest.mark.parametrize("running", [False, True])
def test_topic_created_again(used, running):
    if running:
        worker = used.start()
        worker.await_log("ready at offset")
    delete(used, used.input)
    used.kafka.create_topic(used.input)
    used.records = traffic(seed=1)
    used.feed(4000)
    if running:
        worker.fail()
    refusal = used.refusal()
    assert "created again" in refusal
    used.obey(refusal)
    assert_state_begins_at(used, 0)


def test_partitions_added(used):
    worker = used.start()
    worker.await_log("ready at offset")
    done(used.kafka.admin.create_partitions([NewPartitions(used.input, 3)]))
    used.partitions = 3
    for refusal in (worker.fail(), used.refusal()):
        assert "from 1 to 3 partitions" in refusal and "--on-new-partitions=continue" in refusal
    used.catch_up("--on-new-partitions=continue")
    used.feed(3000)
    used.catch_up()
    used.assert_matches()


def test_offsets_moved(used):
    used.set_offset(1000)
    refusal = used.refusal()
    assert "moved to 1000" in refusal and "stands at 3000" in refusal
    used.set_offset(3000)
    used.catch_up()
    used.assert_matches()

    used.set_offset(1000)
    used.obey(refusal)
    assert_state_begins_at(used, 1000)


def test_offsets_expired(used):
    done(used.kafka.admin.delete_consumer_groups([used.group]))
    used.feed(2000)
    used.catch_up()
    used.assert_matches()


def test_new_group_starts_at_offsets_that_were_set_for_it(scenario):
    run = scenario(partitions=1)
    run.feed(1000)
    run.set_offset(600)
    assert_state_begins_at(run, 600)


def test_changelog_deleted(used):
    delete(used, used.changelog)
    refusal = used.refusal()
    assert "no manifest" in refusal
    used.obey(refusal)
    assert_state_begins_at(used, 3000)


def test_features_changed(used):
    used.flags += ["--features", "a"]
    refusal = used.refusal()
    assert "--features from unset to a" in refusal
    used.obey(refusal)
    assert_state_begins_at(used, 3000)


def test_changelog_that_deletes_by_age(scenario):
    run = scenario()
    run.kafka.create_topic(run.changelog, run.partitions, {"cleanup.policy": "compact,delete"})
    assert "cleanup.policy=compact" in run.refusal()


def test_state_too_large_for_the_changelog(scenario):
    run = scenario(partitions=1)
    run.kafka.create_topic(run.changelog, 1, {"cleanup.policy": "compact", "max.message.bytes": "500"})
    run.feed(3000)
    assert "max.message.bytes" in run.refusal()
    assert run.detections() == []


def test_missing_topic(scenario):
    run = scenario()
    assert f"The topic {run.input}x does not exist" in run.refusal("--input", f"{run.input}x")


def test_wrong_address(scenario):
    address = f"127.0.0.1:{free_port()}"
    assert f"Cannot connect to {address}" in scenario().refusal("--brokers", address)
