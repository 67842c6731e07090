"""Makes one pass over every series of a source, on several cores where that pays, behind a progress bar."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from mmdew_worker.backtest.source import Series, Source
from mmdew_worker.decode import Observations
from mmdew_worker.errors import MmdewError
from mmdew_worker.files.ahead import ahead
from mmdew_worker.files.order import OutOfOrder
from mmdew_worker.monitor.logs import setup_logging
from mmdew_worker.settings import Settings

T = TypeVar("T")
Work = Callable[[Series, Iterable[Observations]], T]

BAR_AFTER = 1.0  # seconds
_BAR_WIDTH = 24
_processes = multiprocessing.get_context("spawn")  # A fork would copy the locks of librdkafka's threads.


class _Gauge:
    """Shared between processes: each series' share read and rows so far, and whether to give up."""

    def __init__(self, series: int) -> None:
        self.shares, self.rows = _processes.RawArray("d", series), _processes.RawArray("q", series)
        self.stopped = _processes.RawValue("b")


_inherited: list[_Gauge] = []


def each_series(source: Source, work: Work[T], settings: Settings, show_bar: bool) -> list[T]:
    gauge = _Gauge(len(source.series))
    with _bar(gauge, [series.size for series in source.series], show_bar and sys.stderr.isatty()):
        if source.processes == 1:
            return [_run(work, series, at, gauge) for at, series in enumerate(source.series)]
        with ProcessPoolExecutor(source.processes, _processes, _start_process, (gauge, settings)) as pool:
            largest_first = sorted(enumerate(source.series), key=lambda pair: -pair[1].size)
            tasks = {at: pool.submit(_run, work, series, at, None) for at, series in largest_first}
            try:
                for task in as_completed(tasks.values()):
                    task.result()
            except BrokenProcessPool:
                raise MmdewError("A replay process was killed, perhaps for memory. Lower --max-state.") from None
            finally:
                gauge.stopped.value = True
                pool.shutdown(cancel_futures=True)
        return [tasks[at].result() for at in sorted(tasks)]


def _start_process(gauge: _Gauge, settings: Settings) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its children through the gauge.
    setup_logging(settings)
    _inherited.append(gauge)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's process would wait for ever for tasks from a parent that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(work: Work[T], series: Series, at: int, gauge: _Gauge | None) -> T:
    try:
        return work(series, _measured(series, at, gauge or _inherited[0]))
    except OutOfOrder:
        return work(series, _measured(series, at, gauge or _inherited[0]))


def _measured(series: Series, at: int, gauge: _Gauge) -> Iterator[Observations]:
    gauge.rows[at] = 0
    for batch in ahead(series.batches()):
        if gauge.stopped.value:
            raise MmdewError("The replay was stopped.")
        yield batch
        gauge.shares[at] = series.share_read
        gauge.rows[at] += len(batch)
    gauge.shares[at] = 1


@contextmanager
def _bar(gauge: _Gauge, sizes: list[int], show: bool) -> Iterator[None]:
    done = threading.Event()

    def draw() -> None:
        began = time.monotonic()
        if done.wait(BAR_AFTER):
            return
        while not done.is_set():
            share = float(np.dot(gauge.shares[:], sizes)) / max(sum(sizes), 1)
            began = began if share else time.monotonic()  # Starting up says nothing of the pace.
            _write(_bar_text(share, sum(gauge.rows), time.monotonic() - began))
            done.wait(0.2)
        _write("")

    thread = threading.Thread(target=draw, daemon=True)
    if show:
        thread.start()
    try:
        yield
    finally:
        done.set()
        if show:
            thread.join()


def _bar_text(share: float, rows: int, elapsed: float) -> str:
    left = f", {elapsed * (1 - share) / share:,.0f} s left" if share > 0.02 else ""
    return f"[{'#' * round(share * _BAR_WIDTH):<{_BAR_WIDTH}}] {share:4.0%}  {rows:,} observations{left}"


def _write(text: str) -> None:
    # The cursor goes back to the start, so that a line of the log overwrites the bar.
    print(f"\r{text}\x1b[K\r", end="", file=sys.stderr, flush=True)
