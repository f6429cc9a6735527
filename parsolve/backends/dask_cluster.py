"""Getting a Dask client: on a loopback cluster of our own, or on a scheduler that is running."""

import json
import logging
import os
import sys
import time
import types
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from distributed import Client, LocalCluster

from parsolve.backends.threads import usable_cores
from parsolve.errors import BackendError, InputError, positive


def patience() -> float:
    """Seconds to wait for a scheduler, or for a worker when there is none."""
    text = os.environ.get("PARSOLVE_DASK_TIMEOUT", "30")
    try:
        return positive(float(text), "PARSOLVE_DASK_TIMEOUT")
    except ValueError:
        raise InputError(f"PARSOLVE_DASK_TIMEOUT must be a number of seconds, not {text!r}") from None


def start_client(workers: int | None, stack: ExitStack) -> Client:
    """One single-threaded worker process per core, on loopback. `stack` closes them."""
    with _main_module_hidden():
        cluster = LocalCluster(
            n_workers=workers or usable_cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,  # shards cannot be spilled, so a limit could only kill the worker
            silence_logs=logging.CRITICAL,
        )
    stack.enter_context(cluster)
    client = Client(cluster, set_as_default=False)
    stack.callback(client.close)
    if hasattr(os, "setpgrp"):  # Ctrl-C is for the solve, which needs its workers to finish the iteration
        client.run(os.setpgrp)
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
        client = Client(scheduler, timeout=patience(), set_as_default=False)
    except OSError as error:
        raise BackendError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use the Dask scheduler {scheduler}: {error}") from None
    stack.callback(client.close)
    return client


def _address_in(path: str, deadline: float) -> str:
    while os.path.getsize(path) == 0 and time.monotonic() < deadline:  # it is being written
        time.sleep(0.1)
    with open(path, encoding="utf-8") as file:
        content = json.load(file)
    if not isinstance(content, dict) or "address" not in content:
        raise ValueError("it is not a scheduler file")
    return content["address"]


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script again. Its functions reach them by value."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
