"""How a rank that fails ends the whole job, so that no other waits for it. Importing this starts no MPI."""

import signal
import sys
import time
import zlib
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import TracebackType
from typing import TYPE_CHECKING

from parsolve.backends.launcher import mpi_tasks

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_START_SECONDS = 10  # how long a failing rank waits for the others to start MPI,
_AGREE_SECONDS = 3  # and then for them to fail alike
_TAGS = 2**15  # as many as every MPI library must allow


def is_agreed(error: BaseException) -> bool:
    """Whether every rank of the job is ending with this error, so that none is left waiting for another.

    The ranks find out by asking each other: one may have caught the error, or be in another communicator.
    """
    if "_on_every_rank" not in vars(error):
        if (world := _world()) is None or world.size == 1:
            return False
        tag = zlib.crc32(str(error).encode(errors="replace")) % _TAGS
        vars(error)["_on_every_rank"] = _all_arrive(world, tag)
    return vars(error)["_on_every_rank"]


def abort_unless_agreed(error: BaseException, status: int = 1) -> None:
    """Have this process end the whole MPI job when it exits, if other ranks may be waiting for it."""
    if "mpi4py.MPI" not in sys.modules and mpi_tasks() > 1:
        # MPICH's mpirun overlooks a rank that exits before MPI has started, but not one that is killed.
        signal.alarm(_START_SECONDS)
        with suppress(ImportError, RuntimeError):
            import_module("mpi4py.MPI")
        signal.alarm(0)
    if (world := _world()) is not None and world.size > 1 and not is_agreed(error):
        from mpi4py.run import set_abort_status

        set_abort_status(status)


def _world() -> "Intracomm | None":
    """The world communicator, if MPI is running."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _all_arrive(world: "Intracomm", tag: int) -> bool:
    """A barrier that gives up. It uses no collective, since the other ranks may be inside one."""
    deadline, distance = time.monotonic() + _AGREE_SECONDS, 1
    while distance < world.size:
        sent = world.Isend(b"", (world.rank + distance) % world.size, tag)
        heard = world.Irecv(bytearray(), (world.rank - distance) % world.size, tag)
        while not (heard.Test() and sent.Test()):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        distance *= 2
    return True


@cache  # so that it acts once
def abort_on_uncaught_errors() -> None:
    """Do what `python -m mpi4py` does, for scripts that were started without it."""
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        show(kind, error, traceback)
        abort_unless_agreed(error)

    sys.excepthook = hook
