"""What the detector reports."""

from typing import NamedTuple


class Summary(NamedTuple):
    """A feature's mean and standard deviation, or NaN where it had no values.

    For a categorical feature, `level` is the share of the category in the observation that raised the detection.
    """

    level: float
    spread: float


class FeatureChange(NamedTuple):
    """One feature that moved. `score` ranks the features of one detection."""

    column: int
    score: float
    before: Summary
    after: Summary


class Detection(NamedTuple):
    """A change that began at `change_index` and showed at `index`. Both count a key's observations from 0."""

    index: int  # type: ignore[assignment]
    change_index: int
    statistic: float
    threshold: float
    features: tuple[FeatureChange, ...]


class Alarm(NamedTuple):
    """A detection with its place in a batch, and the offset and time of the observation at its `change_index`."""

    row: int
    slot: int
    detection: Detection
    change_offset: int
    change_time: int


class Description(NamedTuple):
    """One key now: its windows' lengths, oldest first, and the test that is nearest to its threshold."""

    count: int  # type: ignore[assignment]
    warming_up: bool
    windows: list[int]
    statistic: float
    threshold: float
