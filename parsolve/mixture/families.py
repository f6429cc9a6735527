"""The families of likelihoods, each in a coordinate u where its kernels are log-concave bumps of known width.

    family     u                  an observation's centre   its scale
    normal     the mean           value                     the standard deviation
    poisson    2 √rate            u(value / exposure)       1 / √exposure
    binomial   2 arcsin √chance   u(value / trials)         1 / √trials

The mean, the rate or the chance is called the mean here. A kernel is even about each end of the range of u,
so a point beyond an end stands for its mirror image, and an atom at an end is stationary like any other.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammaln, ndtr, pdtr, xlogy

from parsolve.mixture import kernels

_STIRLING = 1e3  # from this value on, Stirling's series is more exact than the difference of logarithms
_SMOOTH = 10  # events; with fewer, a fractional number of them gives a kernel a kink at the end of the range
_WHOLE = 1e-9  # a number of events this close to a whole one is whole but for rounding


class Bumps(NamedTuple):
    """Where the kernels of some observations peak, and how wide they are."""

    centres: np.ndarray
    scales: np.ndarray


class Normal:
    name, code = "normal", kernels.NORMAL
    noise = "scale"
    """The argument of `fit_mixture` that says how noisy each value is."""
    reach = np.sqrt(2 * kernels.DEPTH)
    """A kernel counts as zero this many scales from its centre."""
    lowest, highest = -np.inf, np.inf
    rounding_cure = "if the values are huge beside their scale, subtract a typical value first"

    def bumps(self, values: np.ndarray, noise: np.ndarray) -> Bumps:
        return Bumps(values, noise)

    def observable(self, bumps: Bumps) -> Bumps:
        """Averages of bumps, changed slightly so that they are as smooth as those of real observations."""
        return bumps

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        return means

    def means(self, points: np.ndarray) -> np.ndarray:
        return points

    def as_reported(self, points: np.ndarray) -> np.ndarray:
        """The points after the rounding of their means, which is how a result holds them."""
        return self.coordinates(self.means(points))

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The distance to the nearer end of the range; negative beyond it."""
        return np.minimum(points - self.lowest, self.highest - points)

    def log_peaks(self, bumps: Bumps) -> np.ndarray:
        """The largest log-likelihood that each observation can have."""
        return -np.log(np.sqrt(2 * np.pi) * bumps.scales)

    def exponents(self, centres: np.ndarray, scales: np.ndarray, points: np.ndarray) -> np.ndarray:
        """log B, with no cut-off."""
        return -0.5 * ((points - centres[:, None]) / scales[:, None]).clip(-1e150, 1e150) ** 2

    def below(self, limits: np.ndarray, means: np.ndarray, noise: float) -> np.ndarray:
        """The probability that an observation's own estimate of its mean is less than the limit."""
        return ndtr((limits - means) / noise)


class Poisson(Normal):
    name, code, noise = "poisson", kernels.POISSON, "exposure"
    reach = 2 * np.sqrt(kernels.DEPTH)
    lowest = 0.0
    rounding_cure = "huge values are as good as normal, and in that family a typical value can be subtracted"

    def bumps(self, values: np.ndarray, noise: np.ndarray) -> Bumps:
        return Bumps(self.coordinates(values / noise), 1 / np.sqrt(noise))

    def observable(self, bumps: Bumps) -> Bumps:
        events = self.means(bumps.centres / bumps.scales)
        whole = np.rint(events).clip(1)
        kinked = (events > 0) & (events < _SMOOTH) & (np.abs(events - whole) > _WHOLE)
        return Bumps(bumps.centres, np.where(kinked, bumps.centres / self.coordinates(whole), bumps.scales))

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(means)

    def means(self, points: np.ndarray) -> np.ndarray:
        return points**2 / 4

    def log_peaks(self, bumps: Bumps) -> np.ndarray:
        return _poisson_peaks(self.means(bumps.centres / bumps.scales))

    def exponents(self, centres: np.ndarray, scales: np.ndarray, points: np.ndarray) -> np.ndarray:
        exact = kernels.exponents(self.code, centres, 1 / scales, points)
        exact[(self.depths(points) == 0) & (points != centres[:, None])] = -np.inf
        return np.maximum(exact, -1e300)  # a row of count 0 that no atom explains still gets a posterior mean

    def below(self, limits: np.ndarray, means: np.ndarray, noise: float) -> np.ndarray:
        most = np.ceil(limits * noise) - 1
        return np.where(most < 0, 0.0, pdtr(most.clip(0), means * noise))


class Binomial(Poisson):
    name, code, noise = "binomial", kernels.BINOMIAL, "trials"
    highest = np.pi
    rounding_cure = "if a chance is very near 1, give the numbers of failures as the values"

    def bumps(self, values: np.ndarray, noise: np.ndarray) -> Bumps:
        return Bumps(2 * np.arctan2(np.sqrt(values), np.sqrt(noise - values)), 1 / np.sqrt(noise))

    def observable(self, bumps: Bumps) -> Bumps:
        successes, failures = self._outcomes(bumps)
        rarer, trials = np.minimum(successes, failures), successes + failures
        whole = np.rint(rarer)
        trials = np.rint(trials * np.where(whole > 0, whole / rarer.clip(0.5), 1))
        rounded = self.bumps(np.where(successes < failures, whole, trials - whole), trials)
        return Bumps(*np.where(rarer < _SMOOTH, rounded, bumps))

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        return 2 * np.arctan2(np.sqrt(means), np.sqrt(1 - means))

    def means(self, points: np.ndarray) -> np.ndarray:
        return np.where(points < np.pi / 2, np.sin(points / 2) ** 2, 1 - np.cos(points / 2) ** 2)

    def log_peaks(self, bumps: Bumps) -> np.ndarray:
        successes, failures = np.rint(self._outcomes(bumps))
        return _poisson_peaks(successes) + _poisson_peaks(failures) - _poisson_peaks(successes + failures)

    def below(self, limits: np.ndarray, means: np.ndarray, noise: float) -> np.ndarray:
        least = np.ceil(limits * noise)  # that many successes reach the limit
        reached = betainc(least.clip(1, noise), noise + 1 - least.clip(1, noise), means)
        return np.select([least < 1, least > noise], [0.0, 1.0], 1 - reached)

    def _outcomes(self, bumps: Bumps) -> np.ndarray:
        """The successes, and the failures."""
        return (np.array(kernels.half_angles(bumps.centres)) / bumps.scales) ** 2


def _poisson_peaks(values: np.ndarray) -> np.ndarray:
    """The log-probability of each value, where the expected value is the same."""
    large = np.maximum(values, _STIRLING)
    stirling = -0.5 * np.log(2 * np.pi * large) - (1 - 1 / (30 * large**2)) / (12 * large)
    return np.where(values < _STIRLING, xlogy(values, values) - values - gammaln(values + 1), stirling)


Family = Normal
FAMILIES = {family.name: family for family in (Normal(), Poisson(), Binomial())}
