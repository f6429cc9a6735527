"""What every solve returns."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. It compares equal to its lower-case name."""

    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    INSIDE = "inside"
    OUTSIDE = "outside"
    CONVERGED = "converged"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    LIMIT = "limit"
    INTERRUPTED = "interrupted"

    def __repr__(self) -> str:
        return repr(self.value)


SUCCESS = (Status.FEASIBLE, Status.INSIDE, Status.CONVERGED)
NO_VERDICT = (Status.STALLED, Status.LIMIT, Status.INTERRUPTED)


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The fields that all results share, beside a `status`."""

    message: str
    """What happened and, without a verdict, what to try next."""
    iterations: int
    passes: int
    """Reductions that swept over the rows."""
    seconds: float
    """Wall time of the call, plus that of the runs it resumed."""
    resumable: bool
    """Whether a signal or the time limit stopped the solve and its checkpoint was saved."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Outcome):
    """A result with one status. A hull batch has one per query instead."""

    status: Status

    @property
    def success(self) -> bool:
        """Whether what was asked for was found: feasible, inside or converged. "infeasible" is no success."""
        return self.status in SUCCESS

    def __bool__(self) -> bool:
        return self.success
