"""How many threads a process may use, and the cap on BLAS that keeps it to that."""

import os
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

BLAS_VARIABLES = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}
"""Each library's own variable. All of them also obey OMP_NUM_THREADS."""

_lock = threading.Lock()
_users = 0
_cap = ExitStack()


def allowed_cores() -> Collection[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)


def usable_cores() -> int:
    """How many cores this process may run on, or OMP_NUM_THREADS if that is fewer."""
    cores, asked = len(allowed_cores()), os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdecimal() else cores


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Cap each BLAS library at `count` threads, unless the user set a variable that it obeys.

    The cap is one per process: of overlapping solves the first sets it and the last lifts it.
    """
    global _users
    if os.environ.get("OMP_NUM_THREADS"):
        yield
        return
    with _lock:
        if not _users:
            unset = tuple(name for name, variable in BLAS_VARIABLES.items() if not os.environ.get(variable))
            for library in _libraries(unset).lib_controllers:  # `limit` takes as long as a small solve
                if (before := library.num_threads) != count:
                    library.set_num_threads(count)
                    _cap.callback(library.set_num_threads, before)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _cap.close()


@lru_cache(maxsize=1)
def _libraries(names: tuple[str, ...]) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done once, when SciPy has loaded its own BLAS."""
    import_module("scipy.linalg")
    return ThreadpoolController().select(internal_api=[*names, "flexiblas"])
