"""Nonlinear least squares in a box, sharded over the residuals."""

from parsolve.lsq.solve import LeastSquaresResult, least_squares

__all__ = ["LeastSquaresResult", "least_squares"]
