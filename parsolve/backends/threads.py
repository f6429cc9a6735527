"""How many threads a process may use, where they run, and the cap on BLAS that keeps it to that."""

import ctypes
import os
import sys
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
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


class Pool(ThreadPoolExecutor):
    """Threads that work beside the one that submits to them.

    Linux may wake a thread on the core of its waker, unless it sees another that is quite idle. A pass of a
    few milliseconds is then over before the two are parted, and gains nothing. MPI ranks never sleep, so they
    are spared that. These threads are kept off the submitter's core, if there are cores enough.
    """

    def __init__(self, count: int) -> None:
        self._ids: list[int] = []
        super().__init__(count, "parsolve", lambda ids: ids.append(threading.get_native_id()), (self._ids,))
        self._cores, self._placed = set(allowed_cores()), (0, -1)
        self._has_room = sys.platform == "linux" and count < len(self._cores)

    def keep_apart(self) -> None:
        if self._has_room and (present := (len(self._ids), core := _libc().sched_getcpu())) != self._placed:
            self._placed = present
            for thread in self._ids:
                with suppress(OSError):  # the job's cores have changed
                    os.sched_setaffinity(thread, self._cores - {core})


@cache
def _libc() -> ctypes.PyDLL:
    return ctypes.PyDLL(None)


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
