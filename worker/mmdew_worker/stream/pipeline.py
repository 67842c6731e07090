"""Runs the detectors in threads of their own. Their kernels release the GIL, so the next batch is decoded meanwhile."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from typing import NamedTuple

THREADS = 2
"""Wide or batched records cost the detectors more than all else, so one thread would leave a core idle."""
DEPTH = 4


class _Job(NamedTuple):
    branch: "Pipeline"
    thread: ThreadPoolExecutor
    outcome: Future[None]


class Pipeline:
    """Its jobs run one at a time, in order. Whatever they touch is theirs until `drain` returns."""

    def __init__(self) -> None:
        self._threads = [ThreadPoolExecutor(1, "mmdew-detect") for _ in range(THREADS)]
        self._jobs: deque[_Job] = deque()

    def branch(self) -> "Pipeline":
        """One with the same threads and the same `drain`, whose jobs may run beside this one's."""
        return copy(self)

    def submit(self, job: Callable[[], None]) -> None:
        unfinished = [each for each in self._jobs if not each.outcome.done()]
        busy = [each.thread for each in unfinished]
        thread = next((each.thread for each in unfinished if each.branch is self), min(self._threads, key=busy.count))
        self._jobs.append(_Job(self, thread, thread.submit(job)))
        self.drain(leaving=DEPTH)

    def drain(self, leaving: int = 0) -> None:
        """Raises what a job has raised."""
        while len(self._jobs) > leaving:
            self._jobs.popleft().outcome.result()

    def close(self) -> None:
        for thread in self._threads:
            thread.shutdown(cancel_futures=True)
