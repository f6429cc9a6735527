"""The samples that Raupp (1998, section VI.3) fitted mixtures to. Each function gives values and scales."""

import numpy as np

Observed = tuple[np.ndarray, np.ndarray]

_DESIGNS = {  # atoms, weights, variances
    2: ((-2, 0, 1), (6 / 15, 8 / 15, 1 / 15), (0.04, 0.04, 0.04)),
    3: ((-3, 0, 2), (0.5, 0.3, 0.2), (0.066016, 0.00772, 0.023814)),
}


def cure_rates() -> Observed:
    """Differences of cure rates in 13 trials, from Lesperance and Kalbfleisch (1992)."""
    hundredths = [-18, -14, -9, -7, -6, -4, 0, 2, 6, 7, 16, 19, 25]
    thousandths = [17, 28, 6, 1, 3, 11, 3, 1, 8, 8, 67, 17, 13]
    return np.array(hundredths) / 100, np.sqrt(np.array(thousandths) / 1000)


def first_experiment() -> Observed:
    """The 12 printed draws around -2, 0 and 2."""
    low = [-1.89616, -1.79389, -2.29948, -2.06602, -1.96902, -1.94217]
    return np.array([*low, 0.16808, 0.16745, -0.34241, 0.28461, 1.96437, 1.99195]), np.full(12, 0.2)


def experiment(number: int, size: int, seed: int = 0) -> Observed:
    """A fresh sample for experiment 2 or 3, in which each of three atoms supplies its exact share."""
    atoms, weights, variances = map(np.array, _DESIGNS[number])
    source = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)
    scales = np.sqrt(variances[source])
    return np.random.default_rng(seed).normal(atoms[source], scales), scales
