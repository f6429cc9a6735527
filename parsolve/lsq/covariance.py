"""The covariance of the estimate."""

import numpy as np

from parsolve.lsq.problem import Objective, Point


def covariance_at(objective: Objective, point: Point) -> np.ndarray:
    """s²(JᵀJ)⁻¹ with s² = ‖F‖²/(m − rank), from the singular values of J's triangle.

    An unknown on a bound is held there, and has NaN. One that the data do not determine has infinity.
    """
    if point.solver != "tsqr":
        point = objective.measure(point.x, point.cost, point.stencil, "tsqr")[0]
    assert point.matrix is not None
    free = objective.face(point.x) == 0
    norms = np.where(point.norms > 0, point.norms, 1.0)[free]
    _, values, directions = np.linalg.svd(point.matrix[:, :-1][:, free] / norms, full_matrices=False)
    precision = objective.eps**0.5 if objective.by_differences else 10 * objective.eps * objective.n
    known = values > precision * values.max(initial=0)
    roots = directions[known] / values[known, None] / norms
    spare = objective.m - known.sum()
    inner = roots.T @ roots * (2 * point.cost / spare) if spare > 0 else np.full((len(norms),) * 2, np.inf)
    unknown = (directions[~known] ** 2).sum(axis=0) > precision
    inner[unknown], inner[:, unknown] = np.inf, np.inf
    covariance = np.full((objective.n, objective.n), np.nan)
    covariance[np.ix_(free, free)] = inner
    return covariance
