"""Runs the detectors in a second thread. Their kernels release the GIL, so the next batch is decoded meanwhile."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

DEPTH = 4


class Pipeline:
    """Jobs run one at a time, in order. Whatever they touch is theirs until `drain` returns."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "mmdew-detect")
        self._jobs: deque[Future[None]] = deque()

    def submit(self, job: Callable[[], None]) -> None:
        self._jobs.append(self._thread.submit(job))
        self.drain(leaving=DEPTH)

    def drain(self, leaving: int = 0) -> None:
        """Raises what a job has raised."""
        while len(self._jobs) > leaving:
            self._jobs.popleft().result()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
