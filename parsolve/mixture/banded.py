"""Solving with a symmetric band matrix that is only just positive definite."""

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbtrf, dpbtrs


class Cholesky:
    """The factor of `band` (band[j, k] is entry (j, j + k)), with its diagonal times 1 + `shift` or more."""

    def __init__(self, band: np.ndarray, shift: float = 1e-14) -> None:
        failed = len(band) > 0
        while failed:
            if shift > 1e12 or not np.isfinite(band[:, 0]).all():
                raise FloatingPointError("the Newton system is not finite")
            shifted = band.copy()
            shifted[:, 0] *= 1 + shift
            self._factor, failed = dpbtrf(shifted.T, lower=1, overwrite_ab=1)
            shift *= 100

    def solve(self, right: np.ndarray) -> np.ndarray:
        return dpbtrs(self._factor, right, lower=1)[0] if len(right) else right


def product(band: np.ndarray, x: np.ndarray) -> np.ndarray:
    return dsbmv(band.shape[1] - 1, 1.0, band.T, x, lower=1)
