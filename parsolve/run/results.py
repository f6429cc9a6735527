"""What every solve returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from enum import StrEnum

from parsolve.run.summary import Detail, Names, as_html, as_text


class Status(StrEnum):
    """How a solve ended. It compares equal to its lower-case name.

    >>> ps.feasible_point(ps.Linear([[1]], lower=1)).status == ps.Status.FEASIBLE == "feasible"
    True
    """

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
    """The fields that all results share, beside a `status`. A result prints as a short summary."""

    message: str
    """What happened and, without a verdict, what to try next."""
    iterations: int
    passes: int
    """Reductions that swept over the rows."""
    seconds: float
    """Wall time of the call, plus that of the runs it resumed."""
    resumable: bool
    """Whether a signal or the time limit stopped the solve and its checkpoint was saved."""
    _names: Names = field(default=Names(), repr=False)
    """For the summary alone: no file or JSON holds them."""

    def __init_subclass__(cls) -> None:
        # `dataclass` gives a class a `__repr__` of all its fields, unless the class has one of its own.
        if "__repr__" not in vars(cls):
            cls.__repr__ = Outcome.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        return as_html(self._summary())

    def _summary(self) -> list[Detail]:
        iterations = "1 iteration" if self.iterations == 1 else f"{self.iterations} iterations"
        passes = "1 pass" if self.passes == 1 else f"{self.passes} passes"
        return [self._headline(), *self._details(), f"{iterations}, {passes}, {self.seconds:.3g} s"]

    def _headline(self) -> str:
        return self.message

    def _details(self) -> Iterator[Detail]:
        """A solver's own lines and tables; unless it chooses them, its fields."""
        shared = {entry.name for entry in fields(Result)}
        for entry in fields(self):
            if entry.repr and entry.name not in shared:
                yield f"{entry.name} = {getattr(self, entry.name)}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Outcome):
    """A result with one status. A hull batch has one per query instead.

    >>> r = ps.feasible_point(ps.Linear([[1]], equal=0))
    >>> r.success
    True
    >>> print(r)
    feasible: ...
    largest violation 0
      x[0] = 0
    0 iterations, ...
    """

    status: Status

    @property
    def success(self) -> bool:
        """Whether what was asked for was found: feasible, inside or converged. "infeasible" is no success."""
        return self.status in SUCCESS

    def __bool__(self) -> bool:
        return self.success

    def _headline(self) -> str:
        return f"{self.status}: {self.message}"
