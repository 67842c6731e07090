"""How heavy each feature's tails are, and so how much a gap in one of its channels means."""

from mmdew_core.adaptive.scaler import BOUND, innovation
from mmdew_core.adaptive.state import MEMORY, Key, ring_row
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import Lanes, least, log1p_ratio, most, root, tile, where

# What has not happened in n observations may still have a chance near 1/n, so the moments count this many extreme
# values that were never seen. That keeps young keys and rare flags quiet.
UNSEEN = 0.5
# A slow feature shows little of its range at first, so its model's error is as large as its noise for this long.
_UNSETTLED = 100


@helper
def learn_tails(key: Key, number: int, first: int, end: int) -> None:
    """Learn the moments of z from the ring. Fit each channel's variance, and the jumps of a like Poisson process."""
    scaler, learner = tile(key.scalers[number]), tile(key.learners[number])
    previous = learner.previous if first > key.head.since else scaler.centre
    for index in range(first, end):
        z, previous = innovation(scaler, tile(key.ring[ring_row(index), number]).x, previous)
        z2, share = z * z, 1 / min(index + 1 - key.head.since, MEMORY)
        learner.lifetime_tail += (z2 * z2 - learner.lifetime_tail) * (1 / min(index + 1, MEMORY))
        learner.tail = learner.tail * (1 - share) + z2 * z2 * share
        z2 = least(z2, BOUND**2)
        learner.z2 += (z2 - learner.z2) * share
        learner.z4 += (z2 * z2 - learner.z4) * share
        learner.z6 += (z2 * z2 * z2 - learner.z6) * share
    count = min(end - key.head.since, MEMORY)
    unseen = UNSEEN / count
    z2, z4, z6 = learner.z2 + unseen * BOUND**2, learner.z4 + unseen * BOUND**4, learner.z6 + unseen * BOUND**6
    level, spread = tile(key.marginals[number]), tile(key.marginals[len(key.scalers) + number])
    # The floors cover the model's own error, which is all the variance that a channel of ±1 or of a constant has.
    level.variance, spread.variance = most(z2, 0.05), most(z4 - z2 * z2, 0.5)
    level.variance *= 1 + scaler.carry * (_UNSETTLED / count)
    level.jump = root(most(z4 - 3 * z2 * z2, 0) / z2)
    spread.jump = least(most((z6 - 3 * z2 * z4 + 2 * z2 * z2 * z2) / (z4 - z2 * z2), 0), BOUND**2)


@inline
def bernstein(u: Lanes) -> Lanes:
    """Bernstein's exponent over the Gaussian one, where u is the gap times the jump, over the variance."""
    return 1 / (1 + 0.3 * u)


@inline
def bennett(u: Lanes) -> Lanes:
    """Bennett's exponent over the Gaussian one: 2((1 + u) ln(1 + u) − u) / u²."""
    return where(u < 1, bernstein(u), 2 * ((1 + u) * log1p_ratio(u) - 1) / u)
