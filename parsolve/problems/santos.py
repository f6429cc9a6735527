"""The eight test functions of Santos (1985, chapter III), adapted from Moré, Garbow and Hillstrom (1981)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

METHODS = ("pcs", "pps", "pcsa", "ppsa")
RELAXATIONS = (0.5, 1.0, 1.5)
SCALES = (1, 10, 100)
"""The three starts are these multiples of `Problem.start`."""
TOLERANCE = 1e-4


class Problem(NamedTuple):
    name: str
    g: Function
    start: tuple[float, ...]
    max_iter: int
    printed: str
    """Santos's (1985) iteration counts with equal weights; * is the limit. A group is the four `METHODS`."""

    def jac(self, x: np.ndarray) -> np.ndarray:
        """By complex steps, which are exact to rounding for these analytic functions."""
        return np.column_stack([self.g(x + 1e-100j * unit).imag / 1e-100 for unit in np.eye(len(x))])

    def counts(self) -> dict[tuple[int, float, str], int | None]:
        """The printed counts by (scale, relaxation, method); None where a run did not converge."""
        cells = [None if cell == "*" else int(cell) for cell in self.printed.replace(",", " ").split()]
        runs = [(scale, alpha, method) for scale in SCALES for alpha in RELAXATIONS for method in METHODS]
        return dict(zip(runs, cells + [None] * (len(runs) - len(cells)), strict=True))


def _freudenstein_roth(x: np.ndarray) -> np.ndarray:
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def _jennrich_sampson(x: np.ndarray) -> np.ndarray:
    i = np.arange(1, 11)
    return np.exp(i * x[0]) + np.exp(i * x[1]) - 2 * i - 2


def _powell(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x
    return np.array(
        [10 * (a * a - b), a - 1, 90**0.5 * (c * c - d), c - 1, 10**0.5 * (2 - b - d), (d - b) / 10**0.5]
    )


def _rosenbrock(x: np.ndarray) -> np.ndarray:
    return np.column_stack((10 * (x[::2] ** 2 - x[1::2]), 1 - x[::2])).ravel()


def _broyden(x: np.ndarray) -> np.ndarray:
    padded = np.pad(x, 1)
    return (2 * x - 3) * x + padded[:-2] + 2 * padded[2:] - 1


def _penalty(x: np.ndarray) -> np.ndarray:
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def _variably_dimensioned(x: np.ndarray) -> np.ndarray:
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return np.append(x - 1, [total, total**2])


TABLES = {
    1: Problem("Freudenstein-Roth (not convex)", _freudenstein_roth, (10, 4), 300,
        "* * 2 *, * * 2 *, 235 * 1 *,  * * * 141, * * 51 26, * * 27 *,  * * * *, * * 240 233, 45 * 69 14"),
    2: Problem("Jennrich-Sampson", _jennrich_sampson, (3, 4), 200,
        "1 25 1 9, 1 8 1 5, 1 5 1 5,  5 34 76 *, 5 8 39 67, 4 5 27 45,  41 * * *, 40 44 * *, 40 29 * *"),
    3: Problem("Powell singular", _powell, (3, -1, 0, 1), 200,
        "19 75 22 22, 9 36 9 9, 6 23 5 5,  30 109 29 30, 14 53 13 14, 8 36 7 7, "
        "40 157 38 37, 19 78 16 16, 11 51 9 9"),
    4: Problem("Wood", _wood, (3, -1, 3, -1), 200,
        "17 130 19 19, 1 62 4 3, 1 40 1 2,  19 148 23 23, 1 71 7 4, 1 45 2 3, "
        "23 176 27 27, 1 84 8 6, 3 54 3 4"),
    5: Problem("extended Rosenbrock", _rosenbrock, (-1.2, 1) * 5, 100,
        "15 * 15 15, 1 95 2 2, 2 62 3 3,  17 * 18 18, 1 * 2 2, 2 71 1 2,  20 * 22 22, 1 * 3 3, 2 82 2 3"),
    6: Problem("Broyden tridiagonal", _broyden, (-1,) * 10, 100,
        "64 * 18 37, 21 * 15 35, 10 * 9 7,  79 * 25 39, 26 * 16 34, 11 * 6 8, "
        "88 * 33 48, 30 * 19 27, 13 * 11 9"),
    7: Problem("penalty I", _penalty, tuple(range(1, 11)), 200,
        "18 198 18 18, 9 99 9 9, 6 66 6 6,  198 * 198 198, 99 * 99 99, 66 * 66 66"),
    8: Problem("variably dimensioned", _variably_dimensioned, tuple(k / 10 for k in range(9, -1, -1)), 200,
        "12 188 19 20, 1 91 1 3, 3 58 4 4"),
}  # fmt: skip
