"""How kernels are compiled: without the GIL, cached where possible, and by one process at a time."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused. Full fastmath would also assume that no NaN occurs, and then a NaN
# iterate reports a largest violation of zero.
_REORDER = {"reassoc", "contract"}
_holding_turn = False


def kernel(function: F) -> F:
    """Compile `function` on first use. Its sums may be reordered, which lets them vectorize."""
    return _compile(function, fastmath=_REORDER)


def strict_kernel(function: F) -> F:
    """Like `kernel`, with every operation rounded as written: for compensated sums and error bounds."""
    return _compile(function, fastmath=False)


def inline(function: F) -> F:
    """A small helper that is pasted into the kernels that call it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))


def _compile(function: F, **options: Any) -> F:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", **options)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # no writable folder: compile in every process
        return cast(F, dispatcher)
    compile_signature = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, _turn(dispatcher.stats.cache_path):
            try:
                return compile_signature(signature)
            except OSError:  # a full or unreadable cache
                dispatcher._cache.disable()
                return compile_signature(signature)

    dispatcher.compile = compile_in_turn
    return cast(F, dispatcher)


@contextmanager
def _turn(folder: str) -> Iterator[None]:
    """Wait while another process compiles into `folder`, so that this one finds the kernel there."""
    global _holding_turn
    if _holding_turn:  # a kernel that the one being compiled calls
        yield
        return
    with ExitStack() as stack:
        with suppress(ImportError, OSError):  # without file locks, each process compiles for itself
            import fcntl

            fcntl.flock(stack.enter_context(open(os.path.join(folder, "compile.lock"), "a")), fcntl.LOCK_EX)
        _holding_turn = True
        try:
            yield
        finally:
            _holding_turn = False
