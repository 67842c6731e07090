"""Classification data ordered by class, so that each new class is a change: the paper's section 5.2."""

import gzip

import numpy as np

from mmdew_core import MMDEW

PER_CLASS, ORDERS, RUN_LENGTH, PAUSE = 1000, 3, 5000, 500


def load(folder, name):
    """A data set's classes, scaled to [0, 1]: NAME.npz with `X` and `y`, or a folder NAME of MNIST's four files."""
    if (folder / name).is_dir():

        def read(kind, header):
            files = [folder / name / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k")]
            return np.hstack([np.frombuffer(gzip.decompress(f.read_bytes()), np.uint8, offset=header) for f in files])

        X, y = read("images-idx3", 16).reshape(-1, 784), read("labels-idx1", 8)
    else:
        X, y = (np.load(folder / f"{name}.npz")[part] for part in "Xy")
    X = X.astype(np.float32)
    X = (X - X.min(0)) / np.maximum(np.ptp(X, axis=0), 1e-9)
    return [X[y == label] for label in np.unique(y)]


def ordered(classes, rng, shuffle):
    """A stream with the classes in a random order, and its changes."""
    blocks = [rng.permutation(classes[at]) if shuffle else classes[at] for at in rng.permutation(len(classes))]
    return np.vstack(blocks), np.cumsum(list(map(len, blocks)))[:-1]


def score(alarms, changes, length, beta):
    """F1, the reported changes as a percentage of the real ones, and the mean delay of those that were caught."""
    ends = np.minimum(changes + beta * length / (len(changes) + 1), [*changes[1:], length])
    firsts = [next((at for at in alarms if start <= at < end), None) for start, end in zip(changes, ends, strict=True)]
    delays = [first - start + 1 for first, start in zip(firsts, changes, strict=True) if first is not None]
    f1 = 2 * len(delays) / (len(alarms) + len(changes))
    return f1, 100 * len(alarms) / len(changes), np.mean(delays) if delays else np.nan


def at_equal_rates(detector, folder, name):
    """The false alarms in one order of the classes, at the loosest setting that keeps them within the budget.

    Then that setting's F1 at β = 1 and 1/4, PCD and MTD on other orders.
    """
    rng = np.random.default_rng(0)
    classes = [rng.permutation(rows)[:PER_CLASS] for rows in load(folder, name)]
    trial, trial_changes = ordered(classes, rng, shuffle=True)

    def false_alarms(strictness):
        (alarms,) = detector.alarms([trial], strictness)
        return len(alarms) - len(set(np.searchsorted(trial_changes, alarms, "right")) - {0})

    allowed, loose, strict, false = max(len(trial) // RUN_LENGTH, 1), 0.0, 1.0, None
    for _ in range(5):
        middle = (loose + strict) / 2
        raised = false_alarms(middle)
        loose, strict, false = (loose, middle, raised) if raised <= allowed else (middle, strict, false)
    if false is None:
        false = false_alarms(strict)
    scores = []
    for X, changes in (ordered(classes, rng, shuffle=True) for _ in range(ORDERS)):
        (alarms,) = detector.alarms([X], strict)
        f1, pcd, mtd = score(alarms, changes, len(X), 1)
        scores.append([f1, score(alarms, changes, len(X), 1 / 4)[0], pcd, mtd])
    return [false, *np.nanmean(scores, 0).tolist()]


def as_published(method, folder, name):
    """F1 at β = 1, PCD and MTD with default settings on the whole set, unshuffled, and with the paper's pause."""
    rng, classes, scores = np.random.default_rng(0), load(folder, name), []
    for X, changes in (ordered(classes, rng, shuffle=False) for _ in range(ORDERS)):
        alarms = []
        for found in MMDEW(method).update_many(X):
            if not alarms or found.index > alarms[-1] + PAUSE:
                alarms.append(found.index)
        scores.append(score(alarms, changes, len(X), 1))
    return np.nanmean(scores, 0).tolist()
