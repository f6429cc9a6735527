"""The result of a fit."""

from dataclasses import dataclass

import numpy as np

from parsolve.run import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixture(Result):
    """A mixing distribution. Without a verdict it is the best one found, and `gap` still holds for it."""

    atoms: np.ndarray
    """The means, rates or chances that have weight, in increasing order."""
    weights: np.ndarray
    log_likelihood: float
    """With all constants."""
    gap: float
    """No mixing distribution has a log-likelihood above `log_likelihood + gap`."""
    posterior_means: np.ndarray
    """One for each row of `values`."""
    cuts: int
    """How many cutting planes the oracle supplied."""
