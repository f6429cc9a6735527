"""Minimizing a convex cost under very many constraints, with logarithmic barriers."""

from parsolve.barrier.results import Minimum
from parsolve.barrier.solve import minimize
