"""Finding a point that meets all constraints, or a proof that there is none."""

from parsolve.feasibility.solve import feasible_point
from parsolve.feasibility.superiorization import TotalVariation
