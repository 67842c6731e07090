"""Importing this loads the worker and its compiled code, so that processes forked afterwards start at once."""

from itertools import islice

import mmdew_worker.commands.run  # noqa: F401
import tests.support.processes  # noqa: F401
from mmdew_worker.settings import Settings
from mmdew_worker.stream.gather import compile_ahead
from tests.support.simulation import Simulation
from tests.support.traffic import traffic

compile_ahead()
_simulation = Simulation(Settings(time="time", expire_after="1h"), list(islice(traffic(), 100)))
_simulation.consume(100)
_simulation.commit(hurry=True)
_simulation.crash()
_simulation.partition.shard.bank.warming_up([0])
