"""The one iteration loop: limits, signals, checkpoints, progress and results."""

from parsolve.run.collective import collective
from parsolve.run.loop import Method, Options, Run, State
from parsolve.run.progress import Progress
from parsolve.run.results import Outcome, Result, Status

__all__ = ["Method", "Options", "Outcome", "Progress", "Result", "Run", "State", "Status", "collective"]
