"""The nonparametric maximum-likelihood estimate of a mixing distribution."""

from parsolve.mixture.results import Mixture
from parsolve.mixture.solve import fit_mixture

__all__ = ["Mixture", "fit_mixture"]
