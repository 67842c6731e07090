"""Whether a worker should be restarted, and whether it is doing its share of the work."""

import time
from collections.abc import Callable

# Above the longest step that a healthy loop takes: compiling on a cold cache, or waiting out a transaction.
STALL_SECONDS = 120


class Health:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.ready = False
        self._clock = clock
        self._last_beat = clock()

    def beat(self) -> None:
        """The poll loop calls this at every turn."""
        self._last_beat = self._clock()

    @property
    def alive(self) -> bool:
        return self._clock() - self._last_beat < STALL_SECONDS
