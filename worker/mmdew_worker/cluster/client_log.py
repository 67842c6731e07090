"""Where librdkafka's own log goes."""

import logging
import re
import time
from collections.abc import Callable

QUIET_SECONDS = 30
# The client's name, and the counts and times that differ between repeats.
_INCIDENTALS = re.compile(r"\[[^\]]*\]|\d+ ?ms|, \d+ identical error\(s\) suppressed|\d+ (?=message)")
# One set of properties serves every client, and a new cluster's coordinators take a moment to load.
_ROUTINE = re.compile("will be ignored by this|Coordinator load in progress|Not coordinator: retrying")


class Calm(logging.Filter):
    """A worker has several clients, and each reports every failed attempt at a broker that is down."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock, self._since = clock, clock()
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno == logging.DEBUG:
            return True
        if self._clock() - self._since >= QUIET_SECONDS:
            self._since, self._seen = self._clock(), set()
        gist = _INCIDENTALS.sub("", record.getMessage())
        if gist in self._seen or _ROUTINE.search(gist):
            return False
        self._seen.add(gist)
        if record.levelno > logging.WARNING:
            # The client retries. What the worker cannot get past, it reports itself.
            record.levelno, record.levelname = logging.WARNING, "WARNING"
        return True


client_log = logging.getLogger("mmdew_worker.librdkafka")
client_log.addFilter(Calm())
