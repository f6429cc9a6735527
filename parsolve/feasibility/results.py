"""The result of `feasible_point`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parsolve.run import Result, Status
from parsolve.run.summary import Detail, unknowns


@dataclass(frozen=True, kw_only=True, eq=False)
class FeasibilityResult(Result):
    """Rows are numbered from 0, through the constraint blocks in order."""

    x: np.ndarray
    """Inside the bounds. Unless it is feasible or within the discrepancy, the least violating point found."""
    max_violation: float
    """The largest amount by which `x` breaks a constraint, in the caller's units."""
    worst_rows: np.ndarray
    """Up to five rows that `x` breaks by more than `tol`, the worst first."""
    worst_violations: np.ndarray
    certificate: np.ndarray | None = None
    """If infeasible, the Farkas multipliers y: positive ones weigh `upper`, negative ones `lower`."""
    cut_points: np.ndarray | None = None
    """If the proof involves functions: the points, one per row, where they were linearized."""
    cut_weights: np.ndarray | None = None
    """The multipliers of the linearizations at each of those points. They add up to `certificate`."""

    def _details(self) -> Iterator[Detail]:
        yield f"largest violation {self.max_violation:.3g}"
        if self.status != Status.CONVERGED:  # noisy rows are all violated a little
            for row, violation in zip(self.worst_rows, self.worst_violations, strict=True):
                yield f"  {self._names.row(row)} is violated by {violation:.6g}"
        if self.certificate is not None:
            yield f"rows in the certificate {self._names.heaviest(self.certificate)}"
        yield from unknowns(self.x, self._names)
