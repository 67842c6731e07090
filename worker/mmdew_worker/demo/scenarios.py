"""Generated payments and telemetry. Every key has a normal of its own, and a few change at a known observation."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from random import Random
from typing import Any, NamedTuple

Fields = dict[str, Any]

STEPS = 720
START = datetime(2025, 1, 1, tzinfo=UTC)
COUNTRIES = ("DE", "FR", "GB", "US")


class Change(NamedTuple):
    key: str
    start: int
    feature: str
    story: str
    value: Callable[[Fields, Random, int], Any]
    """The feature's new value, from the unchanged fields and the number of observations since the start."""


class Scenario(NamedTuple):
    name: str
    key_field: str
    keys: tuple[str, ...]
    interval: timedelta
    numeric: tuple[str, ...]
    categorical: tuple[str, ...]
    normal: Callable[[int, Random], Fields]
    changes: tuple[Change, ...]

    def steps(self, seed: int = 0, start: datetime = START) -> Iterator[list[Fields]]:
        """One record for every key, STEPS times over."""
        random = Random(seed)
        for step in range(STEPS):
            records = {}
            for number, key in enumerate(self.keys):
                time = start + self.interval * (step + number / len(self.keys))
                records[key] = {self.key_field: key, "time": f"{time:%Y-%m-%dT%H:%M:%SZ}"} | self.normal(number, random)
            for change in self.changes:
                if step >= change.start:
                    records[change.key][change.feature] = change.value(records[change.key], random, step - change.start)
            yield [{name: _rounded(value) for name, value in record.items()} for record in records.values()]


def _rounded(value: Any) -> Any:
    return round(value, 2) if isinstance(value, float) else value


def _payment(card: int, random: Random) -> Fields:
    return {
        "amount": (15 + card * 37 % 70) * random.lognormvariate(0, 0.4),
        "items": 1 + int(random.expovariate(0.5)),
        "country": COUNTRIES[card % len(COUNTRIES)] if random.random() < 0.95 else random.choice(COUNTRIES),
    }


def _reading(host: int, random: Random) -> Fields:
    load = random.gauss(0, 1)
    return {
        "requests": (200 + 25 * host) * (1 + 0.1 * load),
        "cpu": 30 + host + 5 * load + random.gauss(0, 1),
        "latency": random.gauss(110 + 2 * host, 4),
        "memory": random.gauss(500 + 20 * host, 8),
    }


PAYMENTS = Scenario(
    name="payments",
    key_field="card",
    keys=tuple(f"card-{number:02}" for number in range(60)),
    interval=timedelta(hours=6),
    numeric=("amount", "items"),
    categorical=("country",),
    normal=_payment,
    changes=(
        Change("card-07", 300, "amount", "stolen, five times the sums", lambda x, _, __: 5 * x["amount"]),
        Change("card-23", 420, "amount", "tested with tiny payments", lambda _, random, __: random.uniform(0.5, 2)),
        Change("card-41", 540, "country", "same habits, another country", lambda _, __, ___: "NZ"),
    ),
)

TELEMETRY = Scenario(
    name="telemetry",
    key_field="host",
    keys=tuple(f"host-{number:02}" for number in range(20)),
    interval=timedelta(minutes=1),
    numeric=("requests", "cpu", "latency", "memory"),
    categorical=(),
    normal=_reading,
    changes=(
        Change("host-03", 360, "latency", "same mean, more jitter", lambda x, r, _: r.gauss(x["latency"], 25)),
        Change("host-11", 390, "memory", "a slow leak", lambda x, _, since: x["memory"] + 0.25 * since),
        Change("host-16", 480, "cpu", "a stuck thread", lambda x, _, __: x["cpu"] + 20),
    ),
)

SCENARIOS = {scenario.name: scenario for scenario in (PAYMENTS, TELEMETRY)}
