"""Nonlinear least squares in a box, sharded over the residuals."""

from parsolve.lsq.results import LeastSquaresResult
from parsolve.lsq.solve import least_squares

__all__ = ["LeastSquaresResult", "least_squares"]
