"""The constraints that `feasible_point` and `minimize` take: their kinds, their checks, and whole models."""

from parsolve.constraints.checked import Checked, CheckedLinear, CheckedSmooth, checked_sides
from parsolve.constraints.checking import Constraints, check_constraints
from parsolve.constraints.kinds import Ball, BoundsLike, ConstraintLike, Convex, Linear, Projection, Quadratic
from parsolve.constraints.memory import require_room
from parsolve.constraints.models import LinearProgram, ModelLike, as_model, read_lp
