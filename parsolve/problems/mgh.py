"""Twelve of the problems of Moré, Garbow and Hillstrom (1981), in the boxes of Medeiros (2008).

They are numbered from 1, as in Medeiros, and their own numbers are 20 higher. All accept complex unknowns,
so `jac="cs"` gives their Jacobians exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsolve.lsq import LeastSquaresResult, least_squares
from parsolve.run import Progress

Residual = Callable[[np.ndarray], np.ndarray]


def _rosenbrock(x: np.ndarray) -> np.ndarray:
    return np.concatenate((10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]))


def _powell(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.reshape(-1, 4).T
    return np.concatenate((a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2))


def _penalty(x: np.ndarray) -> np.ndarray:
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def _variably_dimensioned(x: np.ndarray) -> np.ndarray:
    total = _counting(len(x)) @ (x - 1)
    return np.append(x - 1, (total, total**2))


def _trigonometric(x: np.ndarray) -> np.ndarray:
    return len(x) - np.cos(x).sum() + _counting(len(x)) * (1 - np.cos(x)) - np.sin(x)


def _boundary_value(x: np.ndarray) -> np.ndarray:
    t = _mesh(len(x))
    return np.convolve(x, (-1, 2, -1), "same") + t[0] ** 2 * (x + t + 1) ** 3 / 2


def _integral_equation(x: np.ndarray) -> np.ndarray:
    t = _mesh(len(x))
    cubes = (x + t + 1) ** 3
    left, right = np.cumsum(t * cubes), np.cumsum((1 - t) * cubes)
    return x + t[0] * ((1 - t) * left + t * (right[-1] - right)) / 2


def _tridiagonal(x: np.ndarray) -> np.ndarray:
    return (3 - 2 * x) * x - np.convolve(x, (2, 0, 1), "same") + 1


def _banded(x: np.ndarray) -> np.ndarray:
    return x * (2 + 5 * x**2) + 1 - np.convolve(x * (1 + x), (1, 0, 1, 1, 1, 1, 1))[1 : len(x) + 1]


def _full_rank(x: np.ndarray) -> np.ndarray:
    return x - 2 * x.mean() - 1


def _rank_one(x: np.ndarray) -> np.ndarray:
    return _counting(len(x)) * (_counting(len(x)) @ x) - 1


def _rank_one_with_zeros(x: np.ndarray) -> np.ndarray:
    inner = _counting(len(x) - 2)
    return np.pad(inner, 1) * ((inner + 1) @ x[1:-1]) - 1


def _counting(n: int) -> np.ndarray:
    return np.arange(1.0, n + 1)


def _mesh(n: int) -> np.ndarray:
    return _counting(n) / (n + 1)


PROBLEMS: dict[int, tuple[Residual, Callable[[int], np.ndarray]]] = {
    1: (_rosenbrock, lambda n: np.resize([-1.2, 1], n)),
    2: (_powell, lambda n: np.resize([3.0, -1, 0, 1], n)),
    3: (_penalty, _counting),
    5: (_variably_dimensioned, lambda n: 1 - _counting(n) / n),
    6: (_trigonometric, lambda n: np.full(n, 1 / n)),
    8: (_boundary_value, lambda n: _mesh(n) * (_mesh(n) - 1)),
    9: (_integral_equation, lambda n: _mesh(n) * (_mesh(n) - 1)),
    10: (_tridiagonal, lambda n: -np.ones(n)),
    11: (_banded, lambda n: -np.ones(n)),
    12: (_full_rank, np.ones),
    13: (_rank_one, np.ones),
    14: (_rank_one_with_zeros, np.ones),
}
"""The residuals and the start for n unknowns, where n is a multiple of 4."""


@dataclass(frozen=True, eq=False)
class Boxed:
    fun: Residual
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    cost: float
    """At the minimizer that the box is built around."""

    def arguments(self) -> dict[str, Any]:
        return {"fun": self.fun, "x0": self.x0, "jac": "cs", "bounds": self.bounds}


def boxed(number: int, variant: int, n: int) -> Boxed:
    """A problem of group 1: the first and last quarter of the unknowns have a bound at the minimizer.

    Each of them gets a residual of its own, whose weight depends on the `variant`: 1 none, 2 one,
    3 one and pulling out of the box, 4 the norm of its column of the Jacobian at the start.
    """
    fun, start = PROBLEMS[number]
    x0, best = start(n), _minimizer(number, n)
    side = np.repeat([-1, 0, 0, 1], n // 4)
    held, half_width = np.flatnonzero(side), 0.75 * np.linalg.norm(x0 - best)
    lo, hi = best - half_width * (side >= 0), best + half_width * (side <= 0)
    weights: np.ndarray | float = float(variant > 1)
    if variant == 4:
        weights = 1e30 * np.linalg.norm([fun(x0 + 1e-30j * unit).imag for unit in np.eye(n)[held]], axis=1)
    targets = (best + side * (variant == 3))[held]

    def extended(x: np.ndarray) -> np.ndarray:
        return np.concatenate((fun(x), weights * (x[held] - targets)))

    return Boxed(extended, np.clip(x0, lo, hi), (lo, hi), float((extended(best) ** 2).sum() / 2))


def as_published(arguments: dict[str, Any], method: str) -> LeastSquaresResult:
    """Solve as Medeiros does: unscaled, and "interrupted" once the projected gradient is below 1e-5."""

    def is_done(at: Progress) -> bool:
        return bool(abs(np.clip(at.x - at.grad, *arguments["bounds"]) - at.x).max() < 1e-5 or at.cost < 1e-20)

    return least_squares(
        **arguments, method=method, x_scale="jac" if method == "auto" else 1, callback=is_done
    )


def _minimizer(number: int, n: int) -> np.ndarray:
    """The one of least norm, where there are many."""
    if number in (13, 14):
        row = _counting(n) if number == 13 else np.pad(_counting(n - 2) + 1, 1)
        return row / (row @ row) * 3 / (2 * np.count_nonzero(row) + 1)
    if (everywhere := {1: 1.0, 2: 0.0, 5: 1.0, 12: -1.0}.get(number)) is not None:
        return np.full(n, everywhere)
    fun, start = PROBLEMS[number]
    return least_squares(fun, start(n), "cs", tol=1e-12).x
