"""The result of `feasible_point`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from parsolve.feasibility.conflicts import MOST_LISTED, Conflict, Share, shares_of
from parsolve.run import Result, Status
from parsolve.run.summary import Detail, unknowns


@dataclass(frozen=True, kw_only=True, eq=False)
class FeasibilityResult(Result):
    """Rows are numbered from 0, through the constraint blocks in order."""

    x: np.ndarray
    """Inside the bounds. Unless it is feasible or a discrepancy was given, the least violating one."""
    max_violation: float
    """The most by which `x` breaks a constraint, in the caller's units. Rows that may fail are left out."""
    worst_rows: np.ndarray
    """Up to five rows that `x` breaks by more than `tol`, the worst first."""
    worst_violations: np.ndarray
    block_names: tuple[str, ...] = ()
    block_starts: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    """The number of each block's first row, and then the count of all rows."""
    block_violations: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """`max_violation` for each block."""
    certificate: np.ndarray | None = None
    """If infeasible, the Farkas multipliers y: positive ones weigh `upper`, negative ones `lower`."""
    certificate_gap: float | None = None
    """By how much the least value of (Aᵀy)·x over the bounds exceeds what the sides allow."""
    certificate_violations: np.ndarray | None = None
    """By how much `x` breaks each row whose multiplier is not zero, in the rows' order."""
    cut_points: np.ndarray | None = None
    """If the proof involves functions: the points, one per row, where they were linearized."""
    cut_weights: np.ndarray | None = None
    """The multipliers of the linearizations at each of those points. They add up to `certificate`."""

    @property
    def conflict(self) -> list[Conflict]:
        """If infeasible, the blocks that contradict each other within the bounds. The others play no part."""
        if self.certificate is None or self.certificate_violations is None:
            return []
        found, used = [], np.flatnonzero(self.certificate)
        weights, edges = np.abs(self.certificate[used]), np.searchsorted(used, self.block_starts)
        for block in np.flatnonzero(np.diff(edges)):
            own = edges[block] + np.argsort(-weights[edges[block] : edges[block + 1]], kind="stable")
            conflict = Conflict(
                name=self.block_names[block],
                rows=used[own] - self.block_starts[block],
                multipliers=self.certificate[used[own]],
                violations=self.certificate_violations[own],
                missed_by=float(self.block_violations[block]),
                least_easing=float((self.certificate_gap or 0) / weights[own].sum()),
            )
            found.append(conflict)
        return found

    def _shares(self) -> list[Share]:
        return shares_of(self.conflict, self._names, len(self.block_names)) if self.conflict else []

    def _details(self) -> Iterator[Detail]:
        yield f"largest violation {self.max_violation:.3g}"
        if self.status != Status.CONVERGED:  # noisy rows are all violated a little
            for row, violation in zip(self.worst_rows, self.worst_violations, strict=True):
                yield f"  {self._names.row(row)} is violated by {violation:.6g}"
        if self.certificate is not None:
            yield f"rows in the certificate {self._names.heaviest(self.certificate)}"
        for share in (shares := self._shares())[:MOST_LISTED]:
            yield f"  {share.label}: {share.share:.0%} of the conflict, missed by {share.missed_by:.6g}"
        if len(shares) > MOST_LISTED:
            yield f"  ... and {len(shares) - MOST_LISTED:,} more"
        yield from unknowns(self.x, self._names)
