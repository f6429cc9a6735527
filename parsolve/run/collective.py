"""One answer on all ranks, even where they round differently. `backends/mpi/lead.py` tells how."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from parsolve.backends import Dismissed, Team, crc
from parsolve.data import ArrayRows, LocalPart
from parsolve.run.signals import stop_requests

P = ParamSpec("P")
T = TypeVar("T")


@dataclass
class Solve:
    """A stretch of code that the root may run for all ranks."""

    arguments: Callable[[], Mapping[str, object]] = dict
    """Gives this rank's arguments of the solve, by name."""
    team: Team | None = None

    def join(self, team: Team) -> None:
        """Let the root of `team` lead from the next verb on, if its ranks need that."""
        if self.team is None and team.prepare_lead():
            self.team = team

    def checksums(self, names: Iterable[str]) -> dict[str, str]:
        """A checksum of each named argument, for the ranks to compare."""
        given = self.arguments()
        return {name: str(crc(_content(given.get(name)))) for name in names}

    def run(self, body: Callable[[], T]) -> T:
        """The value of `body()`. If a root led it, every rank gets the root's value or error."""
        try:
            value = body()
        except Dismissed as dismissed:
            value, failure = dismissed.value, dismissed.error
        except BaseException as error:
            if self.team is not None:
                self.team.end_lead(None, error)
            raise
        else:
            if self.team is not None:
                self.team.end_lead(value, None)
            return value
        if failure is not None:
            raise failure
        return value


def _content(argument: object) -> object:
    """The numbers of an argument. Functions and a rank's own rows may differ between ranks, so have none."""
    if callable(argument) or isinstance(argument, LocalPart) or hasattr(argument, "__dask_graph__"):
        return None
    if isinstance(argument, ArrayRows):
        return argument.array
    if hasattr(argument, "lb") and hasattr(argument, "ub"):  # SciPy's Bounds
        return argument.lb, argument.ub
    return np.asarray(argument) if hasattr(argument, "columns") or hasattr(argument, "to_frame") else argument


_unclaimed: ContextVar[Solve | None] = ContextVar("parsolve_solve", default=None)


def collective(solver: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that opens one `Run` and returns a value that can be pickled.

    On ranks that round differently, the root then runs all of it from the first verb on, and not only the
    loop. So it must take in each rank's own rows and functions before that verb.

    >>> from parsolve.engine import Run, Sum, collective
    >>> @collective
    ... def mean(values, **options):
    ...     with Run(**options) as run:
    ...         rows = run.team.rows(values, "values", ndim=1)
    ...         shards = run.shard(lambda start, block: block, rows)
    ...         (total,) = shards.reduce(lambda part: [part.sum()], into=[Sum()])
    ...         return float(total / len(rows))
    >>> mean([1, 2, 6])
    3.0
    """
    signature = inspect.signature(solver)

    @wraps(solver)
    def on_all_ranks(*args: P.args, **kwargs: P.kwargs) -> T:
        solve = Solve(lambda: signature.bind(*args, **kwargs).arguments)
        token = _unclaimed.set(solve)
        try:
            with stop_requests():  # a program's own handler may exit, so it waits until all have the value
                return solve.run(lambda: solver(*args, **kwargs))
        finally:
            _unclaimed.reset(token)

    return on_all_ranks


def claim_solve() -> Solve | None:
    """The `collective` call that is opening its `Run`. Solves inside the user's functions do not see it."""
    solve = _unclaimed.get()
    _unclaimed.set(None)
    return solve
