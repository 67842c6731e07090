"""Delay against measured run length on synthetic streams: the paper's section 5.1, and two shifts of the mean."""

import numpy as np

WIDTH, HISTORY, AFTER, RUNS, QUIET_RUNS, QUIET_LENGTH = 5, 512, 300, 30, 50, 2000
STRICTNESSES = (0, 0.15, 0.3, 0.45, 0.6)

CHANGES = {
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape),
    "Laplace": lambda rng, shape: rng.laplace(0, 3, shape),
    "mixture": lambda rng, shape: rng.normal(size=shape) * np.where(rng.random((shape[0], 1)) < 0.3, 1, 3),
    "mean +1": lambda rng, shape: rng.normal(1, 1, shape),
    "mean +0.3": lambda rng, shape: rng.normal(0.3, 1, shape),
}


def curve(detector):
    """For each strictness: the mean run length between false alarms, and each change's mean delay.

    With no false alarm, the run length is that of all quiet streams. A missed change counts as `AFTER`.
    """
    rng, runs = np.random.default_rng(0), max(round(RUNS * detector.effort), 4)
    quiet = list(rng.normal(size=(round(QUIET_RUNS * detector.effort), QUIET_LENGTH, WIDTH)))
    changed = [
        np.vstack([rng.normal(size=(HISTORY, WIDTH)), draw(rng, (AFTER, WIDTH))])
        for draw in CHANGES.values()
        for _ in range(runs)
    ]
    points = []
    for strictness in STRICTNESSES:
        alarms = detector.alarms(quiet + changed, strictness)
        false = sum(map(len, alarms[: len(quiet)]))
        delays = [next((at - HISTORY + 1 for at in raised if at >= HISTORY), AFTER) for raised in alarms[len(quiet) :]]
        points.append([len(quiet) * QUIET_LENGTH / max(false, 1), *np.reshape(delays, (-1, runs)).mean(1).tolist()])
        if not false:
            break
    return points


def at_run_length(points, run_length):
    """Delays read off the curve. A detector that is quieter even at its loosest gives its loosest point."""
    lengths, *delays = np.array(sorted(points)).T
    if lengths[-1] < run_length:
        return [np.nan] * len(delays)
    return [np.interp(np.log(run_length), np.log(lengths), delay) for delay in delays]
