"""Balls, quadratics, projections and SciPy's constraints, each as functions g, jac and hess."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.constraints.kinds import ScipyNonlinear
from parsolve.data import Block, dense, returned
from parsolve.errors import InputError
from parsolve.linalg.differences import central_jacobian


def _directions(x: np.ndarray, centers: Block) -> tuple[np.ndarray, np.ndarray]:
    offsets = x - dense(centers)
    lengths = np.linalg.norm(offsets, axis=1)
    return offsets / np.where(lengths > 0, lengths, 1)[:, None], lengths


def ball_value(x: np.ndarray, centers: Block, radii: np.ndarray) -> np.ndarray:
    if not (radii >= 0).all():
        raise InputError(f"a Ball's radius must be zero or positive, not {radii[~(radii >= 0)][0]}")
    return np.linalg.norm(x - dense(centers), axis=1) - radii


def ball_gradient(x: np.ndarray, centers: Block, radii: np.ndarray) -> np.ndarray:
    return _directions(x, centers)[0]


def ball_hessian(x: np.ndarray, v: np.ndarray, centers: Block, radii: np.ndarray) -> np.ndarray:
    units, lengths = _directions(x, centers)
    weights = v / np.where(lengths > 0, lengths, np.inf)
    return weights.sum() * np.eye(len(x)) - (units.T * weights) @ units


def quadratic_value(Q: Block, c: np.ndarray, upper: float, x: np.ndarray) -> float:
    return x @ (Q @ x) / 2 + c @ x - upper


def quadratic_gradient(Q: Block, c: np.ndarray, upper: float, x: np.ndarray) -> np.ndarray:
    return Q @ x + c


def quadratic_hessian(Q: Block, c: np.ndarray, upper: float, x: np.ndarray, v: np.ndarray) -> Block:
    return v[0] * Q


class Distance:
    """The distance to a set that is known by its projection, which is called once per point."""

    def __init__(self, project: Callable[[np.ndarray], ArrayLike], name: str) -> None:
        self.project, self.name = project, name
        self._point = self._last_offset = np.empty(0)

    def _offset(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._point):
            nearest = np.asarray(self.project(x.copy()), dtype=np.float64)
            if nearest.shape != x.shape:
                raise InputError(f"{self.name} must return a point of shape {x.shape}, not {nearest.shape}")
            self._point, self._last_offset = x, x - nearest
        return self._last_offset

    def value(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(self._offset(x)))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._offset(x) / (self.value(x) or 1)


class OneSidedRows:
    """SciPy's lb ≤ fun(x) ≤ ub as rows: fun − ub for each finite ub, then lb − fun for each finite lb."""

    bounds: tuple[np.ndarray, np.ndarray]
    """On the unknowns. Differences stay inside them."""

    def __init__(self, constraint: ScipyNonlinear, name: str) -> None:
        self.given, self.name = constraint, name

    def _fun(self, x: np.ndarray) -> np.ndarray:
        return np.atleast_1d(np.asarray(self.given.fun(x), dtype=np.float64))

    def _rows(self, count: int) -> tuple[sp.csr_array, np.ndarray]:
        """S and b such that the rows are S @ fun(x) − b."""
        try:
            lb, ub = (np.broadcast_to(np.asarray(s, float), count) for s in (self.given.lb, self.given.ub))
        except ValueError:
            raise InputError(
                f"{self.name} returns {count} values, which its lb and ub do not match"
            ) from None
        if not (lb <= ub).all():
            raise InputError(f"the lb of {self.name} must be at most its ub, and neither may be NaN")
        b, identity = np.concatenate((ub, -lb)), sp.eye_array(count)
        return sp.vstack((identity, -identity), format="csr")[b < np.inf], b[b < np.inf]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self._fun(x)
        signs, b = self._rows(len(values))
        return signs @ values - b

    def gradient(self, x: np.ndarray) -> Block:
        if callable(self.given.jac):
            jac = returned(self.given.jac(x), f"the jac of {self.name}")
            jac = jac if sp.issparse(jac) else np.reshape(jac, (-1, len(x)))
        else:
            jac = central_jacobian(self._fun, x, *self.bounds)
        signs, _ = self._rows(jac.shape[0])
        return signs @ jac

    def hessian(self, x: np.ndarray, v: np.ndarray) -> Block:
        signs, _ = self._rows(len(self._fun(x)))
        return self.given.hess(x, signs.T @ v)
