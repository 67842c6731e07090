"""Inputs and changelogs in awkward states, from which a worker must go on."""

import json
from base64 import b64decode
from itertools import islice

from confluent_kafka import TopicPartition

from mmdew_worker.checkpoint.format import KEY_PREFIX, MANIFEST_KEY, open_manifest
from mmdew_worker.stream.dead_letters import MAX_VALUE_BYTES
from tests.support.kafka import wait_until
from tests.support.traffic import EPOCH_MS, traffic


def manifests(run):
    return [open_manifest(each.value()) for each in run.kafka.read(run.changelog) if each.key() == MANIFEST_KEY]


def test_restart_without_new_input_ends_and_writes_no_key(scenario):
    run = scenario()
    run.feed(4000)
    run.catch_up()
    keys_written = [each.key() for each in run.kafka.read(run.changelog) if each.key() != MANIFEST_KEY]
    # Like every changelog at rest, this one ends in a transaction's marker.
    assert run.catch_up().count("a replay of 0 offsets") == run.partitions
    assert [each.key() for each in run.kafka.read(run.changelog) if each.key() != MANIFEST_KEY] == keys_written
    run.assert_matches()


def test_restore_ends_on_a_changelog_that_is_empty_above_offset_zero(scenario):
    run = scenario(partitions=1)
    run.kafka.create_topic(run.changelog, 1, {"cleanup.policy": "compact"})
    producer = run.kafka.producer(transactional_id=f"{run.group}-earlier")
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(run.changelog, b"aborted", MANIFEST_KEY)
    producer.flush(60)
    producer.abort_transaction(60)
    run.feed(4000)
    run.catch_up()
    run.assert_matches()


def test_key_that_is_saved_expired_and_saved_again_survives_compaction(scenario):
    run = scenario("--expire-after=10m", partitions=1, keys=4)
    quickly = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "100"}
    run.kafka.create_topic(run.changelog, 1, {"cleanup.policy": "compact", **quickly})

    def visit():
        _, value = next(run.records)
        run.kafka.produce(run.input, [(b"visitor", value)])
        run.feed(100)

    def history():
        return [each.value() for each in run.kafka.read(run.changelog) if each.key() == KEY_PREFIX + b"visitor"]

    visit()
    run.catch_up()
    assert (0, b"visitor") in run.saved_state()
    run.feed(2000)
    run.catch_up()
    assert (0, b"visitor") not in run.saved_state()
    visit()
    run.catch_up()

    def compacted():
        run.catch_up()  # Its manifest closes the segment before it.
        return len(history()) == 1

    wait_until(compacted, 120)
    run.feed(200)
    run.catch_up()
    assert (0, b"visitor") in run.saved_state()
    run.assert_matches()


def test_aborted_input_is_unseen_and_catching_up_ends(scenario):
    run = scenario()
    producer, wild = run.kafka.producer(transactional_id=f"{run.group}-input"), traffic(seed=1)
    producer.init_transactions(60)
    for records, end in [(run.records, producer.commit_transaction), (wild, producer.abort_transaction)] * 4:
        producer.begin_transaction()
        for key, value in islice(records, 1000):
            producer.produce(run.input, value, key)
        producer.flush(60)
        end(60)
    wait_until(lambda: sum(run.ends()) >= 8000 + 8 * len([end for end in run.ends() if end]))

    run.catch_up()
    run.assert_matches()
    assert len(run.kafka.read(run.input)) == 4000
    assert run.offsets() == run.ends()


def test_each_bad_record_is_one_dead_letter_even_when_it_is_replayed(scenario):
    run = scenario("--checkpoint-age=1h", partitions=1, config={"max.message.bytes": str(2**24)})
    good = json.dumps({"time": EPOCH_MS, "a": 1, "b": 2}).encode()
    bad = [
        ("malformed", b"key-0", b"\xc1garbage"),
        ("tombstone", b"key-0", None),
        ("key", None, good),
        ("shape", b"key-0", b"[1, 2, 3]"),
        ("limit", b"key-0", b"[" * 100_000 + b"]" * 100_000),
        ("limit", b"key-0", b'{"a": "' + b"x" * 9_000_000 + b'"}'),
    ]
    producer = run.kafka.producer(message_max_bytes=2**24)
    before, after = list(islice(run.records, 2000)), list(islice(run.records, 2000))
    for key, value in [*before, *(each[1:] for each in bad), (b"", good), (b"0", good), *after]:
        producer.produce(run.input, value, key)
    assert producer.flush(60) == 0
    worker = run.start()
    run.await_commits()
    worker.kill()
    run.catch_up()

    run.assert_matches()
    assert {(0, b""), (0, b"0")} <= run.saved_state().keys()
    for offset, (letter, (cause, _, value)) in enumerate(zip(run.dead_letters(), bad, strict=True), len(before)):
        assert (letter["topic"], letter["partition"], letter["offset"], letter["cause"]) == (
            run.input,
            0,
            offset,
            cause,
        )
        assert (letter["value_base64"] and b64decode(letter["value_base64"])) == (value and value[:MAX_VALUE_BYTES])


def test_compacted_input_needs_no_replay(scenario):
    run = scenario("--checkpoint-age=1h", config={"cleanup.policy": "compact"})
    run.feed(4000)
    with run.load():
        worker = run.start()
        run.await_commits()
        worker.kill()
    assert any(each.key_count for each in manifests(run))
    assert all(each.replay_from == each.processed for each in manifests(run))
    run.catch_up()
    run.assert_matches()


def test_input_that_ages_out_behind_a_full_checkpoint_is_not_missed(scenario):
    run = scenario(partitions=1)
    run.feed(3000)
    worker = run.start()
    run.await_commits()
    wait_until(lambda: manifests(run)[-1].replay_from == 3000, what="the idle partition to be saved")
    worker.kill()
    deleted = run.kafka.read(run.input)
    next(iter(run.kafka.admin.delete_records([TopicPartition(run.input, 0, 3000)]).values())).result()
    run.feed(2000)
    run.catch_up()
    run.assert_matches(deleted + run.kafka.read(run.input))
