"""Where shards live and how their partial results meet. Only this package knows MPI or Dask."""

import sys
from typing import Any

from parsolve.backends.arithmetic import crc
from parsolve.backends.built import OperatorBlocks
from parsolve.backends.drivers import Dismissed
from parsolve.backends.fields import Field, Least, Max, Min, Sum, Triangle
from parsolve.backends.launcher import launched_tasks
from parsolve.backends.mpi.abort import abort_on_uncaught_errors
from parsolve.backends.shards import Group, Shards
from parsolve.backends.spread import Shard, Space, Spread
from parsolve.backends.team import Team
from parsolve.backends.threads import allowed_cores
from parsolve.errors import InputError, whole_number

__all__ = ["Dismissed", "Field", "Group", "Least", "Max", "Min", "Shards", "Sum", "Team", "Triangle"]
__all__ += ["OperatorBlocks", "Shard", "Space", "Spread", "allowed_cores", "crc", "open_team"]


if (launched_tasks() or 1) > 1:
    abort_on_uncaught_errors()


def open_team(backend: Any = "local", workers: int | None = None) -> Team:
    """The team for a `backend` argument, to be closed by the caller. A team is lent as it is."""
    if isinstance(backend, Team):
        return backend.lend()
    if workers is not None:
        workers = whole_number(workers, "workers", least=1)
    name = backend if isinstance(backend, str) else None
    if name == "local":
        from parsolve.backends.local import LocalTeam

        return LocalTeam(workers)
    if name == "mpi" or _is_instance(backend, "mpi4py.MPI", "Intracomm"):
        from parsolve.backends.mpi.team import MpiTeam

        return MpiTeam(None if name else backend)
    if name == "dask" or _is_instance(backend, "distributed", "Client"):
        from parsolve.backends.dask.team import DaskTeam

        return DaskTeam.start(workers) if name else DaskTeam(backend)
    raise InputError(
        f'backend must be "local", "mpi", "dask", an mpi4py communicator or a Dask Client, not {backend!r}'
    )


def _is_instance(value: object, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))
