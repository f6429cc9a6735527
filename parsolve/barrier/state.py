"""What changes during a solve, and what every method of `minimize` does with it."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from parsolve.barrier.problem import Problem
from parsolve.barrier.results import Solution
from parsolve.barrier.verdicts import judge
from parsolve.run import Method, State, Status

_STORED_AS = {"penalty": "pressure", "anchor_weight": "tension"}  # the names in checkpoint format 1


@dataclass(kw_only=True)
class Candidate(State):
    """What the states of all methods share: the iterate, and the best evidence so far."""

    x: np.ndarray
    certificate: np.ndarray | None = None
    ray: np.ndarray | None = None
    """In the caller's unknowns. Once there is one, the cost is dropped and a feasible point is sought."""
    best: Solution | None = None
    error: float = np.inf

    def consider(self, problem: Problem, x: np.ndarray, y: np.ndarray, tol: float) -> bool:
        """Judge x and its multipliers y, keep them if they are the best yet, and say if they are final."""
        solution, error, is_final = judge(problem, x, y, tol)
        if is_final or error < self.error:
            self.best, self.error = solution, error
        return is_final and self.accept(problem, tol)

    def accept(self, problem: Problem, tol: float) -> bool:
        """End with the best point so far, if it passes."""
        if self.error <= tol:
            self.status, self.message = Status.CONVERGED, "The multipliers show that the point is optimal."
            if not problem.linear:
                self.message += " That holds globally if all functions are convex."
        return self.error <= tol

    def stall(self, message: str) -> None:
        self.status, self.message = Status.STALLED, message


@dataclass(kw_only=True)
class PathState(Candidate):
    """A point and the parameters of the function F that newton.py defines."""

    r: float = 0.0  # until the first step chooses it
    penalty: float = 0.0
    t: float
    tilt: np.ndarray
    anchor: np.ndarray
    size: float  # of the start, in the problem's units
    anchor_weight: float
    arrived: bool = False  # whether the path has been reached
    settled_t: float = np.inf  # t when the point was last near the path
    setbacks: int = 0  # steps since then
    basis: np.ndarray | None = None
    """T, if the points and directions here, but for `best` and `ray`, are u of x = origin + T·u."""
    restart: np.ndarray | None = None
    """The caller's x from which the solve began again, if it did. For a linear program, u = 0 there."""
    steps: int = 0


@dataclass(kw_only=True)
class HallState(Candidate):
    phase: int = 1
    alpha: float = 0.9
    r: float = np.inf


C = TypeVar("C", bound=Candidate)


class Minimizer(Method[C]):
    """A method that iterates on `problem`, which is the caller's `given` one or another statement of it."""

    given: Problem
    problem: Problem
    max_iter = 500

    def save(self, state: C) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in vars(state).items()}

    def restore(self, saved: dict[str, Any]) -> C:
        names = {stored: name for name, stored in _STORED_AS.items()}
        fields = {names.get(stored, stored): value for stored, value in saved.items()}
        fields["best"] = fields["best"] and Solution(**fields["best"])
        return self.state_type(**fields)

    def _figures(self, state: C, gap: float) -> dict[str, Any]:
        if state.status and state.best:
            return {"x": state.best.x, "fun": state.best.fun, "gap": state.best.gap}
        x = self.problem.given_point(state.x)
        return {"x": x, "fun": self.given.cost.value(x), "gap": float(gap)}
