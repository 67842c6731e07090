"""What the demo shows: each planted change as a small chart, with the worker's detection beside it."""

from collections.abc import Iterable
from typing import Any

from mmdew_worker.demo.scenarios import STEPS, Change, Fields, Scenario
from mmdew_worker.demo.screen import BARS, BOLD, DIM, GREEN, RED, YELLOW, Line

Detection = dict[str, Any]

CELLS = 24
CELL_STEPS = STEPS // CELLS
LEVEL, SHARE = "{level:.0f}±{spread:.0f}", "{level:.0%}"


class Board:
    def __init__(self, scenarios: Iterable[tuple[Scenario, list[list[Fields]]]]) -> None:
        self.step = 0
        self._scenarios = []
        self._changes: dict[str, Change] = {}
        self._charts: dict[str, str] = {}
        self._found: dict[str, Detection] = {}
        self._false_alarms: list[Detection] = []
        for scenario, steps in scenarios:
            self._scenarios.append(scenario)
            for change in scenario.changes:
                position = scenario.keys.index(change.key)
                self._changes[change.key] = change
                self._charts[change.key] = _chart([records[position][change.feature] for records in steps])

    def add(self, detection: Detection) -> None:
        """The first detection after a planted change finds it. Later ones are not shown: a leak goes on changing."""
        change = self._changes.get(detection["key"])
        if change and detection["index"] >= change.start:
            self._found.setdefault(change.key, detection)
        else:
            self._false_alarms.append(detection)

    def lines(self, finished: bool) -> list[Line]:
        lines: list[Line] = []
        for scenario in self._scenarios:
            features = ", ".join(scenario.numeric + scenario.categorical)
            lines.append([(scenario.name, BOLD), (f" · {len(scenario.keys)} {scenario.key_field}s · {features}", DIM)])
            for change in scenario.changes:
                lines += [self._planted(change), self._outcome(change, finished)]
            lines.append([])
        keys = sum(len(scenario.keys) for scenario in self._scenarios)
        alarms = len(self._false_alarms)
        lines.append(
            [
                (f"Found {len(self._found)} of {len(self._changes)} planted changes", BOLD),
                (f" in {self.step * keys:,} records, with ", 0),
                (f"{alarms} false alarm{'s' * (alarms != 1)}", RED if alarms else 0),
                (".", 0),
            ]
        )
        if finished:
            lines += [[(f"  {d['key']} at {d['index']}: {_evidence(d)}", RED)] for d in self._false_alarms[:5]]
        return lines

    def _planted(self, change: Change) -> Line:
        chart, first = self._charts[change.key][: self.step // CELL_STEPS].ljust(CELLS), change.start // CELL_STEPS
        story = f"  planted at {change.start}: {change.story}" if self.step > change.start else ""
        return [(f" {change.key:<8}", 0), (chart[:first], DIM), (chart[first:], YELLOW), (story, YELLOW)]

    def _outcome(self, change: Change, finished: bool) -> Line:
        label = (f" {change.feature:<8}", DIM)
        if not (detection := self._found.get(change.key)):
            return [label, (" " * CELLS + "  not found" * finished, RED)]
        mark = (" " * (detection["index"] // CELL_STEPS) + "▲").ljust(CELLS)
        return [label, (f"{mark}  found   at {detection['index']}: {_evidence(detection)}", GREEN)]


def _chart(values: list[Any]) -> str:
    shown = values[CELL_STEPS - 1 :: CELL_STEPS]
    if isinstance(shown[0], str):
        return "".join(value.lower() for value in shown[::2])
    low, high = min(shown), max(shown)
    return "".join(BARS[round((value - low) / (high - low) * (len(BARS) - 1))] for value in shown)


def _evidence(detection: Detection) -> str:
    """The most telling feature, in the worker's own figures."""
    if not detection["features"]:
        return "the distribution changed"
    feature = detection["features"][0]
    name, form = (f"{feature['name']} {feature['value']}", SHARE) if "value" in feature else (feature["name"], LEVEL)
    sides = (feature["before"], feature["after"])
    before, after = (form.format(**side) if _known(side, form) else "?" for side in sides)
    return f"{name} {before} → {after}"


def _known(summary: dict[str, float | None], form: str) -> bool:
    return all(figure is not None for name, figure in summary.items() if name in form)
