"""Workers and brokers that die or hang."""

import json
import signal
import time
from contextlib import ExitStack

import pytest

from tests.support.kafka import wait_until
from tests.support.processes import COMMIT_STEPS, Trap
from tests.support.scenario import PROTOCOLS, Scenario

both_protocols = pytest.mark.parametrize("protocol", PROTOCOLS)
LONG_TRANSACTIONS = "--kafka=transaction.timeout.ms=120000"


@pytest.mark.parametrize("step", COMMIT_STEPS)
def test_kill_at_each_step_of_a_commit(scenario, step):
    run = scenario()
    with run.load():
        victim = run.start(trap=Trap(step, signal.SIGKILL))
        assert victim.wait() == -signal.SIGKILL
        assert f"trapped at {step}" in victim.log
    run.feed(3000)
    run.catch_up()
    run.assert_matches()


def test_detections_behind_a_dead_workers_open_transaction_appear_when_it_times_out(scenario):
    run = scenario()
    run.feed(4000)
    victim = run.start("--kafka=transaction.timeout.ms=12000", trap=Trap("detections written", signal.SIGKILL))
    assert victim.wait() == -signal.SIGKILL
    run.catch_up()
    run.assert_matches()


@both_protocols
def test_two_workers_with_one_killed_midway_equal_the_backtest_command(scenario, protocol):
    run = scenario(protocol=protocol)
    run.feed(3000)
    with run.load():
        survivor, victim = run.start(), run.start()
        run.await_members(2)
        run.await_commits()
        victim.kill()
        restarted = run.start()
        restarted.await_log("ready at offset")
    run.finish(survivor, restarted)

    out = run.command(
        "backtest", "--brokers", run.kafka.bootstrap, "--input", run.input, "--time", "time", "--out", "-"
    )
    backtest = [json.loads(line) for line in out.succeed().splitlines() if line.startswith("{")]
    assert sorted(run.detections(), key=lambda each: each["id"]) == sorted(backtest, key=lambda each: each["id"])


@both_protocols
def test_frozen_worker_is_fenced_and_rejoins(scenario, protocol):
    run = scenario(protocol=protocol)
    run.feed(4000)
    sleeper = run.start(LONG_TRANSACTIONS, trap=Trap("before begin", signal.SIGSTOP))
    sleeper.await_log("trapped")
    successor = run.start()
    run.await_commits()

    sleeper.send(signal.SIGCONT)
    sleeper.await_log("taken away")
    run.await_members(2)
    run.feed(2000)
    run.finish(sleeper, successor)


def take_over_from_frozen(run, old):
    old.await_log("trapped")
    [old_member] = run.members()
    new = run.start()
    wait_until(lambda: list(run.members().values()) == [run.partitions] and old_member not in run.members())
    time.sleep(1.5)

    # The broker has accepted its offsets, so the old owner can still commit, though it has been replaced.
    old.send(signal.SIGCONT)
    run.feed(2000)
    run.await_commits(new)
    old.stop()
    run.finish(new)


@both_protocols
def test_restore_waits_for_the_old_owners_open_transaction(scenario, protocol):
    run = scenario(protocol=protocol)
    run.feed(4000)
    old = run.start(LONG_TRANSACTIONS, trap=Trap("offsets sent", signal.SIGSTOP))
    take_over_from_frozen(run, old)


def test_takeover_during_the_first_commit_after_offsets_were_set_by_hand(scenario):
    run = scenario(partitions=1)
    run.feed(4000)
    run.set_offset(0)
    # With this interval, its first commit is the one at the input's end.
    old = run.start(
        LONG_TRANSACTIONS, "--commit-interval=1h", "--until-caught-up", trap=Trap("offsets sent", signal.SIGSTOP)
    )
    take_over_from_frozen(run, old)


def test_restore_reads_past_a_transaction_that_holds_back_the_stable_offset(scenario):
    run = scenario(partitions=1)
    worker = run.start()
    worker.await_log("ready at offset")
    zombie = run.kafka.producer(transactional_id=f"{run.group}-zombie")
    zombie.init_transactions(60)
    zombie.begin_transaction()
    zombie.produce(run.changelog, b"never committed", b"kkey-0", 0)
    zombie.flush(60)
    run.feed(4000)
    run.await_commits()
    worker.stop()

    successor = run.start()
    run.await_members(1)
    time.sleep(1)
    assert "ready at offset" not in successor.log
    zombie.abort_transaction(60)
    run.feed(2000)
    run.finish(successor)


def test_worker_whose_transaction_timed_out_goes_on(scenario):
    run = scenario("--checkpoint-age=1h", partitions=2)
    run.feed(4000)
    worker = run.start("--kafka=session.timeout.ms=60000", trap=Trap("offsets sent", signal.SIGSTOP))
    worker.await_log("trapped")
    time.sleep(6)
    worker.send(signal.SIGCONT)
    worker.await_log("A transaction failed")
    run.finish(worker)


def test_instance_id_ends_the_predecessors_transaction_at_once(scenario):
    run = scenario("--kafka=group.instance.id=pod-0")
    run.feed(4000)
    run.start("--kafka=transaction.timeout.ms=900000", trap=Trap("offsets sent", signal.SIGKILL)).wait()
    run.catch_up()
    run.assert_matches()


def test_broker_is_killed_and_restarted(private_broker, tmp_path):
    with private_broker() as broker, ExitStack() as stack:
        runs = [stack.enter_context(Scenario(broker, tmp_path, protocol=protocol)) for protocol in PROTOCOLS]
        workers = [(run.start(), run.start()) for run in runs]
        with runs[0].load(500), runs[1].load(500):
            for run in runs:
                run.await_members(2)
                run.await_commits()
            broker.restart()
            for run in runs:
                run.await_commits()
        for run, pair in zip(runs, workers, strict=True):
            run.feed(3000)
            run.finish(*pair)
