"""Cholesky factors of matrices that are only just positive definite, or not quite.

Each factors M + δ·D, for a diagonal D ≥ 0 and the least δ among first, 10·first, 100·first, … that works.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

T = TypeVar("T")

ROUNDING = 1e-14
"""About the error of a computed Gram matrix with a unit diagonal, and so the least shift worth trying."""
_HOPELESS = 1e30  # only a matrix that has overflowed needs a larger shift


def with_least_shift(attempt: Callable[[float], T | None], first: float = ROUNDING) -> tuple[T, float]:
    """The first factor that `attempt(δ)` gives, and that δ. Raises `FloatingPointError` if there is none."""
    shift = first
    while (factor := attempt(shift)) is None:
        if not (shift := max(10 * shift, float(np.finfo(float).eps))) <= _HOPELESS:
            raise FloatingPointError("the matrix cannot be factored")
    return factor, shift


class Cholesky:
    """UᵀU = `matrix` + `shift`·diag(`sizes`), for the upper triangle U."""

    def __init__(self, matrix: np.ndarray, sizes: np.ndarray | float = 1.0, first: float = ROUNDING) -> None:
        _require_finite(matrix)

        def attempt(shift: float) -> np.ndarray | None:
            shifted = np.array(matrix.T, order="F")
            shifted[np.diag_indices(len(matrix))] += shift * sizes
            upper, failed = lapack.dpotrf(shifted, overwrite_a=True) if len(matrix) else (shifted, 0)
            return None if failed else upper

        self.upper, self.shift = with_least_shift(attempt, first)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.upper, right)[0] if len(right) else right


class BandCholesky:
    """The factor of a band matrix, whose entry (j, j + k) is band[j, k]. D is its own diagonal."""

    def __init__(self, band: np.ndarray, first: float = ROUNDING) -> None:
        _require_finite(band[:, 0])

        def attempt(shift: float) -> np.ndarray | None:
            shifted = band.copy()
            shifted[:, 0] *= 1 + shift
            lower, failed = lapack.dpbtrf(shifted.T, lower=1, overwrite_ab=1) if len(band) else (band, 0)
            return None if failed else lower

        self._lower, self.shift = with_least_shift(attempt, first)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self._lower, right, lower=1)[0] if len(right) else right


def band_product(band: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The symmetric matrix that `band` stands for, times x."""
    return blas.dsbmv(band.shape[1] - 1, 1.0, band.T, x, lower=1)


def _require_finite(entries: np.ndarray) -> None:
    if not np.isfinite(entries).all():
        raise FloatingPointError("the matrix is not finite")
