"""What operators see of a worker: metrics, health and logs."""

from mmdew_worker.monitor.health import Health
from mmdew_worker.monitor.metrics import Metrics
from mmdew_worker.monitor.server import serve

__all__ = ["Health", "Metrics", "serve"]
