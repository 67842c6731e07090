"""A result in words and tables, for the terminal and the report."""

import math
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mmdew_worker.backtest.output import feature_name, time_text
from mmdew_worker.backtest.result import Outcome, Result
from mmdew_worker.backtest.scores import Scores

SHOWN_DETECTIONS = 5
SHOWN_FEATURES = 12
MOST_LABEL_VALUES = 8


class Measure(NamedTuple):
    name: str
    meaning: str
    values: list[str]  # one for each setting


def extent(result: Result) -> str:
    """What was read."""
    words = f"{plural(result.observations, 'observation')} of {plural(len(result.rows), 'key')}"
    if result.timed and result.observations:
        words += f", {time_text(result.start, 'minutes')} to {time_text(result.end, 'minutes')} UTC"
    return words


def watched(result: Result) -> str:
    more = len(result.features) - SHOWN_FEATURES
    return ", ".join(result.features[:SHOWN_FEATURES]) + (f" and {more:,} more" if more > 0 else "")


def notes(result: Result) -> list[str]:
    young = f"{result.warming_up:,} of {plural(len(result.rows), 'key')} had too little history to test at the end."
    return result.remarks.lines() + [young] * bool(result.warming_up)


def measures(result: Result) -> list[Measure]:
    def measure(name: str, meaning: str, value: Callable[[Outcome], str]) -> Measure:
        return Measure(name, meaning, [value(outcome) for outcome in result.outcomes])

    table = [
        measure("detections", "", lambda outcome: f"{len(outcome.alarms):,}"),
        measure("keys with one", "", lambda outcome: f"{len(np.unique(outcome.alarms['key'])):,}"),
    ]
    if not result.labelled:
        daily = measure("detections a day", "", lambda outcome: figure(len(outcome.alarms) / (result.days or 1)))
        return table + [daily] * bool(result.days)
    scored = [_scored(outcome.scores, bool(result.days)) for outcome in result.outcomes if outcome.scores]
    table += [Measure(name, meaning, [each[name, meaning] for each in scored]) for name, meaning in scored[0]]
    return table + list(_by_label(result))


def _scored(scores: Scores, timed: bool) -> dict[tuple[str, str], str]:
    def share(value: float | None) -> str:
        return "-" if value is None else f"{value:.2f}"

    wait = "" if scores.median_delay_seconds is None else f" ({duration(scores.median_delay_seconds)})"
    daily = {("false alarms a day", "Over all keys"): figure(scores.false_alarms_a_day)}
    return {
        (
            "incidents caught",
            "Those with an alarm during them or soon after",
        ): f"{scores.caught:,} of {scores.incidents:,}",
        ("false alarms", "All but the first two alarms of each incident"): f"{scores.false_alarms:,}",
        **(daily if timed else {}),
        ("precision", "Caught incidents, as a share of those and the false alarms"): share(scores.precision),
        ("recall", "The share of incidents that were caught"): share(scores.recall),
        ("F1", "The harmonic mean of precision and recall"): share(scores.f1),
        ("median delay", "In observations of the key, from an incident's start"): figure(scores.median_delay) + wait,
        ("MTD", "Mean time to detection, in observations"): figure(scores.mtd),
        ("PCD", "Detections as a percentage of the labelled starts and ends"): figure(scores.pcd, "%"),
    }


def _by_label(result: Result) -> Iterator[Measure]:
    labels = np.unique(result.spans["label"])
    if result.from_file or not 1 < len(labels) <= MOST_LABEL_VALUES:
        return
    for label in labels:
        own = result.spans["label"] == label
        caught = (outcome.verdicts.caught[own].sum() for outcome in result.outcomes if outcome.verdicts)
        name = result.remarks.label_names.get(label, f"{label:g}")
        yield Measure(f"caught, label {name}", "", [f"{count:,} of {own.sum():,}" for count in caught])


def terminal_text(result: Result) -> str:
    lines = [f"{result.title}: {extent(result)}"]
    if result.observations:
        rows = [["", *(outcome.name for outcome in result.outcomes)]]
        lines += [f"Features: {watched(result)}", "", *aligned(rows + [[m.name, *m.values] for m in measures(result)])]
    outcome = result.outcomes[0]
    if len(outcome.alarms):
        largest = outcome.alarms[np.argsort(-outcome.alarms["size"], kind="stable")[:SHOWN_DETECTIONS]]
        lines += ["", "Largest changes" + (f" of {outcome.name}:" if len(result.outcomes) > 1 else ":")]
        lines += aligned([_brief(result.record(alarm)) for alarm in largest], str.ljust)
    return "\n".join(map(printable, lines))


def _brief(record: dict[str, Any]) -> list[str]:
    when = f"offset {record['offset']}" if record["timestamp"] is None else time_text(record["timestamp"])
    moved = ", ".join(
        f"{feature_name(feature)} {_side(feature, 'before')} -> {_side(feature, 'after')}"
        for feature in record["features"][:1]
    )
    key = printable(record["key"])
    return [when, key if len(key) <= 40 else key[:37] + "...", moved]


def _side(feature: dict[str, Any], side: str) -> str:
    level, spread = feature[side]["level"], feature[side]["spread"]
    if "value" in feature:
        return figure(level and 100 * level, "%")
    if level is None or not spread or abs(level) >= 1e13:
        return figure(level)
    return f"{level:,.{max(1 - math.floor(math.log10(spread)), 0)}f} (sd {figure(spread)})"


def aligned(rows: list[list[str]], align: Callable[[str, int], str] = str.rjust) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"  {row[0]:<{widths[0]}}   {'   '.join(map(align, row[1:], widths[1:]))}".rstrip() for row in rows]


def printable(text: str) -> str:
    """Control characters from the data are spelled out, so that they cannot drive the terminal."""
    return "".join(ascii(letter)[1:-1] if unicodedata.category(letter)[0] == "C" else letter for letter in text)


def figure(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    return (f"{value:,.0f}" if 100 <= abs(value) < 1e13 else f"{value:.3g}") + unit


def duration(seconds: float) -> str:
    size, unit = next(((s, u) for s, u in ((86_400, "d"), (3600, "h"), (60, "min")) if seconds >= 2 * s), (1, "s"))
    return figure(seconds / size, f" {unit}")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
