"""Checking the index arrays of a sparse matrix, which SciPy's conversions would follow out of bounds.

SciPy's own `check_format` changes the matrix, and does not cover every format.
"""

import numpy as np
import scipy.sparse as sp

from parsolve.errors import InputError

_MISFIT = "its arrays do not fit its shape"
_OUTSIDE = "its indices point outside it"


def as_csr(matrix: sp.sparray, name: str) -> sp.csr_array:
    """`matrix` as CSR with sound row pointers. Its column indices are for each shard to check."""
    require_sound(matrix, name, indices=matrix.format != "csr")
    return matrix.tocsr()


def require_sound(matrix: sp.sparray, name: str, *, indices: bool = True) -> None:
    if cause := flaw(matrix, indices=indices):
        raise InputError(f"{name} is not a valid {matrix.format.upper()} matrix: {cause}; build it again")


def flaw(matrix: sp.sparray, *, indices: bool = True) -> str | None:
    """What is wrong with `matrix`, if anything. Without `indices`, a compressed one's are not looked at."""
    match matrix.format:
        case "csr" | "csc" | "bsr":
            return _compressed_flaw(matrix, indices)
        case "coo":
            fits = matrix.data.ndim == 1 and len(matrix.coords) == matrix.ndim
            if not fits or not all(_is_index(axis, len(matrix.data)) for axis in matrix.coords):
                return _MISFIT
            return None if all(map(_within, matrix.coords, matrix.shape)) else _OUTSIDE
        case "dia":
            return None if matrix.data.ndim == 2 and _is_index(matrix.offsets, len(matrix.data)) else _MISFIT
        case "lil":
            lengths = [*map(len, matrix.rows)]
            if len(lengths) != matrix.shape[0] or lengths != [*map(len, matrix.data)]:
                return _MISFIT
            inside = all(min(row) >= 0 and max(row) < matrix.shape[1] for row in matrix.rows if row)
            return None if inside else _OUTSIDE
    return None


def _compressed_flaw(matrix: sp.sparray, indices: bool) -> str | None:
    data, indptr = matrix.data, matrix.indptr
    major, minor = matrix.shape[::-1] if matrix.format == "csc" else (1, *matrix.shape)[-2:]
    if data.ndim != (3 if matrix.format == "bsr" else 1):
        return _MISFIT
    if matrix.format == "bsr":
        _, height, width = data.shape
        if not height * width or major % height or minor % width:
            return _MISFIT
        major, minor = major // height, minor // width
    if not _is_index(indptr, major + 1) or not _is_index(matrix.indices, len(data)):
        return _MISFIT
    if indptr[0] != 0 or indptr[-1] > len(data) or (indptr[1:] < indptr[:-1]).any():
        return "its pointers are out of order"
    return _OUTSIDE if indices and not _within(matrix.indices[: indptr[-1]], minor) else None


def _is_index(array: np.ndarray, length: int) -> bool:
    return array.shape == (length,) and array.dtype.kind in "iu"


def _within(indices: np.ndarray, size: int) -> bool:
    return not len(indices) or bool(0 <= indices.min() <= indices.max() < size)
