"""A Dask worker process that lasts exactly as long as its scheduler."""

import asyncio
import logging
import os
import signal
import sys
from typing import Any, NoReturn

import dask
from distributed import Worker

from parsolve.backends.dask.cluster import patience


def serve(scheduler: str, threads: int = 1, **options: Any) -> NoReturn:
    async def work() -> None:
        async with Worker(
            scheduler,
            nthreads=threads,
            memory_limit=0,  # shards cannot be spilled, so a limit could only stop the worker
            death_timeout=patience(),
            dashboard_address="127.0.0.1:0",  # the status pages cannot be turned off, and have no TLS
            **options,
        ) as worker:
            await worker.finished()

    dask.config.set({"distributed.worker.profile.enabled": False})
    asyncio.run(work())
    sys.stdout.flush()
    os._exit(0)  # without waiting for a pass that nobody wants any more


if __name__ == "__main__":
    # A batch system signals every process of a job, but the solve needs its workers until it has saved.
    for name in {"SIGTERM", "SIGUSR1"} & vars(signal).keys():
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    serve(sys.argv[1], host="127.0.0.1", local_directory=sys.argv[2], silence_logs=logging.CRITICAL)
