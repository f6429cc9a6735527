"""What a solver gives the loop: a state, and a method that steps from one state to the next."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from parsolve.backends import Space
from parsolve.run.results import Status


@dataclass(kw_only=True)
class State:
    """All that changes during a solve, and so all that a checkpoint holds.

    A method adds fields: NumPy arrays, numbers, text, None, and lists, tuples or dicts of these. It sets
    `status` and `message` when it is done. The fields' names are part of the checkpoint format.

    >>> from dataclasses import dataclass
    >>> from parsolve.engine import State
    >>> @dataclass
    ... class Estimate(State):
    ...     x: float
    >>> Estimate(1.0)
    Estimate(status=None, message='', x=1.0)
    """

    status: Status | None = None
    message: str = ""


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """Settings, and a step from one state to the next. Under MPI, every rank or the root runs it.

    >>> from dataclasses import dataclass
    >>> from parsolve.engine import Method, Run, State, Status
    >>> @dataclass
    ... class Estimate(State):
    ...     x: float
    >>> class SquareRoot(Method):
    ...     state_type = Estimate
    ...     def start(self):
    ...         return Estimate(1.0)
    ...     def step(self, state):
    ...         x = (state.x + 2 / state.x) / 2
    ...         return Estimate(x, status=Status.CONVERGED if abs(x * x - 2) < 1e-12 else None)
    >>> with Run() as run:
    ...     print(round(run.iterate(SquareRoot(), {"solver": "square root"}).x, 6))
    1.414214
    """

    state_type: type[S]
    max_iter = 1000
    """The iteration limit if the user gives none."""
    space: Space | None = None
    """Whose vectors `save` and `figures` mark as `Spread`, if they do."""

    @abstractmethod
    def start(self) -> S:
        """The state before the first iteration. It may be done already."""

    @abstractmethod
    def step(self, state: S) -> S:
        """One iteration. It may change `state` and return it."""

    def figures(self, state: S) -> dict[str, Any]:
        """What the callback gets; the plain numbers among them are also shown as progress."""
        return {}

    def save(self, state: S) -> dict[str, Any]:
        """The content of a checkpoint. A method that keeps values on the shards collects them here."""
        return vars(state)

    def restore(self, saved: dict[str, Any]) -> S:
        """The inverse of `save`, perhaps on another layout."""
        return self.state_type(**saved)
