"""Getting a Dask client: on a loopback cluster of our own, or on a scheduler that is running."""

import json
import logging
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from tempfile import TemporaryDirectory

import dask
from distributed import Client, LocalCluster, Security

from parsolve.backends.threads import BLAS_VARIABLES, usable_cores
from parsolve.errors import BackendError, InputError, positive

NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
"""Options for a scheduler. Its status pages cannot be turned off, and have no TLS."""


def patience() -> float:
    """Seconds to wait for a scheduler, for a silent worker, or for a worker when there is none."""
    text = os.environ.get("PARSOLVE_DASK_TIMEOUT", "30")
    try:
        return positive(float(text), "PARSOLVE_DASK_TIMEOUT")
    except ValueError:
        raise InputError(f"PARSOLVE_DASK_TIMEOUT must be a number of seconds, not {text!r}") from None


def configured_scheduler() -> str | None:
    """The scheduler that a plain `Client()` would join: DASK_SCHEDULER_ADDRESS, or Dask's settings."""
    return dask.config.get("scheduler-address", None)


def start_client(workers: int | None, stack: ExitStack) -> Client:
    """One single-threaded worker process per core, on loopback. `stack` closes them.

    Dask's own nannies would run the user's script again in each worker, change this process's thread
    variables, and share its Ctrl-C, which is for the solve: it needs its workers to finish the iteration.
    """
    cluster = stack.enter_context(
        LocalCluster(
            n_workers=0, host="127.0.0.1", scheduler_kwargs=NO_DASHBOARD, silence_logs=logging.CRITICAL
        )
    )
    scratch = stack.enter_context(TemporaryDirectory(prefix="parsolve-", ignore_cleanup_errors=True))
    command = [sys.executable, "-Pum", "parsolve.backends.dask.worker", cluster.scheduler_address, scratch]
    caps = {} if os.environ.get("OMP_NUM_THREADS") else dict.fromkeys(BLAS_VARIABLES.values(), "1")
    environment = {
        "NUMBA_NUM_THREADS": "1",
        **caps,
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
    }
    processes = []
    for _ in range(workers or usable_cores()):
        process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True)
        stack.enter_context(process)
        stack.callback(process.kill)
        processes.append(process)
    client = Client(cluster, set_as_default=False)
    stack.callback(client.close)
    while len(cluster.scheduler.workers) < len(processes):
        if failed := [process.returncode for process in processes if process.poll() is not None]:
            raise BackendError(f"a Dask worker ended with status {failed[0]} as it started")
        time.sleep(0.01)
    return client


def connect_client(scheduler: str, stack: ExitStack) -> Client:
    """A client of the scheduler at an address, or named in a scheduler file. `stack` closes it."""
    is_address = "://" in scheduler or scheduler.rpartition(":")[2].isdecimal()
    deadline = time.monotonic() + patience()
    while not is_address and not os.path.isfile(scheduler):  # Dask itself would wait for ever
        if time.monotonic() > deadline:
            raise InputError(f"the scheduler file {scheduler} does not exist; start the scheduler first")
        time.sleep(0.1)
    try:
        if not is_address:
            scheduler = _address_in(scheduler, deadline)
        if scheduler.startswith("tls://") and Security().get_connection_args("client")["ssl_context"] is None:
            raise ValueError("set distributed.comm.tls in Dask's settings, or tls_key in a launch profile")
        client = Client.__new__(Client)
        stack.callback(client.close)  # first, since a client that failed to start would hang Python's exit
        Client.__init__(client, scheduler, timeout=patience(), set_as_default=False)
    except OSError as error:
        raise BackendError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use the Dask scheduler {scheduler}: {error}") from None
    return client


def _address_in(path: str, deadline: float) -> str:
    while os.path.getsize(path) == 0 and time.monotonic() < deadline:  # it is being written
        time.sleep(0.1)
    with open(path, encoding="utf-8") as file:
        content = json.load(file)
    if not isinstance(content, dict) or "address" not in content:
        raise ValueError("it is not a scheduler file")
    return content["address"]
