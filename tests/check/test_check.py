"""`mmdew check` on a real broker. tests/cluster/test_acls.py covers the permissions."""

import json
import subprocess
import sys

import pytest

from mmdew_worker.stream.topics import changelog_topic
from tests.support.kafka import unique


@pytest.fixture
def check(kafka):
    def run(*arguments):
        command = [sys.executable, "-m", "mmdew_worker", "check", "--brokers", kafka.bootstrap, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert "Traceback" not in done.stderr
        return done.returncode, done.stdout

    return run


def payment(number):
    record = {"card": f"c{number % 5}", "at": 1_735_689_600 + number, "amount": number, "country": "DF"[number % 2]}
    return json.dumps(record | {"order_id": 7 * number} | ({"tip": 1} if number % 10 else {}))


def test_it_shows_what_would_be_used_and_changes_nothing(kafka, check):
    topic, group = kafka.topic(partitions=3), unique("group")
    kafka.produce(topic, [("one", payment(number)) for number in range(101)] + [("one", b"{oops")])
    status, text = check(
        *("--input", topic, "--group", group, "--output", f"{group}-out"),
        *("--key", "card", "--time", "at", "--categorical", "country"),
    )
    assert status == 0
    lines = [" ".join(line.split()) for line in text.splitlines()]
    for expected in [
        f"ok input {topic}: 3 partitions, readable",
        f"ok output {group}-out: does not exist yet, and a worker may create it",
        f"ok sample of {topic}: the first 102 records, with 1 dead letter",
        "key the field card: 5 distinct, such as 'c0'",
        "time the field at: 2025-01-01T00:00:00 to 2025-01-01T00:01:40 UTC",
        "feature amount 0 to 100, median 50",
        "feature country a category with 2 values",
        "feature tip 1 to 1, median 1, missing in 11",
    ]:
        assert expected in lines
    assert "'order_id' looks like an id" in text
    assert "1 for malformed" in text
    assert [name for name in kafka.admin.list_topics().topics if group in name] == []
    assert group not in [each.group_id for each in kafka.admin.list_consumer_groups().result().valid]


def test_key_field_that_the_topic_is_not_partitioned_by_is_pointed_out(kafka, check):
    topic = kafka.topic(partitions=2)
    kafka.produce(topic, [{"value": payment(number), "partition": number % 2} for number in range(50)])
    status, text = check("--input", topic, "--key", "card", "--features", "amount")
    assert status == 0
    assert "5 of 5 keys are in several partitions" in text


def test_every_failure_is_reported_in_one_run(kafka, check):
    good, garbage, empty, group = kafka.topic(), kafka.topic(), kafka.topic(), unique("group")
    kafka.produce(good, [("k", payment(number)) for number in range(20)])
    kafka.produce(garbage, [("k", b"\x1b[2J{")] * 20)
    kafka.create_topic(changelog_topic(group, good), config={"cleanup.policy": "delete"})
    inputs = ",".join([good, garbage, empty, "absent"])
    status, text = check("--input", inputs, "--group", group, "--features", "amount,tpi")
    failures = [line for line in text.splitlines() if line.startswith("FAIL")]
    causes = ["absent does not exist", "cleanup.policy is delete", "no field 'tpi'", "20 of 20 are of no use"]
    assert status == 1
    assert all(cause in failure for cause, failure in zip(causes, failures, strict=True)), text
    assert f"sample of {empty}: empty" in text
    assert "\x1b" not in text
