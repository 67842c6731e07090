"""`mmdew calibrate`: the setting that it prints must hold on data that it has not seen."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from mmdew_core import MMDEW, Bank
from mmdew_core.settings import Settings
from mmdew_worker.backtest import calibration
from tests.support.payments import mmdew

KEYS, ROWS_A_KEY, DAYS = 20, 3000, 30
OPTIONS = ("--key", "host", "--time", "time")


def quiet(seed, rows=ROWS_A_KEY):
    return np.random.default_rng(seed).normal(size=(rows, KEYS, 2))


def written(path, values):
    rows = np.arange(len(values) * KEYS)
    times = 1_700_000_000_000 + rows * DAYS * 86_400_000 // (KEYS * ROWS_A_KEY - 1)
    columns = {"host": rows % KEYS, "time": times, "a": values[..., 0].ravel(), "b": values[..., 1].ravel()}
    pyarrow.csv.write_csv(pa.table(columns), path)
    return path


def alarms(values, **settings):
    return sum(len(MMDEW(**settings).update_many(values[:, key])) for key in range(KEYS))


def test_the_arl_follows_from_the_budget_and_the_rate(tmp_path):
    run = mmdew("calibrate", written(tmp_path / "quiet.csv", quiet(0)), *OPTIONS, "--method", "adaptive")
    flag, arl = run.out.split()
    rows_a_day = KEYS * ROWS_A_KEY / DAYS
    assert flag == "--arl"
    assert rows_a_day <= float(arl) <= 5 * rows_a_day
    assert alarms(quiet(0), method="adaptive", arl=float(arl)) <= DAYS
    assert alarms(quiet(1), method="adaptive", arl=float(arl)) <= DAYS + 3 * DAYS**0.5
    assert "too short" not in run.err


@pytest.mark.parametrize(("method", "rows"), [("paper", ROWS_A_KEY), ("exact", 400)])
def test_the_simulated_threshold_is_the_statistics_quantile_on_fresh_data(tmp_path, monkeypatch, method, rows):
    monkeypatch.setattr(calibration, "SIMULATIONS", 5)
    file, allowed = written(tmp_path / "quiet.csv", quiet(0, rows)), 80
    run = mmdew("calibrate", file, *OPTIONS, "--method", method, "--budget", f"1/{KEYS * rows // allowed}")
    simulated = float(re.search(r"--threshold (\S+)", run.err)[1])
    fresh = Bank(Settings(method=method), 2).scores(np.tile(np.arange(KEYS), rows), quiet(1, rows).reshape(-1, 2))
    assert allowed / 3 <= np.sum(fresh > simulated) <= allowed * 3

    assert run.out.split()[:3] == ["--method", method, "--threshold"]
    assert alarms(quiet(0, rows), method=method, threshold=float(run.out.split()[3])) <= allowed


def test_data_that_is_too_short_is_called_so(tmp_path):
    file = written(tmp_path / "quiet.csv", quiet(0))
    run = mmdew("calibrate", file, *OPTIONS, "--method", "adaptive", "--budget", "1 per month")
    assert "too short to tell" in run.err
    assert "90 d" in run.err
    assert float(run.out.split()[1]) >= KEYS * ROWS_A_KEY
    young = mmdew("calibrate", file, *OPTIONS, "--to", 3 * KEYS)
    assert (young.status, young.out) == (1, "")
    assert "too short to tell" in young.err


def test_data_with_real_changes_gets_no_setting_until_a_quiet_stretch_is_chosen(tmp_path):
    values = quiet(0)
    values[2000:] += 50
    file = written(tmp_path / "changed.csv", values)
    options = (*OPTIONS, "--method", "adaptive", "--budget", "1/week")
    run = mmdew("calibrate", file, *options)
    assert (run.status, run.out) == (1, "")
    assert "--from and --to" in run.err
    assert mmdew("calibrate", file, *options, "--to", 2000 * KEYS).out.startswith("--arl ")


@pytest.mark.parametrize("budget", ["often", "0/day", "1/fortnight", "1/0"])
def test_a_budget_that_makes_no_sense_is_a_wrong_call(budget):
    run = mmdew("calibrate", "quiet.csv", "--budget", budget)
    assert run.status == 2
    assert "--budget needs" in run.err
