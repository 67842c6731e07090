"""Gathers a partition's small reads into one batch."""

from dataclasses import dataclass
from functools import cached_property

from mmdew_worker.decode import Collector, Records
from mmdew_worker.stream.partition import Partition
from mmdew_worker.stream.reader import Fetched


@dataclass
class Intake:
    partition: Partition
    collector: Collector
    end: int = 0
    out_of_range: bool = False

    def add(self, fetched: Fetched) -> None:
        self.collector.add(fetched.messages)
        self.end, self.out_of_range = max(self.end, fetched.end), self.out_of_range or fetched.out_of_range

    @cached_property
    def records(self) -> Records:
        return self.collector.records()
