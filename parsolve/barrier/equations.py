"""The rows whose two sides are equal. They are few enough for every rank to hold them."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from parsolve.barrier.parts import ROUNDING
from parsolve.barrier.problem import Problem

_DEPENDENT = 1e-11  # the relative pivot below which an equation repeats the others
_SUSPECTS = 3  # left-out equations that are tried for a contradiction


class Equations:
    """E·x = targets, for a largest independent set of the equations, which are the program's `rows`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._loose = problem, problem.lo < problem.hi
        found = problem.linearize(np.zeros(problem.n), problem.equations)
        self._all, self._all_targets, norms = found.J, found.lower, found.scale
        even = (self._all * problem.units / norms[:, None])[:, self._loose]
        self._kept = _independent_rows(even, max(_DEPENDENT, problem.noise))
        self.rows, self.E, self.targets, self._even, self._norms = (
            a[self._kept] for a in (problem.equations, self._all, self._all_targets, even, norms)
        )

    def hold_at(self, x: np.ndarray) -> bool:
        return bool((np.abs(self.E @ x - self.targets) <= ROUNDING * (np.abs(self.E) @ np.abs(x))).all())

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The solution that is nearest to x."""
        x = x.copy()
        change = _least_squares(self._even, (self.targets - self.E @ x) / self._norms)
        x[self._loose] += change * self._problem.units[self._loose]
        return x

    def contradictions(self, solution: np.ndarray) -> Iterator[np.ndarray]:
        """Row weights that cancel each of the left-out equations which `solution` misses most."""
        misses = self._all @ solution - self._all_targets
        misses[self._kept] = 0
        # Any entry of the solution carries the rounding errors of the largest.
        units = self._problem.units
        sizes = np.abs(self._all) @ units * np.abs(solution / units).max() + np.abs(self._all_targets)
        for worst in np.argsort(-np.abs(misses) / np.where(sizes > 0, sizes, 1))[:_SUSPECTS]:
            if misses[worst]:
                yield self._cancelling(worst) * np.sign(misses[worst])

    def _cancelling(self, worst: int) -> np.ndarray:
        weights = _least_squares(self._even.T, (self._all[worst] * self._problem.units)[self._loose])
        y = np.zeros(self._problem.m)
        y[self.rows], y[self._problem.equations[worst]] = -weights / self._norms, 1
        return y


def _least_squares(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return la.lstsq(A, b, lapack_driver="gelsy")[0] if A.size else np.zeros(A.shape[1])


def _independent_rows(E: np.ndarray, least_pivot: float) -> np.ndarray:
    if not E.any():
        return np.empty(0, dtype=np.intp)
    for axis in (1, 0, 1):
        sizes = np.abs(E).max(axis=axis, keepdims=True)
        E = E / np.where(sizes > 0, sizes, 1)
    R, order = la.qr(E.T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(R))
    return np.sort(order[: np.count_nonzero(pivots > least_pivot * pivots[0])])
