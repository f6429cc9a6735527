"""What the launcher of this process says about the job, known without starting MPI."""

import os

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "JSM_NAMESPACE_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "JSM_NAMESPACE_RANK")
_RANKS_HERE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
"""These come from an MPI library's own launcher, and never from srun."""


def launched_tasks() -> int | None:
    """How many copies of this program the launcher says it started, if it says."""
    # An MPI launcher's word comes first: inside Slurm, mpirun starts its own helpers as a job step.
    # SLURM_NTASKS is no evidence, since the batch shell has it too.
    return _said(*_SIZES, "SLURM_STEP_NUM_TASKS")


def mpi_tasks() -> int:
    """How many copies an MPI library's own launcher started, as opposed to Slurm's."""
    return _said(*_SIZES) or 1


def launched_rank() -> int:
    """This copy's number."""
    in_step = ("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ()
    return _said(*_RANKS, *in_step) or 0


def ranks_on_this_host() -> int:
    """How many copies the launcher says it started here, whichever communicators they are in."""
    return _first_number(*_RANKS_HERE) or 1


def under_mpi_launcher() -> bool:
    return _said(*_SIZES, *_RANKS) is not None or (launched_tasks() or 1) > 1


def _said(*variables: str) -> int | None:
    """The first of `variables` that speaks of this program.

    A command typed into `srun -n 2 --pty bash` runs once, but inherits the variables of a step of two tasks.
    """
    if _in_interactive_step() and _first_number(*_RANKS_HERE) is None:
        is_the_task = _first_number("SLURM_TASK_PID") == os.getpid()
        variables = tuple(name for name in variables if is_the_task and not name.startswith("SLURM"))
    return _first_number(*variables)


def _in_interactive_step() -> bool:
    """A step that was started from an interactive one inherits its port, but reads from a pipe."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        return not os.readlink(f"/proc/{_first_number('SLURM_TASK_PID')}/fd/0").startswith("pipe:")
    except OSError:
        return True


def _first_number(*variables: str) -> int | None:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdecimal()), None)
