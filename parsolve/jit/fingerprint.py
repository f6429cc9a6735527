"""A digest of all the source that ends up in a kernel's machine code.

Numba's own cache watches only the kernel's file. But helpers are pasted in and constants are frozen, from
whichever file they come, so the digest follows every name that the kernel uses. It is taken from the loaded
code, so it is the same wherever the package is installed, and a file that changes under a running program
cannot mislead it.
"""

import hashlib
from collections.abc import Iterator
from enum import EnumType
from types import CodeType, FunctionType, ModuleType

import numpy as np


def digest(*facts: object) -> str:
    """Equal in two processes if `facts` mean the same to Numba: kernels, constants and tuples of these."""
    return hashlib.sha256(repr(list(_describe(facts, (), set()))).encode()).hexdigest()[:24]


def _describe(value: object, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """Plain facts about `value`, as used by code that mentions the attributes `names`."""
    if isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _describe(item, names, seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_argcount
        yield from _describe(value.co_consts, names, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if (value, names) not in seen:
            seen.add((value, names))
            yield from _describe([vars(value).get(name) for name in names], names, seen)
    elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
        yield from _describe(sorted(getattr(value, "targetoptions", {}).items()), names, seen)
        yield from _describe_function(value.__wrapped__, seen)
    elif isinstance(value, EnumType):
        yield repr(dict(value.__members__))
    elif hasattr(value, "__qualname__"):  # a class, or a function that Numba has its own version of
        yield getattr(value, "__module__", None), value.__qualname__, getattr(value, "_fields", None)
    else:
        yield repr(value)


def _describe_function(function: FunctionType, seen: set[object]) -> Iterator[object]:
    yield function.__module__, function.__qualname__
    if function not in seen:
        seen.add(function)
        names = tuple(_names(function.__code__))
        used = [function.__globals__.get(name) for name in names]
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        yield from _describe((function.__code__, function.__defaults__, used, enclosed), names, seen)


def _names(code: CodeType) -> Iterator[str]:
    """The global variables and attributes that `code` mentions, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
