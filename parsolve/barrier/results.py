"""The result of `minimize`. docs/minimize.md defines the evidence."""

from dataclasses import dataclass

import numpy as np

from parsolve.run import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A point of the caller's problem, and how well its multipliers show that it is optimal."""

    x: np.ndarray
    fun: float
    max_violation: float
    """The largest amount by which x breaks a constraint, in the caller's units. It meets the bounds."""
    gap: float = np.inf
    """How far `fun` can be from the minimum, according to the multipliers; infinite if they fail."""
    dual_residual: float = np.inf
    multipliers: np.ndarray | None = None
    """One per row, through all constraints in order: positive at an upper side, negative at a lower."""
    bound_multipliers: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Minimum(Solution, Result):
    """The result of `minimize`: the best `Solution` found, or the evidence that there is none."""

    certificate: np.ndarray | None = None
    """If infeasible: weights of the rows, signed like the multipliers, that add up to a contradiction."""
    ray: np.ndarray | None = None
    """If unbounded: a direction from x in which the cost falls and all constraints hold for ever."""
