"""Finding a point that meets all constraints, or a proof that there is none."""

from parsolve.feasibility.constraints import Ball, Convex, Linear, Projection, Quadratic
from parsolve.feasibility.lp import read_lp

__all__ = ["Ball", "Convex", "Linear", "Projection", "Quadratic", "read_lp"]
