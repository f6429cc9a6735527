"""The three test problems of Hall (1992, chapter 6), with their starts and solutions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parsolve.constraints import Convex


@dataclass(frozen=True, eq=False)
class Problem:
    """For `minimize(cost, constraints, start, jac=jac, hess=hess)`. Every start is strictly feasible."""

    cost: Callable[[np.ndarray], float]
    jac: Callable[[np.ndarray], np.ndarray]
    hess: Callable[[np.ndarray], np.ndarray]
    constraints: Convex
    starts: np.ndarray
    x: np.ndarray
    multipliers: np.ndarray


def p1() -> Problem:
    """x₁² + 3x₂² + x₃⁴/10, under one linear and one quadratic constraint."""
    return Problem(
        lambda x: x[0] ** 2 + 3 * x[1] ** 2 + 0.1 * x[2] ** 4,
        lambda x: np.array([2 * x[0], 6 * x[1], 0.4 * x[2] ** 3]),
        lambda x: np.diag([2, 6, 1.2 * x[2] ** 2]),
        _separable([[0, 0, 0], [0, 0, 1]], [[-1, -0.5, -2.55], [0.0, -1, 0]], [2.025, 0.25]),
        np.array([[5.0, 5, 2], [1, 5, 1], [-5, 10, 1], [-5, 5, 2], [5, 17, -4]]),
        np.full(3, 0.5),
        np.array([1, 2.5]),
    )


def p2(rows: int = 3) -> Problem:
    """The problem of Rosen and Suzuki. With `rows=2` it lacks the constraint that is inactive."""
    squares, slopes = np.array([1.0, 1, 2, 1]), np.array([-5.0, -5, -21, 7])
    return Problem(
        lambda x: squares @ x**2 + slopes @ x,
        lambda x: 2 * squares * x + slopes,
        lambda x: np.diag(2 * squares),
        _separable(
            [[1, 1, 1, 1], [2, 1, 1, 0], [1, 2, 1, 2]][:rows],
            [[1, -1, 1, -1], [2, -1, 0, -1], [-1, 0, 0, -1]][:rows],
            [-8, -5, -10][:rows],
        ),
        np.array(
            [[0, 0, 0, 0], [0, 2, 0, 0], [0, 1, -0.2, 0.1], [0.5, 0, 0.3, 0.2], [-0.5, 0.5, -0.5, -0.2]]
        ),
        np.array([0.0, 1, 2, -1]),
        np.array([1.0, 2, 0][:rows]),
    )


def p3(rho: float) -> Problem:
    """x₁²x₂², which is not convex, on the unit disc about (3, rho), for rho = 2.5, 1.5 or 1.1."""
    *x, multiplier = {
        2.5: (2.43248125, 1.67663953, 12.048936),
        1.5: (2.81988259, 0.51635488, 4.174187),
        1.1: (2.96611166, 0.10057437, 0.885344),
    }[rho]
    return Problem(
        lambda x: (x[0] * x[1]) ** 2,
        lambda x: 2 * x[0] * x[1] * x[::-1],
        lambda x: 2 * np.array([[x[1] ** 2, 2 * x[0] * x[1]], [2 * x[0] * x[1], x[0] ** 2]]),
        _separable([[1, 1]], [[-6, -2 * rho]], [8 + rho**2]),
        np.array([[2.88, rho - 0.5]]),
        np.array(x),
        np.array([multiplier]),
    )


def _separable(*coefficients: ArrayLike) -> Convex:
    """S·x² + L·x + k ≤ 0."""
    S, L, k = (np.array(given, dtype=np.float64) for given in coefficients)
    return Convex(
        lambda x: S @ x**2 + L @ x + k, lambda x: 2 * S * x + L, hess=lambda x, v: np.diag(2 * v @ S)
    )
