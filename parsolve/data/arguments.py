"""The small arguments that every process holds whole: vectors and bounds."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from parsolve.data.blocks import dense, require_finite
from parsolve.data.containers import numbers_of
from parsolve.data.rows import RowsLike
from parsolve.data.sources import as_rows, flattened
from parsolve.errors import InputError, callers_level


def vector(value: RowsLike, name: str, size: int | None = None, *, finite: bool = True) -> np.ndarray:
    """A small replicated argument as a new float64 vector. A number is repeated `size` times."""
    if _is_number(value):
        value = np.full(1 if size is None else size, numbers_of(value, name))
    rows = as_rows(value, name, ndim=1)
    result = dense(rows.read(0, len(rows))).copy()
    if size not in (None, len(result)):
        raise InputError(f"{rows.name} has {len(result)} entries, but {size} are needed")
    require_finite(result if finite else np.where(np.isinf(result), 0, result), rows.name)
    return result


def compact_vector(value: RowsLike, name: str, size: int, *, finite: bool = True) -> np.ndarray:
    """Like `vector`, but a number is repeated without taking memory, and so is read-only."""
    if _is_number(value):
        return np.broadcast_to(vector(value, name, finite=finite), size)
    return vector(value, name, size, finite=finite)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) or getattr(value, "shape", None) == ()


def box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds on `size` unknowns, from None, a pair (lo, hi) or SciPy's `Bounds`."""
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb"):
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be a pair (lo, hi); each is None, a number or one number per unknown")
    if size == 2 and isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds):
        raise InputError(
            "bounds is a list of two tuples, which may mean (lo, hi) or one pair per unknown; "
            "write it as a tuple of lists: ([lo_0, lo_1], [hi_0, hi_1])"
        )
    if size == 2 and _could_be_pairs(bounds):
        warnings.warn(
            "bounds is read as (lo, hi), not as one pair per unknown; to make that plain, write it as a "
            "tuple of lists: ([lo_0, lo_1], [hi_0, hi_1])",
            stacklevel=callers_level(),
        )
    lo = compact_vector(-np.inf if bounds[0] is None else bounds[0], "the lower bound", size, finite=False)
    hi = compact_vector(np.inf if bounds[1] is None else bounds[1], "the upper bound", size, finite=False)
    if (empty := (lo > hi) | (lo == np.inf) | (hi == -np.inf)).any():
        j = int(empty.argmax())
        raise InputError(f"bounds leave no value for unknown {j}: lower {lo[j]}, upper {hi[j]}")
    return lo, hi


def flattened_bounds(bounds: Any, size: int) -> Any:
    """`bounds`, with each side that is an image of `size` entries as a vector."""
    if hasattr(bounds, "lb") and np.ndim(bounds.lb) > 1:
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    lo, hi = (flattened(side, size) for side in bounds)
    return bounds if lo is bounds[0] and hi is bounds[1] else (lo, hi)


def _could_be_pairs(bounds: Sequence[RowsLike]) -> bool:
    """Whether bounds on two unknowns also make sense, and another one, in the manner of SciPy's `linprog`."""
    if isinstance(bounds, tuple) and not all(isinstance(side, tuple) for side in bounds):
        return False
    with suppress(TypeError, ValueError):
        (lo_0, hi_0), (lo_1, hi_1) = np.array(bounds, dtype=np.float64)
        return bool(lo_0 < hi_0 and lo_1 < hi_1 and hi_0 != lo_1)
    return False
