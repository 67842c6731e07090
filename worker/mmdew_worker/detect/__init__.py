"""Routes observations to their keys' detectors. The live worker and every backtest share this code."""

from mmdew_worker.detect.keys import KeyTable
from mmdew_worker.detect.record import Found, key_text
from mmdew_worker.detect.shard import Shard

__all__ = ["Found", "KeyTable", "Shard", "key_text"]
