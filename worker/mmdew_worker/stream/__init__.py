"""The live worker: a member of a consumer group that commits detections, state and offsets together."""

from mmdew_worker.stream.worker import Worker

__all__ = ["Worker"]
