"""Minimizing a convex cost under very many constraints, with logarithmic barriers."""

from parsolve.barrier.solve import Minimum, minimize

__all__ = ["Minimum", "minimize"]
