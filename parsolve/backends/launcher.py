"""What the environment says about the launcher that started this process."""

import os
import sys
from types import TracebackType

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "JSM_NAMESPACE_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "JSM_NAMESPACE_RANK")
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


def under_mpi_launcher() -> bool:
    return _first_number(*_SIZES, *_RANKS) is not None or (launched_tasks() or 1) > 1


def _first_number(*variables: str) -> int | None:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdecimal()), None)


def mark_agreed(error: BaseException) -> None:
    """Record that every rank raises `error`, so that none is left waiting for another."""
    error.__dict__["_on_every_rank"] = True


def is_agreed(error: BaseException) -> bool:
    return getattr(error, "_on_every_rank", False)


def abort_unless_agreed(error: BaseException, status: int = 1) -> None:
    """Have this process end the whole MPI job when it exits, if other ranks may be waiting for it."""
    if "mpi4py.MPI" in sys.modules and not is_agreed(error):
        from mpi4py import MPI
        from mpi4py.run import set_abort_status

        if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
            set_abort_status(status)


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
