"""Blocks of rows in the form that kernels expect, and checks of their content."""

import numpy as np
import scipy.sparse as sp

from parsolve.data.containers import is_from, numbers_of
from parsolve.data.rows import Block, RowsLike, csr_view, float_type
from parsolve.data.structure import as_csr, require_sound
from parsolve.errors import InputError
from parsolve.jit import inline, kernel

_SOUND, _DISORDERED, _BROKEN = range(3)


def standard(block: Block, name: str, *, keep_dtype: bool = False, any_order: bool = False) -> Block:
    """A read-only block: C-ordered, or CSR with sorted indices and no repeats; float32 or float64.

    A block that has this form already is not copied. Being read-only protects the caller's arrays, and
    gives memory maps and ordinary arrays one compiled kernel. With `any_order`, a row's indices may stay
    unsorted, which spares a copy; SciPy is then safe for products only, since it would sort in place.
    """
    dtype = block.dtype.newbyteorder("=") if keep_dtype else float_type(block.dtype)
    if not sp.issparse(block):
        return read_only(np.ascontiguousarray(block, dtype=dtype))
    matrix = as_csr(block, name)
    index = np.promote_types(matrix.indices.dtype, np.int32)
    data = read_only(np.ascontiguousarray(matrix.data, dtype=dtype))
    indices, indptr = (
        read_only(np.ascontiguousarray(a, dtype=index)) for a in (matrix.indices, matrix.indptr)
    )
    view = csr_view(data, indices, indptr, matrix.shape[1])
    found = _inspect(indptr, indices.view(f"u{indices.itemsize}"), matrix.shape[1])
    if found == _BROKEN:
        raise InputError(f"{name} is not a valid CSR matrix: its indices point outside it; build it again")
    if found == _DISORDERED and (not any_order or _has_repeats(indptr, indices, matrix.shape[1])):
        ordered = view.sorted_indices()
        if not ordered.has_canonical_format:
            return standard(canonical(ordered), name)
        return standard(ordered, name, keep_dtype=keep_dtype)
    return view


def canonical(matrix: Block | sp.sparray) -> sp.csr_array:
    """A sparse matrix as float64 CSR with sorted indices and no repeats. It is copied only if need be."""
    rows = sp.csr_array(matrix)
    data = rows.data.astype(np.float64, copy=False)  # the matrix's own `astype` would sort it in place
    rows = sp.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def returned(value: RowsLike, name: str) -> Block:
    """What a user's function returned, as a NumPy array, or a `canonical` one if it is sparse and real."""
    if type(value) is np.ndarray:
        return value
    if any(is_from(value, library) for library in ("sparse", "pandas", "xarray")):
        value = numbers_of(value, name)
    if not isinstance(value, sp.sparray | sp.spmatrix):
        return np.asarray(value)
    require_sound(value, name)
    return canonical(value) if value.ndim == 2 and value.dtype.kind in "biuf" else value.toarray()


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def dense(block: Block) -> np.ndarray:
    """`block` as a float64 NumPy array."""
    return np.asarray(
        block.toarray() if isinstance(block, sp.sparray | sp.spmatrix) else block, dtype=np.float64
    )


def require_finite(block: Block, name: str, start: int = 0) -> None:
    """Name the first NaN or infinity in `block`, whose first row is row `start` of `name`."""
    values = np.ravel(block.data if sp.issparse(block) else block)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()) or (finite := np.isfinite(values)).all():
            return
    at = int(finite.argmin())
    if isinstance(block, sp.sparray | sp.spmatrix):
        row, *column = np.searchsorted(block.indptr, at, side="right") - 1, block.indices[at]
    else:
        row, *column = np.unravel_index(at, block.shape)
    place = f"row {start + row}" + (f", column {column[0]}" if column else "")
    raise InputError(f"{name} has {values[at]} in {place} (counting from 0); replace it or drop the row")


def checksum(block: Block, start: int) -> int:
    """A 64-bit sum over the nonzero entries and their places: the blocks' sums add up to the whole's."""
    if not isinstance(block, np.ndarray):
        return int(_checksum_sparse(block.indptr, block.indices, block.data, start))
    return int(_checksum_dense(block.reshape(block.shape[0], -1), start))


@kernel
def _inspect(indptr: np.ndarray, indices: np.ndarray, columns: int) -> int:
    """The pointers must be known to be sound. The indices are unsigned, so a negative one is huge."""
    if indptr[-1] == 0:
        return _SOUND
    most, descents, later = indices[0], 0, indices[1:]
    for k in range(indptr[-1] - 1):
        most = max(most, later[k])
        descents += later[k] <= indices[k]
    if most >= columns:
        return _BROKEN
    for i in range(1, len(indptr) - 1):  # a descent between two rows is no disorder
        if 0 < indptr[i] < indptr[i + 1]:
            descents -= indices[indptr[i]] <= indices[indptr[i] - 1]
    return _DISORDERED if descents else _SOUND


@kernel
def _has_repeats(indptr: np.ndarray, indices: np.ndarray, columns: int) -> bool:
    last_row, repeats = np.full(columns, -1, indptr.dtype), 0
    for i in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            repeats += last_row[np.uint64(indices[k])] == i
            last_row[np.uint64(indices[k])] = i
    return repeats > 0


@inline
def _mix(z: np.uint64) -> np.uint64:
    """The finalizer of SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _entry_hash(row: int, column: int, value: float) -> np.uint64:
    place = _mix(_mix(np.uint64(row + 1)) + np.uint64(column))
    return _mix(place ^ np.float64(value).view(np.uint64)) if value != 0 else np.uint64(0)


@kernel
def _checksum_dense(block: np.ndarray, start: int) -> np.uint64:
    total = np.uint64(0)
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            total += _entry_hash(start + i, j, block[i, j])
    return total


@kernel
def _checksum_sparse(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, start: int) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            total += _entry_hash(start + i, indices[k], data[k])
    return total
