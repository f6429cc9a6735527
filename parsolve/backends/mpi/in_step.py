"""Keeping ranks in step: every exchange also carries the alarms, and the news of any rank's failure."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np

from parsolve.backends.drivers import Drivers
from parsolve.backends.fields import Layout, Max
from parsolve.backends.launcher import launched_tasks
from parsolve.backends.mpi.abort import abort_on_uncaught_errors
from parsolve.backends.mpi.messages import MPI, allreduce, pkl5
from parsolve.errors import BackendError, InputError

T = TypeVar("T")

_ALARM_BITS = 1 << np.arange(5)
_HEADER = Max(3 + len(_ALARM_BITS))  # failed; a tag of the call and minus that tag; the alarm bits
_OUT_OF_STEP = (
    "the ranks fell out of step: they made different calls, or the same call with different numbers. Give "
    "all the same arguments; if they have them, set PARSOLVE_MPI_LEAD=1 to let rank 0 compute for all"
)


class InStep(Drivers):
    alike = True
    """Whether all ranks can repeat a method's arithmetic and get the same bits."""

    def __init__(self, comm: MPI.Intracomm | None) -> None:
        tasks, world = launched_tasks(), MPI.COMM_WORLD.size
        if tasks not in (None, world):
            raise InputError(
                f"the launcher started {tasks} tasks, but MPI sees {world}: the launcher and the MPI library "
                "do not match. Use the library's own mpirun, or srun --mpi=pmi2 or pmix (see srun "
                "--mpi=list; an older Intel MPI also needs I_MPI_PMI_LIBRARY). `parsolve doctor` shows the "
                "library in use. For separate solves, choose the local backend"
            )
        abort_on_uncaught_errors()
        self.comm = pkl5.Intracomm(MPI.COMM_WORLD if comm is None else comm)
        self.is_root, self.is_alone = self.comm.rank == 0, self.comm.size == 1
        self._heard: int | None = None
        self._common_error: Exception | None = None
        """Among unlike ranks, the last error that `exchange` raised on all of them."""

    def once(self, function: Callable[[], T]) -> T:
        if self.leads:
            return function()
        with self.together():
            value = function() if self.is_root else None
        received = self.comm.bcast(value)
        return cast(T, value if self.is_root else received)

    def everyone(self, value: T) -> list[T]:
        return [value] if self.leads else self.comm.allgather(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        if self.leads:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        self.confer(failure)

    def alarms(self, *, fresh: bool = False) -> int:
        if fresh or self._heard is None:
            self.everywhere(self.confer)
        heard, self._heard = self._heard, None
        return heard or 0

    def confer(self, failure: Exception | None = None, tag: int = 0) -> None:
        """An `exchange` of the news alone."""
        self.exchange(Layout([]), np.empty(0), failure, tag)

    def exchange(self, layout: Layout, mine: np.ndarray, failure: Exception | None, tag: int) -> np.ndarray:
        """One Allreduce of `mine`. All ranks raise the first `failure`, or an error if their tags differ."""
        alarms = (super().alarms() & _ALARM_BITS) > 0
        buffer = np.concatenate((mine, (failure is not None, tag, -tag), alarms))
        allreduce(self.comm, Layout([*layout.fields, _HEADER]), buffer)
        failed, most, minus_least = buffer[layout.size : layout.size + 3]
        if failed or most != -minus_least:
            error = self._first_failure(failure) if failed else BackendError(_OUT_OF_STEP)
            self._common_error = None if self.alike else error
            raise error
        self._heard = int(buffer[layout.size + 3 :] @ _ALARM_BITS)
        return buffer[: layout.size]

    def _first_failure(self, mine: Exception | None) -> Exception:
        rank, error = next((r, e) for r, e in enumerate(self.everyone(portable(mine))) if e is not None)
        if mine is not None and rank == self.comm.rank:
            error = mine
        elif not isinstance(error, InputError):
            error.add_note(f"(raised on rank {rank})")
        return error


def portable(error: Exception | None) -> Exception | None:
    """`error`, or its text if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
