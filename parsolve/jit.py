"""How kernels are compiled: without the GIL, cached where possible, and by one process at a time."""

import os
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused. Full fastmath would also assume that no NaN occurs, and then a NaN
# iterate reports a largest violation of zero.
_REORDER = {"reassoc", "contract"}
_INTERPRETED = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_LONGEST_WAIT = 120.0  # seconds
_turn: list[IO[str]] = []  # the open lock file, while this process compiles


def kernel(function: F) -> F:
    """Compile `function` on first use. Its sums may be reordered, which lets them vectorize."""
    return _compile(function, fastmath=_REORDER)


def strict_kernel(function: F) -> F:
    """Like `kernel`, with every operation rounded as written: for compensated sums and error bounds."""
    return _compile(function, fastmath=False)


def inline(function: F) -> F:
    """A small helper that is pasted into the kernels that call it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))


def _typed_prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # for reading, kept close, data
        return context.get_dummy_value()

    return numba.void(array, index), emit


prefetch: Any = (lambda array, index: None) if _INTERPRETED else intrinsic(_typed_prefetch)
"""In a kernel, start loading `array[index]` into the cache. The index may lie beyond the end."""


def cache_folder() -> str | None:
    """Where compiled kernels are kept, if any folder is writable."""
    with suppress(RuntimeError):
        return _Cache(cache_folder).cache_path
    return None


def _compile(function: F, **options: Any) -> F:
    if _INTERPRETED:
        return function
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # no writable folder: compile in every process
        return cast(F, dispatcher)
    compile_signature = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock:
            if _turn:  # a kernel that the one being compiled calls
                return compile_signature(signature)
            try:
                return compile_signature(signature)
            finally:
                while _turn:
                    _turn.pop().close()

    dispatcher.compile = compile_in_turn
    return cast(F, dispatcher)


class _Cache(FunctionCache):
    """Numba's cache. A miss waits for a process that is compiling, and a full or damaged cache is a miss."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = self._find(sig, target_context)
        if found is None and not _turn:
            _take_turn(self.cache_path)
            found = self._find(sig, target_context)
        return found

    def _find(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all that it can compile, which takes longer than a small solve. Machine
        # code needs only the runtime, unless it hashes: so kernels use no sets or dicts.
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            try:
                super().save_overload(sig, data)
            except (EOFError, pickle.UnpicklingError):  # the index is damaged
                self.flush()
                super().save_overload(sig, data)


def _take_turn(folder: str) -> None:
    """Lock `folder`. Where there are no file locks, or the holder is stuck, go on without."""
    deadline = time.monotonic() + _LONGEST_WAIT
    with suppress(ImportError, OSError):
        import fcntl

        _turn.append(open(os.path.join(folder, "compile.lock"), "a"))  # noqa: SIM115
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(_turn[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            time.sleep(0.02)
