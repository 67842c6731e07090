"""Turns records into arrays of observations, and bad records into dead letters."""

from mmdew_worker.decode.batch import Cause, DeadLetter, Layout, Observations, Packed

__all__ = ["Cause", "DeadLetter", "Layout", "Observations", "Packed"]
