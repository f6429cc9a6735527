"""The result of a fit, and the covariance of its estimate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parsolve.lsq.problem import Problem
from parsolve.lsq.state import Point
from parsolve.run import Result
from parsolve.run.summary import Detail, unknowns


@dataclass(frozen=True, kw_only=True, eq=False)
class LeastSquaresResult(Result):
    """The result of `least_squares`."""

    x: np.ndarray
    cost: float
    """Half the sum of the squared residuals at `x`, or of their losses."""
    grad: np.ndarray
    """The cost's gradient, JᵀF."""
    optimality: float
    """The largest cosine between F and a column of J that no bound blocks, beyond rounding."""
    active_mask: np.ndarray
    """−1 for an unknown on its lower bound, 1 on its upper bound, and otherwise 0."""
    covariance: np.ndarray | None
    fun: np.ndarray | None
    """The residuals at `x`. With `data` it is None: they stay with their rows."""
    nfev: int
    """Evaluations of the residuals, not counting those inside finite differences."""
    njev: int
    solver: str
    """How the last step was solved for: "gram", "tsqr" or "cg"."""

    def _details(self) -> Iterator[Detail]:
        yield f"cost {self.cost:.10g}, optimality {self.optimality:.2g}"
        if held := np.count_nonzero(self.active_mask):
            yield f"{held} of {len(self.x)} unknowns are on a bound"
        errors = None if self.covariance is None else self.covariance.diagonal() ** 0.5
        yield from unknowns(self.x, self._names, errors)


def covariance_at(problem: Problem, point: Point) -> np.ndarray:
    """s²(JᵀJ)⁻¹ with s² = ‖F‖²/(m − rank), from the singular values of J's triangle.

    An unknown on a bound is held there, and has NaN. One that the data do not determine has infinity.
    """
    point = problem.for_solver(point, "tsqr")
    assert point.matrix is not None
    free = problem.face(point.x) == 0
    norms = np.where(point.norms > 0, point.norms, 1.0)[free]
    _, values, directions = np.linalg.svd(point.matrix[:, :-1][:, free] / norms, full_matrices=False)
    precision = problem.eps**0.5 if problem.by_differences else 10 * problem.eps * problem.n
    known = values > precision * values.max(initial=0)
    roots = directions[known] / values[known, None] / norms
    spare = problem.m - known.sum()
    inner = roots.T @ roots * (2 * point.cost / spare) if spare > 0 else np.full((len(norms),) * 2, np.inf)
    unknown = (directions[~known] ** 2).sum(axis=0) > precision
    inner[unknown], inner[:, unknown] = np.inf, np.inf
    covariance = np.full((problem.n, problem.n), np.nan)
    covariance[np.ix_(free, free)] = inner
    return covariance
