"""The interface for writing a solver that runs on every backend. See docs/architecture.md."""

from parsolve.backends import Least, Max, Min, Shards, Sum
from parsolve.run import Method, Result, Run, State, Status, collective

__all__ = ["Least", "Max", "Method", "Min", "Result", "Run", "Shards", "State", "Status", "Sum", "collective"]
