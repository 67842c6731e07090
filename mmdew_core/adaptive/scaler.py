"""Turns raw values into standardised innovations, and learns how from the regime's own past.

Each feature is predicted by an AR(1) model. The innovation z is the prediction's error in units of its usual size.
Learning runs 16 to 24 observations late, so that a change does not become the norm before it is found.
"""

from typing import Any

import numpy as np

from mmdew_core.adaptive.state import MEMORY, RING, Key, ring_row
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import Lanes, clip, every, least, most, root, single, tile, where

BOUND = 4.0  # deviations; no value counts for more, in a window or in the model
_PRIOR = 2  # the observations that the first centre and scale are worth
_FEWEST = 6  # values from which a feature has a scale
_SHARP = 1e200  # the precision of a constant feature: any other value is far off


@inline
def innovation(scaler: Any, x: Lanes, previous: Lanes) -> tuple[Lanes, Lanes]:
    """z, hardly bounded and 0 where x is missing; and the x to predict from next, with an outlier's excess cut off."""
    expected = predict(scaler, previous)
    z = (x - expected) * scaler.precision
    if every(abs(z) <= BOUND):  # the usual case, in which the next value need not wait for a division
        return single(z), x
    z = where(z == z, z, 0)
    cleaned = where(abs(z) > BOUND, expected + clip(z, BOUND) / scaler.precision, where(x == x, x, expected))
    return single(clip(z, 1e3)), cleaned


@inline
def predict(scaler: Any, previous: Lanes) -> Lanes:
    return scaler.centre + scaler.carry * (previous - scaler.centre)


@helper
def start_model(key: Key, number: int) -> None:
    """Take a first centre and scale from quantiles of the ring, which outliers cannot move."""
    scaler, learner = tile(key.scalers[number]), tile(key.learners[number])
    scaler.centre = learner.previous = scaler.previous = _quantile(key, number, 0.5, np.nan)
    deviation = _quantile(key, number, 0.8, 0.0) / 1.28  # which is a normal distribution's
    learner.variance = most(deviation * deviation, 0)
    learner.differences, learner.seen, learner.peak = 2 * learner.variance, _PRIOR, 0
    scaler.carry, scaler.precision = 0, least(1 / deviation, _SHARP)


@helper
def _quantile(key: Key, number: int, share: float, fold: float) -> Lanes:
    """The ring's least value with this share at or below it, or NaN. If `fold` is 0, distances from the centre."""
    centre = tile(key.scalers[number]).centre + fold
    result = centre * np.nan
    for row in range(RING):
        candidate = _folded(tile(key.ring[row, number]).x, centre)
        above = known = single(0)
        for other in range(RING):
            x = _folded(tile(key.ring[other, number]).x, centre)
            above, known = above + where(x > candidate, 1, 0), known + where(x == x, 1, 0)
        candidate = where(above > (1 - share) * known, np.nan, candidate)
        result = where(candidate == candidate, least(result, candidate), result)
    return result


@inline
def _folded(x: Lanes, centre: Lanes) -> Lanes:
    return where(centre == centre, abs(x - centre), x)


@helper
def learn_model(key: Key, number: int, first: int, end: int) -> None:
    """Learn some observations of the ring, and refit the tile's model."""
    scaler, learner = tile(key.scalers[number]), tile(key.learners[number])
    scale = where(scaler.precision > 0, where(scaler.precision < _SHARP, 1 / scaler.precision, 0), 0)
    centre, carry, value, peak = scaler.centre, scaler.carry, learner.previous, learner.peak
    seen, variance, differences = learner.seen, learner.variance, learner.differences
    for index in range(first, end):
        x = tile(key.ring[ring_row(index), number]).x
        known = x == x
        centre, previous = where(centre == centre, centre, x), where(value == value, value, x)
        expected = centre + carry * (previous - centre)
        error = where(known, x - expected, 0)
        # Clipped by its scale alone, a rare flag's scale would shrink for ever. So an error may also reach the
        # usual size of the large ones. That size starts at 0, so one wild value cannot give a constant its scale.
        value = expected + clip(error, most(BOUND * scale, peak))
        moved = where(peak > 0, 0.75 * peak + 0.25 * least(abs(error), 2 * peak), abs(error))
        peak = where(abs(error) > scale, moved, peak)
        seen = least(seen + where(known, 1, 0), MEMORY)
        rate = where(known, 1 / seen, 0)
        gap, step = where(known, value - centre, 0), where(known, value - previous, 0)
        # The centre follows the errors as the windows see them, so that those have mean 0 even when they are skewed.
        centre += where(known, expected + clip(error, BOUND * scale) - centre, 0) * rate
        variance += (gap * gap * (1 - rate) - variance) * rate
        differences += (step * step - differences) * rate
    scaler.centre, learner.previous, learner.peak = centre, value, peak
    learner.seen, learner.variance, learner.differences = seen, variance, differences
    scaler.previous = where(scaler.previous == scaler.previous, scaler.previous, scaler.centre)
    correlation = single(most(1 - learner.differences / (2 * learner.variance), 0))
    # Chance alone gives n·ρ² near 1, and a short stretch of a slow series understates its ρ by a multiple of 1/n.
    belief = least(most((learner.seen * correlation * correlation - 3) / 4, 0), 1)
    scaler.carry = carry = least(belief * correlation * (1 + 4 / learner.seen), 1)
    variance = learner.variance * (1 - carry) * (1 - carry) + learner.differences * carry
    scaler.precision = where(learner.seen < _FEWEST + _PRIOR, 0, least(1 / root(variance), _SHARP))
