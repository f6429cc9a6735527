"""The nonparametric maximum-likelihood estimate of a mixing distribution."""

from parsolve.mixture.fit import Mixture, fit_mixture

__all__ = ["Mixture", "fit_mixture"]
