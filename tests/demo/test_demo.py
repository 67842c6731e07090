"""The demo on a real cluster, and its display. tests/deploy runs it on the in-process broker."""

import io
import re
import subprocess
import sys

import pytest

from mmdew_worker.demo.board import Board
from mmdew_worker.demo.scenarios import PAYMENTS, SCENARIOS, STEPS
from mmdew_worker.demo.screen import Screen


def test_demo_finds_each_planted_change_and_leaves_the_cluster_as_it_was(kafka):
    command = [sys.executable, "-m", "mmdew_worker", "demo", "--brokers", kafka.bootstrap]
    text = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=600).stdout
    for change in (change for scenario in SCENARIOS.values() for change in scenario.changes):
        found = re.search(rf"{change.key} .*planted at {change.start}: .*\n.*found +at (\d+): (\w+)", text)
        assert found, text
        assert (int(found[1]) >= change.start, found[2]) == (True, change.feature)
    assert "\x1b" not in text
    prefix = re.search(r"mmdew-demo-\w+", text)[0]
    assert [topic for topic in kafka.admin.list_topics().topics if prefix in topic] == []
    assert [group for group in kafka.admin.list_consumer_groups().result().valid if prefix in group.group_id] == []


def detection(key, index):
    sides = {"before": {"level": 10, "spread": 1}, "after": {"level": 50, "spread": None}}
    return {"key": key, "index": index, "features": [{"name": "amount", **sides}]}


@pytest.fixture
def board():
    board = Board([(PAYMENTS, list(PAYMENTS.steps()))])
    board.step = STEPS
    return board


def test_misses_and_false_alarms_are_shown_as_such(board):
    first, second, _ = PAYMENTS.changes
    board.add(detection(first.key, first.start))
    board.add(detection(first.key, first.start + 100))
    board.add(detection(second.key, second.start - 1))
    board.add(detection("card-00", 600))
    output = io.TextIOWrapper(io.BytesIO(), "ascii")
    Screen(output).finish(board.lines(finished=True))
    text = output.buffer.getvalue().decode()
    assert f"found   at {first.start}: amount 10+-1 -> ?" in text
    assert text.count("not found") == 2
    assert "Found 1 of 3 planted changes in 43,200 records, with 2 false alarms." in text


def test_redrawing_stays_within_a_small_terminal(board, monkeypatch):
    for name, value in {"COLUMNS": "40", "LINES": "6", "TERM": "xterm", "NO_COLOR": "1"}.items():
        monkeypatch.setenv(name, value)
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    screen = Screen(terminal)
    for _ in range(2):
        screen.sketch(board.lines(finished=False))
    first, second = terminal.getvalue().split("\x1b[5F")
    assert first == second
    assert max(map(len, re.sub(r"\x1b\[.", "", first).splitlines())) < 40
