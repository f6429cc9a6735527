"""What all methods share: they answer a batch of items, of which a few are open at a time."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import TypeVar

import numpy as np

from parsolve.hull.problem import Problem
from parsolve.hull.scaling import Scaling
from parsolve.hull.state import Answers
from parsolve.run import Method, Run

A = TypeVar("A", bound=Answers)
QueryReader = Callable[[np.ndarray], np.ndarray]
"""Gives the queries with the given numbers, dense and in float64."""


class BatchMethod(Method[A]):
    deadline = np.inf
    """The time limit, by this process's `perf_counter`. Only work whose result is shared may heed it."""

    def __init__(
        self, problem: Problem, scaling: Scaling, queries: QueryReader, count: int, tol: float
    ) -> None:
        self.problem, self.scaling, self.queries = problem, scaling, queries
        self.count, self.tol = count, tol

    @abstractmethod
    def finish(self, state: A) -> None:
        """Enter the best iterates of the items that are still open."""

    def solve(self, run: Run, settings: Mapping[str, object]) -> A:
        self.deadline = perf_counter() + run.seconds_left
        state = run.iterate(self, settings)
        self.finish(state)
        return state

    def figures(self, state: A) -> dict[str, float]:
        """A single query also shows its bounds."""
        shown: dict[str, float] = {"decided": int(np.count_nonzero(state.verdicts)), "total": self.count}
        if self.count != 1:
            return shown
        return shown | {"distance_lower": state.lower.item(), "distance_upper": state.upper.item()}
