"""What changes during a solve, and what every method of `minimize` does with it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np

from parsolve.barrier.problem import Problem
from parsolve.barrier.results import Solution
from parsolve.barrier.verdicts import Judgement, judge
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
        return self.keep(problem, judge(problem, x, y, tol), tol)

    def keep(self, problem: Problem, found: Judgement, tol: float) -> bool:
        """`consider` for a point that has been judged."""
        if found.is_final or found.error < self.error:
            self.best, self.error = found.solution, found.error
        return found.is_final and self.accept(problem, tol)

    def accept(self, problem: Problem, tol: float) -> bool:
        """End with the best point so far, if it passes."""
        if self.error <= tol:
            self.status, self.message = Status.CONVERGED, "The multipliers show that the point is optimal."
            if not problem.linear:
                self.message += " That holds globally if all functions are convex."
        return self.error <= tol

    def end_infeasible(self, x: np.ndarray, certificate: np.ndarray) -> None:
        self.status, self.x, self.certificate, self.best = Status.INFEASIBLE, x, certificate, None
        self.message = "The certificate shows that no point is feasible."

    def end_unbounded(self) -> None:
        self.status, self.message = Status.UNBOUNDED, "The ray from x improves the objective without end."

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


class Inner(StrEnum):
    """What solves the program of the working set."""

    HIGHS = "HiGHS"
    """In the caller's unknowns, where only an exact vertex counts."""
    HIGHS_REBASED = "HiGHS, with parallel columns set apart"
    BARRIER = "barrier"


@dataclass(kw_only=True)
class WorkingState(Candidate):
    rows: np.ndarray
    """The working set, sorted."""
    leading: np.ndarray
    """Those of its rows that HiGHS gets first."""
    inner: Inner
    rounds: int = 0
    setbacks: int = 0  # rounds in which the working set had no verdict of its own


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
    stated: Callable[[float], float] = float
    """Turns a cost into the objective that the caller sees."""

    def save(self, state: C) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in vars(state).items()}

    def restore(self, saved: dict[str, Any]) -> C:
        return self.state_type(**self._fields(saved))

    def _fields(self, saved: dict[str, Any]) -> dict[str, Any]:
        names = {stored: name for name, stored in _STORED_AS.items()}
        fields = {names.get(stored, stored): value for stored, value in saved.items()}
        fields["best"] = fields["best"] and Solution(**fields["best"])
        return fields

    def _figures(self, state: C, gap: float) -> dict[str, Any]:
        if state.status and state.best:
            return {"x": state.best.x, "fun": self.stated(state.best.fun), "gap": state.best.gap}
        x = self.problem.given_point(state.x)
        return {"x": x, "fun": self.stated(self.given.cost.value(x)), "gap": float(gap)}
