import csv
import json
import random
from datetime import UTC, datetime, timedelta

import msgpack

from tests.support.payments import mmdew


def rows():
    chance, start = random.Random(0), datetime(2024, 1, 1, tzinfo=UTC)
    for number in range(1600):
        late = number > 1000
        yield {
            "card": number % 2,
            "at": (start + timedelta(milliseconds=1500 * number)).isoformat(),
            "fee": None if number % 7 == 0 else round(chance.gauss(0, 1), 3),
            "amount": chance.gauss(10 * late, 1),
            "online": chance.random() < 0.5,
            "country": chance.choice(["Österreich", "DE"] if late else ["FR", "DE"]),
            "note": "no number",
        }


def test_a_topic_in_mixed_formats_and_field_orders_gives_the_detections_of_a_csv_file(kafka, tmp_path):
    table, topic, chance = list(rows()), kafka.topic(), random.Random(1)
    with (path := tmp_path / "rows.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, table[0])
        writer.writeheader()
        writer.writerows(table)
    shuffled = [dict(chance.sample(list(row.items()), len(row))) for row in table]
    kafka.produce(topic, [(None, chance.choice([json.dumps, msgpack.packb])(row)) for row in shuffled])

    def detections(*source):
        found = mmdew("backtest", *source, "--key=card", "--time=at", "--categorical=country", "--out", "-").detections
        return [{name: each[name] for name in each.keys() - {"id", "topic"}} for each in found]

    from_file = detections(path)
    assert {each["key"] for each in from_file} == {"0", "1"}
    assert detections("--brokers", kafka.bootstrap, "--input", topic) == from_file
