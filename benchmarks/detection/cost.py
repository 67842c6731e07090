"""Time and memory against a stream's length, for one feature as in the paper."""

import pickle
import time

import numpy as np

from benchmarks.detection.detectors import RIVER
from mmdew_core import MMDEW

LONGEST = {"adaptive": 10**6, "paper": 10**6, "exact": 10**4, "ADWIN": 10**6, "Page-Hinkley": 10**6, "KSWIN": 10**4}


def curve(name):
    """For each length: the CPU microseconds for an observation, and the bytes of saved state. Nothing raises alarms."""
    points = []
    for length in [100, *(10**power for power in range(2, 7) if 10**power <= LONGEST[name])]:
        X = np.random.default_rng(0).normal(size=length)
        if name in RIVER:
            detector, values, started = RIVER[name](1), X.tolist(), time.process_time()
            for value in values:
                detector.update(value)
        else:
            detector = MMDEW(arl=1e12) if name == "adaptive" else MMDEW(name, threshold=2)
            started = time.process_time()
            detector.update_many(X)
        spent = time.process_time() - started
        points.append(
            [length, 1e6 * spent / length, len(pickle.dumps(detector) if name in RIVER else detector.to_bytes())]
        )
    return points[1:]  # the first run only loads compiled code
