"""The problem of wolfe.py for hundreds or thousands of vectors, whose columns enter and leave in blocks.

All work is on the Gram matrix B'B, in blocked products. That squares the condition number, so solutions are
refined and tested on the vectors themselves. One that fails is only a start for Wolfe's method.
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from parsolve.data import Block, dense
from parsolve.hull.auto.wolfe import NOISE

_DEPENDENT = 1e-11  # of rho^2: a smaller pivot is too inexact for refinement to mend
_NEGLIGIBLE = 1e-10  # of the greatest weight: what a solve leaves of a weight that should be zero
_REFINEMENTS = 2


class Face(NamedTuple):
    """The least squares solution x on the columns `active` of B. Their Gram matrix is `lower @ lower.T`."""

    active: np.ndarray
    lower: np.ndarray
    x: np.ndarray
    residual: np.ndarray

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.residual))


class LargeProblem:
    """min |Bx - b| over x >= 0, as in wolfe.py, for a_j = `points[j] - query`. Sparse points stay sparse."""

    def __init__(self, points: Block, query: np.ndarray, deadline: float) -> None:
        self.points, self.query, self.deadline = points, query, deadline
        products = points @ query
        self.gram = dense(points @ points.T)
        self.gram -= products
        self.gram -= (products - query @ query)[:, None]
        self.nearest = int(self.gram.diagonal().argmin())
        self.rho = float(np.sqrt(max(self.gram.diagonal().max(), 0.0))) or 1.0
        self.gram += self.rho**2

    def solve(self, weights: np.ndarray, normal: np.ndarray) -> bool:
        """Overwrite the starting `weights` and `normal`. Say whether they are optimal."""
        start = np.flatnonzero(weights) if weights.any() else np.array([self.nearest])
        empty = Face(start[:0], np.empty((0, 0)), np.empty(0), np.append(0 * self.query, self.rho))
        face = self._drop_at_once(*self._extended(empty, start)) or empty
        block, optimal = len(weights), False
        while len(face.active) and perf_counter() < self.deadline:
            slopes = self._slopes(face.residual)
            slopes[face.active] = 0.0
            wanted = np.count_nonzero(slopes > NOISE * self.rho * face.length)
            if optimal := not wanted or face.length <= NOISE * self.rho:
                break
            room = 1 + (len(self.query) + 1 - len(face.active)) // 2  # near a full basis, most would leave
            active, lower = self._extended(face, np.argsort(-slopes)[: min(wanted, block, room)])
            better = self._drop_at_once(active, lower)
            if better is None or better.length >= face.length:
                block = 1 + (len(active) - len(face.active)) // 4
                better = self._drop_in_turn(face, active, lower)
            if better is None or better.length >= face.length:
                break
            face = better
        if len(face.active):
            weights[:] = 0.0
            weights[face.active] = face.x / face.x.sum()
            normal[:] = face.residual[:-1] / (np.linalg.norm(face.residual[:-1]) or 1.0)
        return optimal

    def _slopes(self, residual: np.ndarray) -> np.ndarray:
        """B' times `residual`."""
        return self.points @ residual[:-1] + (self.rho * residual[-1] - self.query @ residual[:-1])

    def _extended(self, face: Face, entering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The face's columns and the independent ones of `entering`, and the face's factor grown by them."""
        size, least = len(face.active), _DEPENDENT * self.rho**2
        side = solve_triangular(
            face.lower, self.gram[np.ix_(face.active, entering)], lower=True, check_finite=False
        )
        schur = self.gram[np.ix_(entering, entering)] - side.T @ side
        if schur.diagonal().max() <= least:
            return face.active, face.lower
        corner, pivots, rank, _ = lapack.dpstrf(schur.T, tol=least, lower=True, overwrite_a=True)
        kept, lower = pivots[:rank] - 1, np.zeros((size + rank, size + rank), order="F")
        lower[:size, :size], lower[size:, :size] = face.lower, side.T[kept]
        lower[size:, size:] = np.tril(corner[:rank, :rank])
        return np.append(face.active, entering[kept]), lower

    def _factor(self, active: np.ndarray) -> np.ndarray | None:
        """The Cholesky factor for these columns, unless that fails or the time is up."""
        if not len(active) or perf_counter() >= self.deadline:
            return None
        lower, failed = lapack.dpotrf(self.gram[np.ix_(active, active)].T, lower=True, overwrite_a=True)
        return None if failed else lower

    def _unconstrained(self, lower: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(lower, np.full(len(lower), self.rho**2), lower=True)[0]

    def _drop_at_once(self, active: np.ndarray, lower: np.ndarray | None) -> Face | None:
        """Drop all columns without a positive weight, until none is left. That is quick, but may not gain."""
        while lower is not None and len(active):
            x = self._unconstrained(lower)
            if (kept := x > _NEGLIGIBLE * x.max()).all():
                return self._refined(active, lower, x)
            lower = self._factor(active := active[kept])
        return None

    def _drop_in_turn(self, face: Face, active: np.ndarray, lower: np.ndarray | None) -> Face | None:
        """Move from the face's x as far as the weights stay positive, and drop those that reach zero."""
        x = np.append(face.x, np.zeros(len(active) - len(face.x)))
        while lower is not None:
            y = self._unconstrained(lower)
            if not (blocked := y <= 0).any():
                return self._refined(active, lower, y)
            reach = np.where(blocked, 0.0, np.inf)
            np.divide(x, x - y, out=reach, where=blocked & (x > 0))
            kept = reach > reach.min()
            x = (x + reach.min() * (y - x))[kept]
            lower = self._factor(active := active[kept])
        return None

    def _refined(self, active: np.ndarray, lower: np.ndarray, x: np.ndarray) -> Face | None:
        """The residual is updated and not formed anew, which keeps it orthogonal however short it is."""
        residual, change = np.append(0 * self.query, self.rho), np.zeros(len(self.gram))
        change[active], x = x, np.zeros(len(x))
        for remaining in range(_REFINEMENTS, -1, -1):
            x += change[active]
            residual -= np.append(change @ self.points - change.sum() * self.query, self.rho * change.sum())
            if remaining:
                change[active] = lapack.dpotrs(lower, self._slopes(residual)[active], lower=True)[0]
        return Face(active, lower, x, residual) if x.min() > 0 else None
