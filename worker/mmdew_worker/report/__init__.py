"""A backtest's result as one HTML file that needs no network."""

from mmdew_worker.report.page import render

__all__ = ["render"]
