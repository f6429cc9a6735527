"""A fit is optimal if no column of A that the bounds leave open makes an acute angle with the residuals.

Nearly parallel columns can each pass that test far from the optimum, so a better point is also looked for.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data import Rows, as_rows
from parsolve.evidence import Finding, column_values, in_blocks, row_values

_EPS = np.finfo(np.float64).eps
_MOST_UNKNOWNS, _MOST_OPERATIONS = 2500, 1e11  # beyond, A takes too long to factor
_ROWS_AT_ONCE = 4096
_RIDGES = (1e-13, 1e-10)  # singular values of unit columns below which a direction is left alone
_FACES = 10  # that one search visits
_LEAST_TOL = 1e-8  # a smaller share of the cost is not asked for


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    A = as_rows(inputs["matrix"], "A")
    m, n = A.shape
    b = row_values(inputs["equal"], 0.0, A, inputs["matrix"])
    x = np.asarray(fields["x"], dtype=np.float64).reshape(n)
    lo, hi = column_values(inputs["bounds"][0], -np.inf, A), column_values(inputs["bounds"][1], np.inf, A)
    yield Finding((np.isfinite(x) & (lo <= x) & (x <= hi)).all(), "x is within its bounds")

    cost, gradient, squares = 0.0, np.zeros(n), np.zeros(n)
    for rows, block in in_blocks(A):
        residuals = block @ x - b[rows]
        cost += residuals @ residuals / 2
        gradient += residuals @ block
        squares += (block * block).sum(axis=0)
    length, norms = np.sqrt(2 * cost), np.sqrt(squares)
    rounding = 16 * _EPS * (length + norms @ abs(x))  # in the residuals, here and in the solve
    yield Finding(
        abs(np.sqrt(2 * fields["cost"]) - length) <= 1e-12 * length + rounding < np.inf,
        f"the cost is {cost:.12g}; the result says {fields['cost']:.12g}",
    )

    if fields["status"] == "converged":
        room = np.where(gradient > 0, x - lo, hi - x)
        is_open = (abs(gradient) * room > 2 * _EPS * cost) & (norms > 0)
        excess = (abs(gradient) / norms)[is_open].max(initial=0) - rounding
        cosine = excess / length if excess > 0 else 0.0
        yield Finding(
            cosine <= inputs["tol"],
            f"the residuals' largest cosine with a free column is {cosine:.3g}; tol is {inputs['tol']:g}",
        )
        if n <= _MOST_UNKNOWNS and m * n**2 <= _MOST_OPERATIONS and length > rounding:
            units = np.where(norms > 0, norms, 1.0)
            triangle = _triangle(A, b, x, units)
            gain = max(_gain(triangle, (lo - x) * units, (hi - x) * units, ridge) for ridge in _RIDGES)
            share = max(gain - rounding**2, 0) / cost
            yield Finding(
                share <= max(inputs["tol"], _LEAST_TOL),
                f"a step by a QR factorization of A lowers the cost by {share:.3g} of it, beyond rounding",
            )


def _factor(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _triangle(A: Rows, b: np.ndarray, x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The R of [A / units, Ax − b]."""
    triangle = np.zeros((0, len(x) + 1))
    for rows, block in in_blocks(A):
        residuals = block @ x - b[rows]
        for first in range(0, len(residuals), _ROWS_AT_ONCE):
            span = slice(first, first + _ROWS_AT_ONCE)
            piece = sp.csr_array(block[span]).toarray() if sp.issparse(block) else block[span]
            triangle = _factor(np.block([[triangle], [piece / units, residuals[span, None]]]))
    return triangle


def _gain(triangle: np.ndarray, low: np.ndarray, high: np.ndarray, ridge: float) -> float:
    """The most that an active-set search within low ≤ d ≤ high lowers the cost, less the rounding of R·d."""
    R, start = triangle[:, :-1], triangle[:, -1]
    d, free, best = np.zeros(len(low)), (low < 0) & (high > 0), 0.0
    for _ in range(_FACES):
        k, way = int(free.sum()), np.zeros(len(d))
        damped = np.block([[R[:, free], (start + R @ d)[:, None]], [ridge * np.eye(k), np.zeros((k, 1))]])
        U = _factor(damped)
        way[free] = -np.linalg.solve(U[:k, :k], U[:k, k])
        ahead = np.where(way > 0, high, low)
        limits = np.divide(ahead - d, way, out=np.full(len(d), np.inf), where=way != 0)
        blocked = limits <= (alpha := min(1.0, limits.min()))
        d = np.where(blocked, ahead, d + alpha * way)
        change, rounding = R @ d, 16 * _EPS * abs(d).sum() * np.linalg.norm(start)
        best = max(best, -(start + change / 2) @ change - rounding)
        slope = (start + change) @ R
        pulled = ~free & np.where(slope > 0, d > low, (slope < 0) & (d < high))
        if not (blocked | pulled).any():
            break
        free = free & ~blocked if blocked.any() else free | pulled
    return float(best)
