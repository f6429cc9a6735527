"""Newton systems with equations: H·d + Eᵀ·ν = f and E·d = g."""

import numpy as np
import scipy.linalg as la

from parsolve.linalg.cholesky import Cholesky

_DAMPING = 1e-13  # just above rounding, so that only dependent rows of E feel it


class Saddle:
    """A factorization that tolerates a singular or indefinite H, and dependent rows in E.

    H is scaled to a unit diagonal and E to unit rows. Adding EᵀE to H then changes no solution, and makes it
    definite wherever the system has only one.
    """

    def __init__(self, H: np.ndarray, E: np.ndarray, damping: float = _DAMPING) -> None:
        self._columns = _inverse(np.sqrt(np.abs(np.diag(H))))
        E = E * self._columns
        self._rows = _inverse(np.linalg.norm(E, axis=1))
        self._H, self._E = H * self._columns * self._columns[:, None], E * self._rows[:, None]
        factor = Cholesky(self._H + self._E.T @ self._E if len(E) else self._H)
        self._U, self.shift = factor.upper, factor.shift
        V = la.solve_triangular(self._U, self._E.T, trans="T", check_finite=False)
        Q, R = la.qr(np.vstack((V, damping * np.eye(len(E)))), mode="economic", check_finite=False)
        self._Q, self._R = Q[: len(H)], np.asfortranarray(R)

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g = f * self._columns, g * self._rows
        d, nu = self._solve(f, g)
        for _ in range(3 if len(g) else 0):  # Eᵀν cancels most of f, and takes the digits of d with it
            more, more_nu = self._solve(f - nu @ self._E - self._H @ d, g - self._E @ d)
            d, nu = d + more, nu + more_nu
        return d * self._columns, nu * self._rows

    def _solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w = _divided(self._U, f + g @ self._E, transposed=True)
        u = w @ self._Q - _divided(self._R, g, transposed=True)
        return _divided(self._U, w - self._Q @ u), _divided(self._R, u)


def _divided(upper: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """A triangular solve. For a few unknowns, SciPy's own takes ten times as long to check its arguments."""
    return la.blas.dtrsv(upper, right, trans=transposed) if len(right) else right


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, 1)
