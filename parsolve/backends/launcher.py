"""What the launcher of this process says, and how a rank that fails ends the whole job."""

import os
import signal
import sys
import time
import zlib
from contextlib import suppress
from importlib import import_module
from types import TracebackType
from typing import Any

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "JSM_NAMESPACE_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "JSM_NAMESPACE_RANK")
_RANKS_HERE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_START_SECONDS = 10  # how long a failing rank waits for the others to start MPI,
_AGREE_SECONDS = 3  # and then for them to fail alike
_hooked = False


def launched_tasks() -> int | None:
    """How many copies of this program the launcher says it started, if it says."""
    # An MPI launcher's word comes first: inside Slurm, mpirun starts its own helpers as a job step.
    # SLURM_NTASKS is no evidence, since the batch shell has it too.
    return _first_number(*_SIZES, "SLURM_STEP_NUM_TASKS")


def launched_rank() -> int:
    """This copy's number, known without starting MPI."""
    in_step = ("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ()
    return _first_number(*_RANKS, *in_step) or 0


def ranks_on_this_host() -> int:
    """How many copies the launcher says it started here, whichever communicators they are in."""
    return _first_number(*_RANKS_HERE) or 1


def under_mpi_launcher() -> bool:
    return _first_number(*_SIZES, *_RANKS) is not None or (launched_tasks() or 1) > 1


def _first_number(*variables: str) -> int | None:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdecimal()), None)


def is_agreed(error: BaseException) -> bool:
    """Whether every rank of the job is ending with this error, so that none is left waiting for another.

    The ranks find out by asking each other: one may have caught the error, or be in another communicator.
    """
    if "_on_every_rank" not in vars(error):
        if (world := _world()) is None or world.size == 1:
            return False
        vars(error)["_on_every_rank"] = _all_arrive(
            world, tag=zlib.crc32(str(error).encode(errors="replace")) % 2**15
        )
    return vars(error)["_on_every_rank"]


def abort_unless_agreed(error: BaseException, status: int = 1) -> None:
    """Have this process end the whole MPI job when it exits, if other ranks may be waiting for it."""
    if "mpi4py.MPI" not in sys.modules and (_first_number(*_SIZES) or 1) > 1:
        # MPICH's mpirun overlooks a rank that exits before MPI has started, but not one that is killed.
        signal.alarm(_START_SECONDS)
        with suppress(ImportError, RuntimeError):
            import_module("mpi4py.MPI")
        signal.alarm(0)
    if (world := _world()) is not None and world.size > 1 and not is_agreed(error):
        from mpi4py.run import set_abort_status

        set_abort_status(status)


def _world() -> Any:
    """The world communicator, if MPI is running."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _all_arrive(world: Any, tag: int) -> bool:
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


def abort_on_uncaught_errors() -> None:
    """Do what `python -m mpi4py` does, for scripts that were started without it."""
    global _hooked
    if _hooked:
        return
    _hooked, show = True, sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        show(kind, error, traceback)
        abort_unless_agreed(error)

    sys.excepthook = hook
