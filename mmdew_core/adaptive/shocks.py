"""Two tests that see how far off a value is, which the windows' bounded channels cannot.

Neither can be fired by one observation, however wild.
"""

from typing import Any

from mmdew_core.adaptive.state import RING, STRIDE, Key, Rule, open_level, ring_row
from mmdew_core.engine import Records
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import Lanes, least, most, single, tile, total, where

_JUMP_MEMORY = 2**15
_UNSEEN_JUMPS = 8  # a jump is scored as if this many like it had been learnt
_BET = 0.2  # the share of the stake that rides on the next value being an outlier
_LIGHT_TAIL_AGE = 80  # from which a regime without outliers says something of its tail
_NORMAL_TAIL = 3  # the mean of z⁴


@inline
def measure_jump(key: Key, evidence: Records) -> float:
    """How far the newest two observations both lie from the median of the three before, in raw units.

    Return the sum of the features' squared jumps, each over its usual square, and learn them.
    """
    index, sums = key.head.count - 1, single(0)
    share, row = 1 / min(index + 1 - RING, _JUMP_MEMORY), ring_row(index)
    for number in range(len(key.scalers)):
        scaler, x, last = tile(key.scalers[number]), tile(key.ring[row, number]).x, tile(key.ring[row - 1, number]).x
        a, b = tile(key.ring[row - 2, number]).x, tile(key.ring[row - 3, number]).x
        usual = most(least(a, b), least(most(a, b), tile(key.ring[row - 4, number]).x))
        jump, step = most(least(x, last) - usual, 0) + most(usual - most(x, last), 0), x - last
        jump, step = where(step == step, jump * jump, 0), where(step == step, step * step * 0.5, 0)
        # Single steps stand in for jumps too rare to have been seen. The regime's own scale counts as well,
        # or a lasting rise in spread would be reported again and again until these means caught up.
        noise = scaler.jumps + most(0.12 * scaler.steps, 0.7 / (scaler.precision * scaler.precision))
        tile(evidence[number]).value = score = single(most(jump / (noise + jump * (_UNSEEN_JUMPS * share)), 0))
        sums += score
        doubling = where(noise > 0, (noise + scaler.steps) * (1 / share), 1e300)  # the most that one value may do
        scaler.jumps += (least(jump, doubling) - scaler.jumps) * share
        scaler.steps += (least(step, doubling) - scaler.steps) * share
    return float(total(sums))


@inline
def bet_on_outliers(scaler: Any, z: Lanes, age: int, rule: Rule) -> Lanes:
    """Stake on outliers at fair odds, z⁴ over its mean, and return the stakes. A lost stake starts again at 1.

    One value in n is the largest whatever the tail, so the odds stop at n, or further if the tail has been light.
    Each value's odds are divided by those before, so that a run counts as one outlier.
    """
    lightness = _NORMAL_TAIL * scaler.rarity
    ceiling = (1 + (10 if age > _LIGHT_TAIL_AGE else 0) * lightness * lightness) * max(age - RING + STRIDE, 1)
    odds = least(z * z * z * z * scaler.rarity, least(ceiling, rule.longest_odds))
    scaler.stake = most(scaler.stake * ((1 - _BET) + _BET * odds / most(scaler.odds, 1)), 1)
    scaler.odds = odds
    return scaler.stake


@helper
def fit_odds(key: Key, number: int) -> None:
    """The odds are fair only for independent values, so other features get none."""
    scaler, learner, level = tile(key.scalers[number]), tile(key.learners[number]), open_level(key, 1)
    noise = most(tile(level.marginals[number]).noise, tile(level.marginals[len(key.scalers) + number]).noise)
    tail = most(most(learner.lifetime_tail, learner.tail), _NORMAL_TAIL)
    scaler.rarity = where(scaler.carry < 0.25, where(noise < 1.6, 1 / tail, 0), 0)
