"""Finding a point that meets all constraints, or a proof that there is none."""

from parsolve.feasibility.constraints import Ball, Convex, Linear, Projection, Quadratic
from parsolve.feasibility.lp import read_lp
from parsolve.feasibility.solve import feasible_point
from parsolve.feasibility.superiorization import TotalVariation

__all__ = [
    "Ball",
    "Convex",
    "Linear",
    "Projection",
    "Quadratic",
    "TotalVariation",
    "feasible_point",
    "read_lp",
]
