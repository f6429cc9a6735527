"""The result of `minimize`. docs/minimize.md defines the evidence."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parsolve.run import Result
from parsolve.run.summary import Detail, unknowns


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

    def _details(self) -> Iterator[Detail]:
        if self.certificate is not None:
            yield f"rows in the certificate {self._names.heaviest(self.certificate)}"
            return
        yield f"objective {self.fun:.12g}, largest violation {self.max_violation:.3g}"
        if self.multipliers is not None:
            yield f"gap {self.gap:.3g}, dual residual {self.dual_residual:.3g}"
            yield f"rows with a multiplier {self._names.heaviest(self.multipliers)}"
        yield from unknowns(self.x, self._names)
