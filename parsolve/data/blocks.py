"""Blocks of rows in the form that kernels expect, and checks of their content."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data.containers import is_from, numbers_of
from parsolve.data.rows import Block, as_rows, csr_view, float_type
from parsolve.data.structure import as_csr
from parsolve.errors import InputError, callers_level
from parsolve.jit import inline, kernel

_SOUND, _DISORDERED, _BROKEN = range(3)


def standard(block: Block, name: str, *, keep_dtype: bool = False) -> Block:
    """A read-only block: C-ordered, or CSR with sorted indices and no repeats; float32 or float64.

    A block that has this form already is not copied. Being read-only protects the caller's arrays, and
    gives memory maps and ordinary arrays one compiled kernel.
    """
    dtype = block.dtype.newbyteorder("=") if keep_dtype else float_type(block.dtype)
    if not sp.issparse(block):
        return read_only(np.ascontiguousarray(block, dtype=dtype))
    block = as_csr(block, name)
    index = np.promote_types(block.indices.dtype, np.int32)
    data = read_only(np.ascontiguousarray(block.data, dtype=dtype))
    indices, indptr = (read_only(np.ascontiguousarray(a, dtype=index)) for a in (block.indices, block.indptr))
    view = csr_view(data, indices, indptr, block.shape[1])
    found = _inspect(indptr, indices, block.shape[1])
    if found == _BROKEN:
        raise InputError(f"{name} is not a valid CSR matrix: its indices point outside it; build it again")
    if found == _DISORDERED:  # SciPy would put it in order in place, at the first chance
        ordered = view.sorted_indices()
        if not ordered.has_canonical_format:
            return standard(canonical(ordered), name)
        return standard(ordered, name, keep_dtype=keep_dtype)
    return view


def canonical(matrix: Any) -> sp.csr_array:
    """A sparse matrix as float64 CSR with sorted indices and no repeats. It is copied only if need be."""
    rows = sp.csr_array(matrix)
    data = rows.data.astype(np.float64, copy=False)  # the matrix's own `astype` would sort it in place
    rows = sp.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def returned(value: Any, name: str) -> Any:
    """What a user's function returned, as a NumPy array, or a `canonical` one if it is sparse and real."""
    if type(value) is np.ndarray:
        return value
    if any(is_from(value, library) for library in ("sparse", "pandas", "xarray")):
        value = numbers_of(value, name)
    if not sp.issparse(value):
        return np.asarray(value)
    return canonical(value) if value.ndim == 2 and value.dtype.kind in "biuf" else value.toarray()


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def dense(block: Block) -> np.ndarray:
    """`block` as a float64 NumPy array."""
    return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)


def require_finite(block: Block, name: str, start: int = 0) -> None:
    """Name the first NaN or infinity in `block`, whose first row is row `start` of `name`."""
    sparse = sp.issparse(block)
    values = np.ravel(block.data if sparse else block)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()) or (finite := np.isfinite(values)).all():
            return
    at = int(finite.argmin())
    if sparse:
        row, *column = np.searchsorted(block.indptr, at, side="right") - 1, block.indices[at]
    else:
        row, *column = np.unravel_index(at, block.shape)
    place = f"row {start + row}" + (f", column {column[0]}" if column else "")
    raise InputError(f"{name} has {values[at]} in {place} (counting from 0); replace it or drop the row")


def vector(value: Any, name: str, size: int | None = None, *, finite: bool = True) -> np.ndarray:
    """A small replicated argument as a new float64 vector. A number is repeated `size` times."""
    if isinstance(value, int | float | np.number) or getattr(value, "shape", None) == ():
        value = np.full(1 if size is None else size, numbers_of(value, name))
    rows = as_rows(value, name, ndim=1)
    result = dense(rows.read(0, len(rows))).copy()
    if size not in (None, len(result)):
        raise InputError(f"{rows.name} has {len(result)} entries, but {size} are needed")
    require_finite(result if finite else np.where(np.isinf(result), 0, result), rows.name)
    return result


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
    lo = vector(-np.inf if bounds[0] is None else bounds[0], "the lower bound", size, finite=False)
    hi = vector(np.inf if bounds[1] is None else bounds[1], "the upper bound", size, finite=False)
    if (empty := (lo > hi) | (lo == np.inf) | (hi == -np.inf)).any():
        j = int(empty.argmax())
        raise InputError(f"bounds leave no value for unknown {j}: lower {lo[j]}, upper {hi[j]}")
    return lo, hi


def _could_be_pairs(bounds: Any) -> bool:
    """Whether bounds on two unknowns also make sense, and another one, in the manner of SciPy's `linprog`."""
    if isinstance(bounds, tuple) and not all(isinstance(side, tuple) for side in bounds):
        return False
    with suppress(TypeError, ValueError):
        (a, b), (c, d) = np.array(bounds, dtype=np.float64)
        return bool(a < b and c < d and b != c)
    return False


def checksum(block: Block, start: int) -> int:
    """A 64-bit sum over the nonzero entries and their places: the blocks' sums add up to the whole's."""
    if sp.issparse(block):
        return int(_checksum_sparse(block.indptr, block.indices, block.data, start))
    return int(_checksum_dense(block.reshape(block.shape[0], -1), start))


@kernel
def _inspect(indptr: np.ndarray, indices: np.ndarray, columns: int) -> int:
    """The pointers must be known to be sound."""
    least, most, descents = 0, -1, 0
    for k in range(indptr[-1]):
        least, most = min(least, indices[k]), max(most, indices[k])
    if least < 0 or most >= columns:
        return _BROKEN
    for k in range(indptr[-1] - 1):
        descents += indices[k + 1] <= indices[k]
    for i in range(1, len(indptr) - 1):  # a descent between two rows is no disorder
        if 0 < indptr[i] < indptr[i + 1]:
            descents -= indices[indptr[i]] <= indices[indptr[i] - 1]
    return _DISORDERED if descents else _SOUND


@inline
def _mix(z: Any) -> Any:
    """The finalizer of SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _entry_hash(row: int, column: int, value: float) -> Any:
    place = _mix(_mix(np.uint64(row + 1)) + np.uint64(column))
    return _mix(place ^ np.float64(value).view(np.uint64)) if value != 0 else np.uint64(0)


@kernel
def _checksum_dense(block: np.ndarray, start: int) -> Any:
    total = np.uint64(0)
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            total += _entry_hash(start + i, j, block[i, j])
    return total


@kernel
def _checksum_sparse(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, start: int) -> Any:
    total = np.uint64(0)
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            total += _entry_hash(start + i, indices[k], data[k])
    return total
