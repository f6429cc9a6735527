"""Newton's method on the active rows alone, which lands on the solution that the barrier only nears."""

import numpy as np

from parsolve.barrier.problem import Problem
from parsolve.barrier.saddle import Saddle

_STEPS = 8  # from a right guess of the active rows, Newton's method needs fewer
_PROXIMAL = 1e-8  # a slight curvature about x settles the directions in which all points are optimal
_DAMPING = 1e-7  # the active rows of a degenerate vertex depend on each other
_WILD = 10  # a step of this many times the size of x shows that the guess is wrong
_CONVERGED = 1e-7  # after a relative step this small, the next one reaches rounding


def polish(
    problem: Problem,
    z: np.ndarray,
    y: np.ndarray,
    signs: np.ndarray,
    pinned: np.ndarray,
    tilt: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A better x and multipliers y, for the caller to judge; None if the guess of active rows is hopeless.

    `signs` is +1 for rows taken to lie at their upper side, −1 for the lower and 0 for the rest; `pinned`
    says the same of the bounds. Given the `tilt` of the equations, it minimizes t in place of the cost.
    """
    n, (lo, hi), cost = problem.n, problem.box, problem.cost
    rows = np.union1d(np.flatnonzero(signs), problem.equations)
    if len(rows) > problem.most_held:
        return None
    x = np.where(pinned > 0, hi, np.where(pinned < 0, lo, z[:-1]))
    t, signs, weights, y = 0.0 if tilt is None else z[-1], signs[rows], y[rows], np.zeros_like(y)
    free = np.append((pinned == 0) & (lo < hi), tilt is not None)
    saddle, size = None, np.inf
    for _ in range(_STEPS):
        values, J, lower, upper, scale = problem.linearize(x, rows)
        widening = signs * scale
        if tilt is not None:
            widening[np.searchsorted(rows, problem.equations)] = tilt
        J = np.column_stack((J, -widening))
        gradient = np.append(cost.gradient(x), 0) if tilt is None else np.append(np.zeros(n), 1)
        sizes = np.append(problem.sizes(x), t or 1)
        if saddle is None or not problem.linear:
            y[rows] = weights
            W = np.diag(_PROXIMAL * (np.abs(gradient) @ sizes or 1) / sizes**2)
            W[:n, :n] += problem.curvature(x, y) + (cost.hessian(x) if tilt is None else 0)
            try:
                saddle = Saddle(W[np.ix_(free, free)], J[:, free], _DAMPING)
            except FloatingPointError:
                return None
        misses = np.where(signs < 0, lower, upper) + t * widening - values
        d = np.zeros(n + 1)
        d[free], change = saddle.solve(-(gradient + weights @ J)[free], misses)
        last, size = size, np.abs(d / sizes).max()
        if not size < _WILD:
            return None
        x, t, weights = np.clip(x + d[:n], lo, hi), t + d[n], weights + change
        if size > last / 2 or last < _CONVERGED:
            break
    y[rows] = np.where(weights * signs < 0, 0, weights)
    return x, y
