"""A short cut to the optimum of a curved cost under the linear rows of a working set: Newton's method.

With the cost's gradient g and Hessian H = UᵀU at x, a step d minimizes g·d + dᵀHd/2 subject to G·d ≤ h, which
are the finite sides and bounds. In v = U·d + U⁻ᵀg that asks for the shortest vector of a polytope, which is
a nonnegative least-squares problem (Lawson and Hanson, 1974). A quadratic cost needs one step, where the
barrier takes fifty. The steps may fail to converge, and the barrier is then to take over.
"""

import numpy as np
import scipy.linalg as la

from parsolve.barrier.held import linear_rows
from parsolve.barrier.polish import polish
from parsolve.barrier.problem import Problem
from parsolve.barrier.verdicts import Judgement, judge
from parsolve.barrier.vertex import worst_rows
from parsolve.data import dense

_STEPS = 12  # from a start at which Newton's method works, it needs fewer
_PROXIMAL = 1e-5  # of the largest curvature; it makes H definite, also through the noise of differences
_FORESEEN = 1e-3  # the relative error in the change of the gradient, below which the active rows are trusted
_LAST_STEP = 1e-6  # of x; after a shorter step they are trusted too
_TO_BOUND = 0.999  # the share of the way that a step may go, since a cost such as x·ln x ends at its bound
_BATCH = 4  # rows for each unknown that are added at a time
_ROUNDS = 50  # of adding rows; more can only come from rounding
_HALVINGS = 10  # of a step that raises the cost
_WIDENING = 1e-10  # of the largest violation, so that rounding does not part the two sides of an equation
_EMPTY = 1e-12  # a squared residual this small says that the polytope has no point


def newton_optimum(problem: Problem, x: np.ndarray, tol: float) -> Judgement | None:
    """An optimum that has passed its check, or None. The start x lies strictly within the bounds."""
    (m, n), cost, (A, lower, upper) = (problem.m, problem.n), problem.cost, linear_rows(problem)
    sides = np.concatenate((upper, problem.hi, -lower, -problem.lo))
    finite = np.flatnonzero(sides < np.inf)
    rows, signs = finite % (m + n), np.where(finite < m + n, 1.0, -1.0)
    G, limits = np.vstack((dense(A), np.eye(n)))[rows] * signs[:, None], sides[finite]
    to_beat = np.inf  # the cost at x, once x meets the rows
    for _ in range(_STEPS):
        gradient, H = cost.gradient(x), np.asarray(cost.hessian(x))
        if (found := _quadratic_step(gradient, H, G, limits - G @ x, problem.units)) is None:
            return None
        d, weights = found
        moved = np.clip(x + d, *(x + _TO_BOUND * (problem.box - x)))
        change = cost.gradient(moved) - gradient
        miss, size = (np.abs(slope * problem.units).max() for slope in (change - H @ (moved - x), change))
        if miss <= _FORESEEN * size or (np.abs(d) <= _LAST_STEP * problem.sizes(x)).all():
            y = np.bincount(rows, weights * signs, m + n)
            polished = polish(problem, np.append(moved, 0), y[:m], np.sign(y[:m]), np.sign(y[m:]))
            if polished and (judgement := judge(problem, *polished, tol)).is_final:
                return judgement
        trials = (x + (moved - x) / 2**k for k in range(_HALVINGS))
        if (point := next((point for point in trials if cost.value(point) < to_beat), None)) is None:
            return None
        meets_rows = np.array_equal(moved, x + d) and (to_beat < np.inf or np.allclose(point, moved))
        x, to_beat = point, cost.value(point) if meets_rows else np.inf
    return None


def _quadratic_step(
    g: np.ndarray, H: np.ndarray, G: np.ndarray, h: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """d and its multipliers. None if H is not convex, a number is not finite, or the rows have no point."""
    try:
        U = la.cholesky(H + np.diag(_PROXIMAL * (np.diag(H) * units**2).max() / units**2))
        inverse = la.solve_triangular(U, np.eye(len(g)))
        free_step, rows = -inverse @ (g @ inverse), G @ inverse
        weights = _nearest_point(rows, h - G @ free_step)
    except (ValueError, RuntimeError):
        return None
    return free_step - inverse @ (weights @ rows), weights


def _nearest_point(G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Multipliers λ ≥ 0 such that v = −Gᵀλ is the shortest vector with G·v ≤ h.

    SciPy's `nnls` transforms every row at every step, so it gets only the rows that are violated on the way.
    """
    from scipy.optimize import nnls

    norms, n = np.sqrt(np.einsum("ij,ij->i", G, G)), G.shape[1]
    norms[norms == 0] = 1
    size = -(h / norms).min(initial=0) or 1.0
    h = h / size + _WIDENING * norms
    chosen, weights = np.empty(0, dtype=np.intp), np.empty(0)
    for _ in range(_ROUNDS):
        distances = (G @ -(weights @ G[chosen]) - h) / norms
        distances[chosen] = 0
        if not len(new := worst_rows(distances, _BATCH * n)):
            break
        chosen = np.append(chosen[weights > 0], new)
        columns = np.column_stack((G[chosen], h[chosen])).T / -norms[chosen]
        weights, residual = nnls(columns, np.eye(n + 1)[n])
        if residual**2 < _EMPTY:
            raise ValueError("the rows contradict each other")
        weights /= residual**2 * norms[chosen]
    return np.bincount(chosen, weights * size, len(h))
