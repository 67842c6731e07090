"""Turns records into arrays of observations, and bad records into dead letters."""

from mmdew_worker.decode.batch import Cause, DeadLetter, Layout, Observations, Packed
from mmdew_worker.decode.decoder import Decoder
from mmdew_worker.decode.records import Records
from mmdew_worker.decode.registry import RegistryUnavailable

__all__ = [
    "Cause",
    "DeadLetter",
    "Decoder",
    "Layout",
    "Observations",
    "Packed",
    "Records",
    "RegistryUnavailable",
]
