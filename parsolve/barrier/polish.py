"""Newton's method on the active rows alone, which lands on the solution that the barrier only nears."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from parsolve.barrier.parts import ROUNDING
from parsolve.barrier.problem import Program
from parsolve.barrier.saddle import Saddle


def polish(
    program: Program,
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
    n, (lo, hi), cost = program.n, program.box, program.cost
    rows = np.union1d(np.flatnonzero(signs), program.equations)
    if len(rows) > _most_rows(program):
        return None
    x = np.where(pinned > 0, hi, np.where(pinned < 0, lo, z[:-1]))
    t, signs, weights, y = 0.0 if tilt is None else z[-1], signs[rows], y[rows], np.zeros_like(y)
    free = np.append((pinned == 0) & (lo < hi), tilt is not None)
    saddle, size = None, np.inf
    for _ in range(8):
        values, J, lower, upper, scale = program.linearize(x, rows)
        widening = signs * scale
        if tilt is not None:
            widening[np.searchsorted(rows, program.equations)] = tilt
        J = np.column_stack((J, -widening))
        gradient = np.append(cost.gradient(x), 0) if tilt is None else np.append(np.zeros(n), 1)
        sizes = np.append(program.sizes(x), t or 1)
        if saddle is None or not program.linear:
            y[rows] = weights
            # A slight pull toward the present point settles the directions in which all points are optimal.
            W = np.diag(1e-8 * (np.abs(gradient) @ sizes or 1) / sizes**2)
            W[:n, :n] += program.curvature(x, y) + (cost.hessian(x) if tilt is None else 0)
            try:
                saddle = Saddle(W[np.ix_(free, free)], J[:, free], damping=1e-7)
            except FloatingPointError:
                return None
        misses = np.where(signs < 0, lower, upper) + t * widening - values
        d = np.zeros(n + 1)
        d[free], change = saddle.solve(-(gradient + weights @ J)[free], misses)
        last, size = size, np.abs(d / sizes).max()
        if not size < 10:
            return None
        x, t, weights = np.clip(x + d[:n], lo, hi), t + d[n], weights + change
        if size > last / 2 or last < 1e-7:
            break
    y[rows] = np.where(weights * signs < 0, 0, weights)
    return x, y


def sharpen(program: Program, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Weights near y for linear rows, whose sum has no entry that faces an infinite bound, but for rounding.

    Each weight changes by a share of itself, so that columns which only small weights touch are cleaned too.
    A bound that is far from x counts as infinite.
    """
    lo, hi = np.where(np.abs(program.box - x) < 1e3 * program.sizes(x), program.box, [[-np.inf], [np.inf]])
    rows = np.sort(np.argsort(-np.abs(y), kind="stable")[: min(np.count_nonzero(y), _most_rows(program))])
    _, J, lower, upper, _ = program.linearize(np.zeros(program.n), rows)
    weights, held = y[rows], np.zeros(program.n, dtype=bool)
    for _ in range(10):
        force, terms = weights @ J, np.abs(weights) @ np.abs(J)
        open_ended = np.isinf(np.where(force > 0, lo, hi))
        if not (open_ended & (np.abs(force) > 0.1 * ROUNDING * terms)).any():
            break
        held = (held | open_ended | (np.isinf(hi - lo) & (np.abs(force) < 1e-6 * terms))) & (terms > 0)
        shares = (J[:, held] * weights[:, None] / terms[held]).T
        factors = 1 - la.lstsq(shares, force[held] / terms[held], cond=1e-13, lapack_driver="gelsy")[0]
        weights = weights * factors
        weights[(np.abs(factors) < 1e-7) | np.isinf(np.where(weights > 0, upper, lower))] = 0
    y = np.zeros_like(y)
    y[rows] = weights
    return y


def _most_rows(program: Program) -> int:
    """How many rows are worth gathering into a dense matrix."""
    return program.n + min(3 * program.n + 200, 2000)
