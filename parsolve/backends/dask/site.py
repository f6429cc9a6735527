"""A Dask scheduler for a batch job, whose workers come from the same allocation or from dask-jobqueue."""

import logging
import os
import shlex
import signal
import sys
from collections.abc import Mapping
from pathlib import Path

import dask
from distributed import Scheduler, Security, SpecCluster

from parsolve.backends.dask.cluster import NO_DASHBOARD


def make_keys(folder: Path) -> None:
    """Write a new key and its certificate, for this user alone."""
    security = Security.temporary()
    for name, text in (("key.pem", security.tls_worker_key), ("cert.pem", security.tls_worker_cert)):
        with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(str(text))


def use_settings(variables: Mapping[str, str]) -> None:
    """Give Dask these environment variables, here and in the processes that this one starts."""
    os.environ.update(variables)
    dask.config.refresh()


def open_scheduler(protocol: str, interface: str | None) -> SpecCluster:
    """A scheduler on a free port, for workers that somebody else starts."""
    options = {"protocol": protocol, "interface": interface, "port": 0, **NO_DASHBOARD}
    return SpecCluster(scheduler={"cls": Scheduler, "options": options}, silence_logs=logging.ERROR)


def open_jobqueue(
    protocol: str, interface: str | None, kind: str, jobs: int, **options: object
) -> SpecCluster:
    """A scheduler on a free port, and `jobs` batch jobs of workers. `options` go to dask-jobqueue."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    signal.signal(signal.SIGINT, on_interrupt)  # the import replaces it by one that exits

    cluster = getattr(dask_jobqueue, kind)(
        protocol=f"{protocol}://",
        interface=interface,
        python=shlex.quote(sys.executable),
        scheduler_options={"port": 0, **NO_DASHBOARD},
        worker_extra_args=["--no-dashboard", "--dashboard-address", NO_DASHBOARD["dashboard_address"]],
        **options,
    )

    async def submit() -> None:
        cluster.scale(jobs=jobs)
        await cluster  # which raises what the batch system said to a job that it refused

    cluster.sync(submit)
    return cluster
