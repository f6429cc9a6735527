"""The processes that drive a solve by running its method, and how they stay in agreement."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")


class Dismissed(BaseException):
    """Carries a solve's value or error up the stack of a rank that served the root, past any handler."""

    def __init__(self, value: Any, error: Exception | None) -> None:
        self.value, self.error = value, error


class Drivers:
    """With threads or Dask, one process drives, as here. MPI, where every rank does, overrides all this."""

    is_root = True
    """Whether this process is the one that prints and writes."""
    is_alone = True
    """Whether no other process drives, so that there is nobody to disagree with."""
    passes = 0
    alarm: Callable[[], int] | None = None
    """Gives this process's flags for `alarms`, while a loop listens for them."""
    wants_stop: Callable[[], bool] | None = None
    """During a solve, whether its time limit or a signal should end a wait for workers."""

    def once(self, function: Callable[[], T]) -> T:
        """Run `function` on the root alone; every rank gets its value or its error. Not for inner loops."""
        return function()

    def everyone(self, value: T) -> list[T]:
        """Each rank's `value`. Not for inner loops."""
        return [value]

    def together(self) -> AbstractContextManager[None]:
        """An error in this block on any rank is raised on all. The block must hold nothing collective."""
        return nullcontext()

    @property
    def leads(self) -> bool:
        """Whether this is the root of unlike ranks, running a solve for all. See mpi/lead.py.

        It is then the one driver: `once`, `everyone` and `together` involve no other rank.
        """
        return False

    def prepare_lead(self) -> bool:
        """Have the root lead from the next verb until `end_lead`. False if there is no need."""
        return False

    def begin_lead(self) -> None:
        """Start a prepared lead without waiting for a verb."""

    def end_lead(self, value: object, error: BaseException | None) -> None:
        """Give the ranks that served the solve's value or error, which they raise as `Dismissed`."""

    def share(self, value: object) -> None:
        """From now on, `value` in a call of `everywhere` stands for each rank's own copy. Collective."""

    def everywhere(self, function: Callable[[*Args], T], *args: *Args) -> T:
        """Run `function(*args)` on all ranks in step, even while the root leads. It may be collective."""
        return function(*args)

    def mirrored(self, function: T) -> T:
        """A user's function that a method calls itself, such that every rank calls it when the root does."""
        return function

    def alarms(self, *, fresh: bool = False) -> int:
        """The bitwise or of every rank's `alarm()`, as of the last reduction unless `fresh`."""
        return self.alarm() if self.alarm else 0
