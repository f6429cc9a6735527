"""The families of likelihoods, each in a coordinate where its kernels are log-concave bumps of known width.

For the normal family that is the mean itself. For Poisson it is u = 2√mean, in which every kernel is about
1 wide, and even: so the bound mean ≥ 0 needs no care of its own.
"""

import numpy as np
from scipy.special import gammaln, xlogy

from parsolve.mixture.kernels import DEPTH, poisson_exponent

_ZERO_MEAN = 2.5e-11  # a smaller Poisson mean is 0, unless it could account for the rarest row
NEGLIGIBLE = 1e-3  # of the rarest row's share: too little to account for it
_STIRLING = 1e3  # from this value on, Stirling's series is more exact than the difference of logarithms


class Normal:
    name = "normal"
    reach = np.sqrt(2 * DEPTH)
    """A kernel counts as zero this many scales from its centre."""
    lowest = -np.inf

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        return means

    def means(self, points: np.ndarray) -> np.ndarray:
        return points

    def inside(self, points: np.ndarray, rarest: float) -> np.ndarray:
        """The allowed points that stand for `points`. `rarest` is the least share that a row has."""
        return points

    def log_peaks(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The largest log-likelihood that each observation can have."""
        return -np.log(np.sqrt(2 * np.pi) * scales)

    def exponents(self, centres: np.ndarray, scales: np.ndarray, points: np.ndarray) -> np.ndarray:
        """log B, with no cut-off."""
        return -0.5 * ((points - centres[:, None]) / scales[:, None]).clip(-1e150, 1e150) ** 2


class Poisson(Normal):
    name = "poisson"
    reach = 2 * np.sqrt(DEPTH)
    lowest = 0.0

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(means)

    def means(self, points: np.ndarray) -> np.ndarray:
        return points**2 / 4

    def inside(self, points: np.ndarray, rarest: float) -> np.ndarray:
        return np.where(self.means(points) < min(_ZERO_MEAN, NEGLIGIBLE * rarest), 0.0, np.abs(points))

    def log_peaks(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        large = np.maximum(values, _STIRLING)
        stirling = -0.5 * np.log(2 * np.pi * large) - (1 - 1 / (30 * large**2)) / (12 * large)
        return np.where(values < _STIRLING, xlogy(values, values) - values - gammaln(values + 1), stirling)

    def exponents(self, centres: np.ndarray, scales: np.ndarray, points: np.ndarray) -> np.ndarray:
        exponent = np.vectorize(poisson_exponent, otypes=[float])
        with np.errstate(divide="ignore"):
            exact = exponent(centres[:, None], points - centres[:, None])
        return np.maximum(exact, -1e300)  # a row of count 0 that no atom explains still gets a posterior mean


Family = Normal
FAMILIES = {family.name: family for family in (Normal(), Poisson())}
