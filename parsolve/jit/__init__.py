"""How kernels are compiled: without the GIL, cached where possible, and by one process at a time."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding

from parsolve.jit import internals, store

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered and fused. Full fastmath would also assume that no NaN occurs, and then a NaN
# iterate reports a largest violation of zero.
_REORDER = {"reassoc", "contract"}
_INTERPRETED = numba.config.DISABLE_JIT  # type: ignore[attr-defined]

prefetch: Callable[..., None] = (lambda array, index: None) if _INTERPRETED else internals.prefetch
"""In a kernel, start loading `array[index]` into the cache. The index may lie beyond the end."""


def kernel(function: F) -> F:
    """Compile `function` on first use. Its sums may be reordered, which lets them vectorize."""
    return _compile(function, fastmath=_REORDER)


def strict_kernel(function: F) -> F:
    """Like `kernel`, with every operation rounded as written: for compensated sums and error bounds."""
    return _compile(function, fastmath=False)


def inline(function: F) -> F:
    """A small helper that is pasted into the kernels that call it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))


def compiler() -> tuple[str, str]:
    """What decides a kernel's machine code: Numba's version, and the processor that it compiles for."""
    return numba.__version__, binding.get_host_cpu_name()


def cache_folder() -> str | None:
    """Where compiled kernels are kept, if any folder is writable."""
    folder = store.writable_folder(__file__)
    return None if folder is None else str(folder)


def _compile(function: F, fastmath: set[str] | bool) -> F:
    if _INTERPRETED:
        return function
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(function, fastmath=fastmath, **options)
    internals.attach_cache(dispatcher)
    return cast(F, dispatcher)
