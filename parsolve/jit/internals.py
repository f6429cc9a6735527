"""All that parsolve uses of Numba beyond its documented interface: the cache, and one LLVM intrinsic.

tests/engine/test_internals.py names each private part that is relied on here.
"""

import gc
import pickle
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import config, serialize, sigutils, types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import Signature
from numba.extending import intrinsic

from parsolve.jit.fingerprint import digest
from parsolve.jit.store import Entry

_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "USING_SVML", "DEBUGINFO_DEFAULT")
"""Those of Numba's settings that change the machine code."""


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


def attach_cache(dispatcher: Any) -> None:
    """Keep a kernel's machine code on disk, and let one process at a time compile what is missing."""
    cache = dispatcher._cache = _Cache(dispatcher)
    compile_signature = dispatcher.compile

    def compile_in_turn(signature: Signature) -> object:
        with global_compiler_lock, cache.turns:
            return compile_signature(signature)

    dispatcher.compile = compile_in_turn


class _Cache(NullCache):
    """Takes the place of Numba's cache, which is not safe for several nodes or for helpers in other files."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self.turns = ExitStack()
        """Keeps other processes waiting from a miss until the kernel is saved, or fails to compile."""

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        entry = self._entry(sig)
        if (content := entry.read()) is None:
            self.turns.enter_context(entry.turn())
            content = entry.read()
        if content is not None:
            return _rebuild(content, target_context)
        if gc.isenabled():  # compiling makes so many objects that the search for garbage slows it down
            gc.disable()
            self.turns.callback(gc.enable)
        return None

    def save_overload(self, sig: Signature, data: Any) -> None:
        if not data.library.has_dynamic_globals:  # addresses, which hold in this process only
            self._entry(sig).write(serialize.dumps(data._reduce()))

    def _entry(self, sig: Signature) -> Entry:
        function, processor = self._dispatcher.py_func, self._dispatcher.targetctx.codegen().magic_tuple()
        settings = [getattr(config, name, None) for name in _SETTINGS]
        return Entry(
            source=function.__code__.co_filename,
            kernel=f"{function.__module__}.{function.__name__.strip('<>')}",
            code=digest(self._dispatcher, _VERSIONS),
            variant=digest(_spelled_out(sigutils.normalize_signature(sig)[0]), processor, settings),
        )


def _spelled_out(kinds: Sequence[types.Type]) -> list[object]:
    """The names of types, and the fields of named tuples, which their names leave out."""
    return [
        (kind.name, getattr(kind, "fields", None), _spelled_out(getattr(kind, "types", ()))) for kind in kinds
    ]


def _rebuild(content: bytes, context: BaseContext) -> CompileResult | None:
    # Numba would first import all that it can compile, which takes longer than a small solve. Machine code
    # needs only the runtime, unless it hashes: so kernels use no sets or dicts.
    with suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(content))
    with suppress(Exception):
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(content))
    return None
