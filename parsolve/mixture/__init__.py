"""The nonparametric maximum-likelihood estimate of a mixing distribution."""

from parsolve.mixture.solve import Mixture, fit_mixture

__all__ = ["Mixture", "fit_mixture"]
