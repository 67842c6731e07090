"""From the settings to what jitted code needs: the features' lanes, the random features and the thresholds."""

import math
from statistics import NormalDist

import numpy as np

from mmdew_core.adaptive.state import CHANNEL, FOURIER_TILES, OPENS_AT, SHAPE, Rule
from mmdew_core.engine import Floats, Records, scramble
from mmdew_core.lanes import WIDTH
from mmdew_core.settings import Settings

# The chance that a test at level 0 may fire on one unchanged observation, times `arl`: for each group's sum, and for
# each group's largest channel. Successive tests overlap and the tail bounds are cautious, so these add up to more
# than 1. They are scaled so that a long-lived key of normal noise uses about the whole budget.
_SUM_SHARES = (1.6, 1.0, 0.75, 0.3)
_LARGEST_SHARES = (0.067, 0.067, 0.5, 0.5)
_LEVEL_GROWTH = 2  # each level tests a quarter as often, so it gets half the budget of the one below
_BANDWIDTHS = (1, 4)  # the range of the Gaussian kernels' frequencies, over an observation's usual norm


def make_rule(settings: Settings, width: int) -> Rule:
    categorical = np.isin(np.arange(width), settings.categorical)
    categories = int(categorical.sum())
    numeric_tiles = -(-(width - categories) // WIDTH)
    tiles, lanes = numeric_tiles + categories, width + (WIDTH - 1) * categories
    lane = np.where(categorical, WIDTH * (numeric_tiles + np.cumsum(categorical) - 1), np.cumsum(~categorical) - 1)
    sizes = [lanes, lanes, max(math.comb(min(lanes, WIDTH), 2), 1), FOURIER_TILES * WIDTH]
    shape = np.zeros(1, SHAPE)
    shape["size"][0, :4] = sizes
    # The level and spread channels have already paid for the doubt about their own noise.
    shape["certainty"][0, 4:] = [1e6, 1e6, 0.5, 0.5]
    shares = np.array([*_SUM_SHARES, *np.divide(_LARGEST_SHARES, sizes)])
    chances = np.outer(_LEVEL_GROWTH ** np.arange(len(OPENS_AT)), shares) / settings.arl
    stake_limit = min(0.8 * settings.arl * lanes, 1e24)  # float32 must hold a stake that passes it
    return Rule(
        tiles=tiles,
        categories=categories,
        lanes=float(lanes),
        lane=lane.astype(np.int64),
        signs=_channels(np.where(_uniform(settings.seed, 0, (tiles, WIDTH)) < 0.5, -1, 1) / math.sqrt(tiles)),
        frequencies=_channels(_frequencies(settings.seed, tiles * WIDTH, lanes)),
        shape=shape,
        limits=_channels(_normal_quantile(np.clip(chances, 1e-300, 0.01) / 2) ** 2),
        spare_energy=8 * math.sqrt(lanes) + 12,  # moves no group's sum by more than a third of its margin
        # By Chebyshev's inequality it must grow as √arl if outliers come alone, and as arl if they come in pairs.
        jump_limit=0.16 * settings.arl ** (2 / 3) * math.sqrt(lanes),
        stake_limit=stake_limit,
        longest_odds=4 * math.sqrt(stake_limit),  # two bets at these odds fall short of the limit
    )


def _channels(values: Floats) -> Records:
    return np.ascontiguousarray(values, np.float32).view(CHANNEL)[..., 0]


def _uniform(seed: int, stream: int, shape: tuple[int, ...]) -> Floats:
    """Numbers in (0, 1) that no upgrade of NumPy can change, as saved windows depend on them."""
    with np.errstate(over="ignore"):
        mix = scramble.py_func  # type: ignore[attr-defined]
        bits = mix(mix(seed, stream), np.arange(math.prod(shape), dtype=np.uint64))
    return np.reshape(((bits >> np.uint64(12)) + 0.5) / 2**52, shape)


def _normal_quantile(chances: Floats) -> Floats:
    return np.reshape(list(map(NormalDist().inv_cdf, chances.ravel().tolist())), chances.shape)


def _frequencies(seed: int, rows: int, lanes: int) -> Floats:
    shape = (rows, FOURIER_TILES * WIDTH)
    turns = np.geomspace(*_BANDWIDTHS, shape[1]) / math.sqrt(lanes) / (2 * math.pi)
    frequencies, phases = _normal_quantile(_uniform(seed, 1, shape)) * turns, _uniform(seed, 2, (1, shape[1]))
    return np.vstack([frequencies, phases]).reshape(rows + 1, FOURIER_TILES, WIDTH)
