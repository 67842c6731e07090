"""Partitions that move between living workers."""

import time
from itertools import islice

import pytest

from tests.support.processes import Trap
from tests.support.scenario import PROTOCOLS

pytestmark = pytest.mark.parametrize("protocol", PROTOCOLS)


def test_scaling_from_one_to_three_and_back_under_load(scenario, protocol):
    run = scenario(protocol=protocol)
    run.feed(3000)
    with run.load():
        first = run.start()
        run.await_commits()
        others = [run.start(), run.start()]
        run.await_members(3)
        run.await_commits()
        for worker in others:
            worker.stop()
        run.await_members(1)
        run.await_commits()
    run.finish(first)
    # So some partition went from A to B and back to A.
    assert first.log.count("ready at offset") > run.partitions


def test_workers_that_start_cold_a_second_apart(scenario, protocol):
    run = scenario(protocol=protocol)
    run.feed(6000)
    workers = []
    with run.load():
        for _ in range(3):
            workers.append(run.start())
            time.sleep(1)
    run.finish(*workers)


def test_rebalance_in_the_middle_of_a_restore(scenario, protocol):
    run = scenario(protocol=protocol, keys=16)
    run.feed(6000)
    run.catch_up()
    slow = run.start(trap=Trap("restoring", 0))
    slow.await_log("trapped")
    other = run.start()
    slow.await_log("Handed over")
    other.await_log("ready at offset")
    slow.stop()
    run.feed(3000)
    run.finish(other)


def test_endless_restore_keeps_the_worker_in_its_group_and_its_other_partitions_going(scenario, protocol):
    run = scenario(protocol=protocol, partitions=2)

    def feed(partition, count):
        records = islice(run.records, count)
        run.kafka.produce(run.input, [{"key": key, "value": value, "partition": partition} for key, value in records])

    feed(0, 500)
    run.catch_up()
    worker = run.start("--kafka=max.poll.interval.ms=3000", trap=Trap("restoring", 0))
    worker.await_log("trapped")
    time.sleep(4)
    feed(1, 4000)
    run.await_commits()
    worker.stop()
    assert "taken away" not in worker.log
    run.assert_matches()


def test_idle_partition_is_revoked_while_another_has_pending_work(scenario, protocol):
    # Whichever of the two moves, it is the idle one in one of the rounds.
    for busy in (0, 1):
        run = scenario(protocol=protocol, partitions=2)
        run.feed(1000)
        run.catch_up()
        first = run.start("--commit-interval=1h")
        first.await_log("ready at offset", 2)
        records = islice(run.records, 4000)
        run.kafka.produce(run.input, [{"key": key, "value": value, "partition": busy} for key, value in records])
        second = run.start()
        run.await_members(2)
        first.stop()
        run.finish(second)


def test_range_assignor(scenario, protocol):
    assignor = "partition.assignment.strategy=range" if protocol == "classic" else "group.remote.assignor=range"
    run = scenario(f"--kafka={assignor}", protocol=protocol)
    run.feed(3000)
    with run.load():
        first = run.start()
        run.await_commits()
        second = run.start()
        run.await_members(2)
        run.await_commits()
    run.finish(first, second)
