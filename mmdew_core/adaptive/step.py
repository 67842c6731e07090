"""One observation's way through a key."""

import math
from typing import Any

from mmdew_core.adaptive.explain import explain, locate
from mmdew_core.adaptive.history import file_stretch
from mmdew_core.adaptive.kernels import PAIRS, SPREAD, embed
from mmdew_core.adaptive.noise import forget_excursion, is_white, open_noise, sample_noise
from mmdew_core.adaptive.scaler import innovation, learn_model, start_model
from mmdew_core.adaptive.shocks import bet_on_outliers, fit_odds, measure_jump
from mmdew_core.adaptive.state import OPENS_AT, RING, STRIDE, WARM_UP, Key, Rule, Scratch, open_level, ring_row
from mmdew_core.adaptive.tails import learn_tails
from mmdew_core.adaptive.windows import GROUPS, add_to_reference, advance, fires, may_fire, open_window
from mmdew_core.engine import Findings
from mmdew_core.jit import helper, inline
from mmdew_core.lanes import WIDTH, largest, log1p_ratio, most, single, tile

# What an observation fired, if not a level's test.
QUIET, JUMP, OUTLIERS = -1, -2, -3


@inline
def observe(key: Key, turn: int, findings: Findings, rule: Rule, scratch: Scratch) -> None:
    """Take the newest observation in the ring. A regime's first ones wait there, and are then taken together."""
    head = key.head
    age, first, fired = head.count - head.since, head.count - 1, QUIET
    jump = measure_jump(key, scratch.evidence) if head.count > RING else 0.0
    if age > RING and jump > rule.jump_limit:
        fired = JUMP
    elif age >= RING:
        if age == RING:
            _start_regime(key)
            first = head.since
        for index in range(first, head.count):
            fired = _test(key, index, rule, scratch)
    if fired != QUIET:
        found = findings.found[findings.used[0]]
        found.turn, found.statistic, found.threshold = turn, jump, rule.jump_limit
        group = _find_change(key, fired, found, rule, scratch)
        explain(key, group == PAIRS, found, findings.moves[findings.used[0]], rule, scratch)
        findings.used[0] += 1
        head.since = head.filed = max(found.change_index, head.count - RING + 1)
        head.spans = 0
    elif head.count - head.filed == RING:
        _learn(key)
        file_stretch(key, rule)


@helper
def _start_regime(key: Key) -> None:
    for number in range(len(key.scalers)):
        start_model(key, number)
        learn_model(key, number, key.head.since, key.head.count)
        learn_tails(key, number, key.head.since, key.head.count)
        fit_odds(key, number)
        tile(key.scalers[number]).stake = 1
    for category in range(len(key.tallies)):
        for counter in range(key.tallies.shape[2]):
            key.tallies[category, 0, counter] = key.tallies[category, 1, counter] = 0
    key.head.energy = 0


@inline
def _learn(key: Key) -> None:
    """Learn the ring's oldest observations, unless the regime started from them."""
    first = key.head.filed
    for number in range(len(key.scalers) if first >= key.head.since + RING else 0):
        learn_tails(key, number, first, first + STRIDE)
        learn_model(key, number, first, first + STRIDE)
        fit_odds(key, number)


@inline
def _test(key: Key, index: int, rule: Rule, scratch: Scratch) -> int:
    """Feed an observation to the windows. Return the first level that differs from the regime, if one does."""
    head, age, stakes = key.head, index + 1 - key.head.since, single(0)
    for number in range(rule.tiles):
        scaler = tile(key.scalers[number])
        z, scaler.previous = innovation(scaler, tile(key.ring[ring_row(index), number]).x, scaler.previous)
        tile(scratch.channels[number]).value = z
        stakes = most(bet_on_outliers(scaler, z, age, rule), stakes)
    head.energy = max(embed(scratch.channels, head.energy, rule), 0.9 * head.energy)
    add_to_reference(key, scratch.channels, age)
    for number in range(head.levels):
        level, steps = open_level(key, number), age >> (2 * number)
        if age <= OPENS_AT[number]:
            if age == OPENS_AT[number]:
                open_window(key, level, age)
                open_noise(key, number, rule, scratch)
            break
        advance(key, level, number, scratch)
        sampling = steps % STRIDE == 0 and age >= RING
        in_full = sampling or (age > WARM_UP and may_fire(key, level, number, age, rule))
        if in_full and fires(key, number, age, rule, scratch) and age > WARM_UP:
            return number
        if sampling:
            sample_noise(key, number, rule, scratch)
        if steps % 4:
            break
    return OUTLIERS if largest(stakes) > rule.stake_limit and age > WARM_UP else QUIET


@helper
def _find_change(key: Key, fired: int, found: Any, rule: Rule, scratch: Scratch) -> int:
    """Complete the finding's indexes and statistic. Leave each channel's evidence, and return the group that fired."""
    group = SPREAD
    if fired == JUMP:
        for number in range(rule.tiles):
            tile(scratch.evidence[rule.tiles + number]).value = 0
    elif fired == OUTLIERS:
        found.statistic, found.threshold = 0.0, 2 * math.log(rule.stake_limit)
        for number in range(rule.tiles):
            gain = tile(key.scalers[number]).stake - 1
            tile(scratch.evidence[rule.tiles + number]).value = 2 * gain * log1p_ratio(gain)
            tile(scratch.evidence[number]).value = 0
            for lane in range(WIDTH):
                found.statistic = max(found.statistic, 2 * math.log(key.scalers[number].stake[lane]))
    else:
        outcome, test = scratch.outcome[0], nearest_test(scratch)
        found.statistic, found.threshold, group = outcome.statistic[test], outcome.threshold[test], test % GROUPS
    if is_white(key):
        forget_excursion(key, rule)
    elif fired >= 0:
        # The restart cuts the excursion short. Without these samples, a key's habits would be reported every time.
        for _ in range(2):
            sample_noise(key, fired, rule, scratch)
    found.index, found.statistic, found.threshold = (
        key.head.count - 1,
        math.sqrt(found.statistic),
        math.sqrt(found.threshold),
    )
    found.change_index = key.head.count - 2 if fired == JUMP else locate(key, max(fired, 0), group, rule, scratch)
    return group


@inline
def nearest_test(scratch: Scratch) -> int:
    outcome, test = scratch.outcome[0], 0
    for lane in range(WIDTH):
        if outcome.statistic[lane] * outcome.threshold[test] > outcome.statistic[test] * outcome.threshold[lane]:
            test = lane
    return test
