"""Prints a Markdown table of speed and memory, a row as soon as it is measured."""

import argparse
import os
import platform
import signal
import statistics
import sys
import time
import traceback
from contextlib import ExitStack, closing
from functools import cached_property
from importlib.metadata import version
from itertools import islice
from pathlib import Path

from benchmarks.speed.cluster import Cluster
from benchmarks.speed.live import warm_the_jit_cache
from benchmarks.speed.rows import ROWS, Measure, Row
from tests.support.broker import FAST_JVM, any_broker


class Run(ExitStack):
    """Takes each measure once, however many rows use it, and starts a broker only if one needs it."""

    def __init__(self, repeats: int) -> None:
        super().__init__()
        self.repeats = repeats
        self.notes: list[str] = []
        """What a reader of the table must know, printed under it."""
        self._figures: dict[Measure, list[float]] = {}

    @cached_property
    def cluster(self) -> Cluster:
        cluster = self.enter_context(closing(Cluster(self.enter_context(any_broker(jvm=FAST_JVM)))))
        warm_the_jit_cache(cluster)
        return cluster

    def figures(self, measure: Measure) -> list[float]:
        if measure not in self._figures:
            self._figures[measure] = list(islice(measure.figures(self), self.repeats))
        return self._figures[measure]

    def median(self, measure: Measure) -> float:
        return statistics.median(self.figures(measure))


def show(figure: float, unit: str) -> str:
    if unit in ("s", "%"):
        return f"{figure * 1000:,.0f} ms" if unit == "s" else f"{figure:.1%}"
    return f"{float(f'{figure:.3g}'):,.0f}{' ' * (unit != '/s')}{unit}"


def cells(run: Run, row: Row) -> list[str]:
    unit, figures = row.measure.unit, run.figures(row.measure)
    judged = figure = run.median(row.measure)
    spread = f"{min(figures) / figure - 1:+.0%} {max(figures) / figure - 1:+.0%}" if figure else ""
    baseline = ratio = ""
    if row.baseline:
        base = run.median(row.baseline)
        judged = base / figure if row.inverse else figure / base
        baseline, ratio = f"{row.baseline.title}: {show(base, unit)}", f"{judged:.2f}"
    measured = [row.measure.title, show(figure, unit), spread, baseline, ratio]
    if row.must is None or row.goal is None:
        return [*measured, "", "", ""]
    better = 1 if row.goal > row.must else -1
    verdict = "goal" if better * (judged - row.goal) >= 0 else "met" if better * (judged - row.must) >= 0 else "MISSED"
    targets = [f"{target:g}" if row.baseline else show(target, unit) for target in (row.must, row.goal)]
    return [*measured, targets[0], targets[1] if row.goal else "", verdict]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = models[0].partition(":")[2].strip() if models else platform.processor()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("confluent-kafka", "numba"))
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}, {libraries}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)}. Without any: all")
    parser.add_argument("--repeats", type=int, default=5, help="the runs that a median is taken of. Default: 5")
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the broker and workers are stopped too.
    began, failed = time.monotonic(), False
    print("| Row | Measure | Median | Range | Baseline | Ratio | Must reach | Goal | Result |\n" + "| --- " * 9 + "|")
    with Run(options.repeats) as run:
        for name in options.rows or ROWS:
            try:
                line = cells(run, ROWS[name])
            except Exception:
                # One broken row should not cost the others' minutes.
                traceback.print_exc()
                line = [ROWS[name].measure.title, *[""] * 6, "FAILED"]
            failed |= line[-1] in ("MISSED", "FAILED")
            print(f"| `{name}` | {' | '.join(line)} |", flush=True)
    print(f"\nMedians of {options.repeats} on {machine()}. The run took {time.monotonic() - began:.0f} s.")
    print(*run.notes, sep="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
