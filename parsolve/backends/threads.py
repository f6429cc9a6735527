"""How many threads a process may use, and the cap on BLAS that keeps it to that."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

_lock = threading.Lock()
_users = 0
_limit: Any = None


def usable_cores() -> int:
    """The cores that this process may run on, or OMP_NUM_THREADS if that is fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdecimal() else cores


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Cap BLAS at `count` threads, unless the user set a thread variable.

    The cap is one per process: of overlapping solves the first sets it and the last lifts it.
    """
    global _users, _limit
    if any(os.environ.get(variable) for variable in THREAD_VARIABLES):
        yield
        return
    with _lock:
        if not _users:
            _limit = _controller("scipy.linalg" in sys.modules).limit(limits=count, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.restore_original_limits()


@lru_cache(maxsize=1)
def _controller(scipy_blas_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so look again only once SciPy has loaded its own BLAS."""
    return ThreadpoolController()
