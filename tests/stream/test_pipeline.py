"""The detectors' threads keep each partition's order."""

import random
import threading
import time
from contextlib import closing
from functools import partial

import pytest

from mmdew_worker.stream.pipeline import Pipeline


def test_the_jobs_of_a_branch_run_in_order_and_never_together():
    rng, steps, expected = random.Random(0), {owner: [] for owner in "abc"}, {owner: [] for owner in "abc"}

    def job(owner, number, seconds):
        steps[owner].append(number)
        time.sleep(seconds)
        steps[owner].append(number)

    with closing(Pipeline()) as pipeline:
        branches = {owner: pipeline.branch() for owner in steps}
        for number in range(300):
            owner = rng.choice(list(steps))
            expected[owner] += [number, number]
            branches[owner].submit(partial(job, owner, number, rng.choice([0, 0.002])))
        pipeline.drain()
    assert steps == expected


def test_two_branches_work_side_by_side():
    meeting = threading.Barrier(2, timeout=30)
    with closing(Pipeline()) as pipeline:
        pipeline.submit(meeting.wait)
        pipeline.branch().submit(meeting.wait)
        pipeline.drain()
    assert not meeting.broken


def test_a_jobs_failure_is_raised_by_drain():
    with closing(Pipeline()) as pipeline:
        pipeline.branch().submit(lambda: 1 / 0)
        pipeline.submit(lambda: None)
        with pytest.raises(ZeroDivisionError):
            pipeline.drain()
