"""What the launcher of this process says about the job, known without starting MPI."""

import os

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "JSM_NAMESPACE_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "JSM_NAMESPACE_RANK")
_RANKS_HERE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")


def launched_tasks() -> int | None:
    """How many copies of this program the launcher says it started, if it says."""
    # An MPI launcher's word comes first: inside Slurm, mpirun starts its own helpers as a job step.
    # SLURM_NTASKS is no evidence, since the batch shell has it too.
    return _first_number(*_SIZES, "SLURM_STEP_NUM_TASKS")


def mpi_tasks() -> int:
    """How many copies an MPI library's own launcher started, as opposed to Slurm's."""
    return _first_number(*_SIZES) or 1


def launched_rank() -> int:
    """This copy's number."""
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
