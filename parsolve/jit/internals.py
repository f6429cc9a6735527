"""All that parsolve uses of Numba beyond its documented interface: the cache, and one LLVM intrinsic.

tests/engine/test_internals.py names each private part that is relied on here.
"""

import os
import pickle
import time
from contextlib import suppress
from typing import IO, Any

from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import Signature
from numba.extending import intrinsic

_LONGEST_WAIT = 120.0  # seconds, after which the process that compiles is taken to be stuck
_turn: list[IO[str]] = []  # the open lock file, while this process compiles


def _typed_prefetch(
    typing_context: object, array: types.Array, index: types.Integer
) -> tuple[Signature, object]:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: list[ir.Value]) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # for reading, kept close, data
        return context.get_dummy_value()

    return types.void(array, index), emit


prefetch = intrinsic(_typed_prefetch)


def cache_folder() -> str | None:
    """Where compiled kernels are kept, if any folder is writable."""
    with suppress(RuntimeError):
        return _Cache(cache_folder).cache_path
    return None


def attach_cache(dispatcher: Any) -> None:
    """Keep a kernel's machine code on disk, and let one process at a time compile what is missing."""
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # no writable folder: compile in every process
        return
    compile_signature = dispatcher.compile

    def compile_in_turn(signature: Signature) -> object:
        with global_compiler_lock:
            if _turn:  # a kernel that the one being compiled calls
                return compile_signature(signature)
            try:
                return compile_signature(signature)
            finally:
                while _turn:
                    _turn.pop().close()

    dispatcher.compile = compile_in_turn


class _Cache(FunctionCache):
    """Numba's cache. A miss waits for a process that is compiling, and a full or damaged cache is a miss."""

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        found = self._find(sig, target_context)
        if found is None and not _turn:
            _take_turn(self.cache_path)
            found = self._find(sig, target_context)
        return found

    def _find(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        # Numba would first import all that it can compile, which takes longer than a small solve. Machine
        # code needs only the runtime, unless it hashes: so kernels use no sets or dicts.
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Signature, data: CompileResult) -> None:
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
