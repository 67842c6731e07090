"""A key's block for the adaptive method.

A young key holds just its observations. At `RING` of them it gets the block below, which then grows by a level at a
time. Features lie in tiles of eight lanes; a categorical one fills a tile.
"""

from typing import Any, NamedTuple

import numpy as np

from mmdew_core.arena import Bytes, Ints, lay
from mmdew_core.engine import Records
from mmdew_core.jit import helper, inline, natural, pasted
from mmdew_core.lanes import tile_dtype

RING = 24  # the newest observations, kept whole
STRIDE = 8  # how many of them are learnt and filed at a time
SPANS = 7  # stretches of the regime that are remembered for explanations
PAIR_TILES, FOURIER_TILES = 4, 2
JOINT_TILES = PAIR_TILES + FOURIER_TILES
TALLIES = 32  # counters in each of the two rows of a category's count-min sketch

WARM_UP = 32  # a regime's windows are tested from this length on

# The regime's length at which each level opens. Level l averages over about 10 · 4^l observations.
OPENS_AT = (8, 32, 256, 1024, 16384, 65536, 262144)
FIRST_LEVELS = 2
MEMORY = 2**20  # older observations fade from the reference and the model

# `since` is the regime's first observation, and `filed` the first that is in no span yet. `energy` fades from the
# largest recent sum of z². The rest fills a cache line.
HEAD = np.dtype(
    [(name, np.int64) for name in ("count", "since", "filed", "levels", "spans")]
    + [("energy", float), ("spare", np.int64, 2)]
)
MARK = np.dtype([("offset", np.int64), ("time", np.int64)])
SPAN = np.dtype([("first", np.int64), ("offset", np.int64), ("time", np.int64), ("spare", np.int64)])
# A level's samples of its noise, what they are worth, and the variance of its mean under white noise.
LEVEL = np.dtype([(name, np.float64) for name in ("samples", "weight", "unit")] + [("spare", np.int64)])

VALUES = tile_dtype(double="x")
SCALER = tile_dtype("carry stake odds rarity", double="centre previous precision jumps steps")
LEARNER = tile_dtype("seen z2 z4 z6 tail lifetime_tail", double="variance differences previous peak")
MARGINAL = tile_dtype("mean variance jump")
JOINT = tile_dtype("mean variance")
STRETCH = tile_dtype("weight spread energy", double="level")
MARGINAL_WINDOW = tile_dtype("mean noise measured next_noise")
JOINT_WINDOW = tile_dtype("mean")
TESTS = tile_dtype("noise top measured square next_noise next_top")

CHANNEL = tile_dtype("value")
SHAPE = tile_dtype("size certainty")
OUTCOME = tile_dtype("mean statistic threshold")


class Rule(NamedTuple):
    """The settings and what follows from them, as jitted code takes them."""

    tiles: int
    categories: int  # the last tiles are theirs
    lanes: float  # in use
    lane: Ints  # [column]: its first lane
    signs: Records  # [tile] of CHANNEL: how it is folded into one tile for the pairs
    frequencies: Records  # [lane, Fourier tile] of CHANNEL, in turns; one more row holds the phases
    shape: Records  # [1] of SHAPE: the channels that each test sums, or else how well its noise is known
    limits: Records  # [level] of CHANNEL: each test's threshold, as a squared normal score
    spare_energy: float
    jump_limit: float
    stake_limit: float
    longest_odds: float


class Scratch(NamedTuple):
    """What the latest test measured. Nothing in it passes from one observation to the next."""

    channels: Records  # [channel tile]: the observation's values
    contrasts: Records  # [channel tile]: the squared gap to the reference, over its variance under white noise
    evidence: Records  # [channel tile]: the squared normal score of that gap under the learnt noise
    outcome: Records  # [1] of OUTCOME
    sides: Records  # [before or after, tile] of STRETCH


class Key(NamedTuple):
    head: Any
    scalers: Records  # [tile]
    marginals: Records  # [channel tile]: each feature's level, then each one's spread
    joints: Records  # [joint tile]
    marks: Records  # [ring row]
    ring: Records  # [ring row, tile]
    learners: Records  # [tile]
    spans: Records  # [span], oldest first
    stretches: Records  # [span, tile]
    tallies: Records  # [category, row, counter]
    levels: Bytes


class Level(NamedTuple):
    head: Any
    groups: Any
    marginals: Records
    joints: Records


_HEAD_BYTES = HEAD.itemsize
_KEY_BYTES = _HEAD_BYTES + JOINT_TILES * JOINT.itemsize + RING * MARK.itemsize + SPANS * SPAN.itemsize
_TILE_BYTES = (
    SCALER.itemsize + LEARNER.itemsize + 2 * MARGINAL.itemsize + RING * VALUES.itemsize + SPANS * STRETCH.itemsize
)
_LEVEL_BYTES = LEVEL.itemsize + TESTS.itemsize + JOINT_TILES * JOINT_WINDOW.itemsize
_LEVEL_TILE_BYTES = 2 * MARGINAL_WINDOW.itemsize


@pasted
def open_key(block: Bytes, rule: Rule) -> Key:
    heads, at = lay(block, 0, (1,), HEAD)
    scalers, at = lay(block, at, (rule.tiles,), SCALER)
    marginals, at = lay(block, at, (2 * rule.tiles,), MARGINAL)
    joints, at = lay(block, at, (JOINT_TILES,), JOINT)
    marks, at = lay(block, at, (RING,), MARK)
    ring, at = lay(block, at, (RING, rule.tiles), VALUES)
    learners, at = lay(block, at, (rule.tiles,), LEARNER)
    spans, at = lay(block, at, (SPANS,), SPAN)
    stretches, at = lay(block, at, (SPANS, rule.tiles), STRETCH)
    tallies, at = lay(block, at, (rule.categories, 2, TALLIES), np.float32)
    levels, at = lay(block, at, (len(block) - at,), np.uint8)
    return Key(heads[0], scalers, marginals, joints, marks, ring, learners, spans, stretches, tallies, levels)


@pasted
def open_level(key: Key, number: int) -> Level:
    heads, at = lay(key.levels, number * level_size(len(key.scalers)), (1,), LEVEL)
    groups, at = lay(key.levels, at, (1,), TESTS)
    marginals, at = lay(key.levels, at, (len(key.marginals),), MARGINAL_WINDOW)
    joints, at = lay(key.levels, at, (JOINT_TILES,), JOINT_WINDOW)
    return Level(heads[0], groups[0], marginals, joints)


@inline
def ring_row(index: int) -> int:
    return natural(index) % RING


@inline
def level_size(tiles: int) -> int:
    return _LEVEL_BYTES + tiles * _LEVEL_TILE_BYTES


@inline
def block_size(rule: Rule, levels: int) -> int:
    fixed = _KEY_BYTES + rule.tiles * _TILE_BYTES + rule.categories * 8 * TALLIES
    return fixed + levels * (_LEVEL_BYTES + rule.tiles * _LEVEL_TILE_BYTES)


@inline
def young_size(rule: Rule, count: int) -> int:
    """A young key's block: its count, then a mark and the values of each observation. Its room doubles or so."""
    room = 2 if count <= 2 else 5 if count <= 5 else 11 if count <= 11 else RING - 1
    return 8 + room * (16 + 8 * len(rule.lane))


@inline
def count_of(block: Bytes) -> int:
    return int(lay(block, 0, (1,), np.int64)[0][0]) if len(block) else 0


@pasted
def head_of(block: Bytes) -> Any:
    return lay(block, 0, (1,), HEAD)[0][0]


@helper
def is_sound(block: Bytes, rule: Rule) -> bool:
    """Whether every length and index in the block agrees with its size. No index is ever taken from a float."""
    if len(block) < 8:
        return len(block) == 0
    count = count_of(block)
    if count < RING:
        return count > 0 and len(block) == young_size(rule, count)
    if len(block) < _HEAD_BYTES:
        return False
    head = head_of(block)
    if not (FIRST_LEVELS <= head.levels <= len(OPENS_AT) and len(block) == block_size(rule, head.levels)):
        return False
    if not (0 <= head.since <= head.filed <= count < 2**60 and count - head.filed < RING and 0 <= head.spans <= SPANS):
        return False
    spans, end = open_key(block, rule).spans, head.filed
    for number in range(head.spans - 1, -1, -1):
        if not head.since <= spans[number].first < end:
            return False
        end = spans[number].first
    return bool(end == head.since and (head.levels == len(OPENS_AT) or count - head.since < OPENS_AT[head.levels]))
