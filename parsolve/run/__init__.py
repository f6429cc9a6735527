"""The one iteration loop: limits, signals, checkpoints, progress and results."""

from parsolve.run.collective import collective
from parsolve.run.method import Method, State
from parsolve.run.progress import Progress
from parsolve.run.results import Outcome, Result, Status
from parsolve.run.run import Options, Run

__all__ = ["Method", "Options", "Outcome", "Progress", "Result", "Run", "State", "Status", "collective"]
