"""From whatever a user gives as rows to a row source."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import scipy.sparse as sp

from parsolve.data.containers import as_table, column_names, index_of, is_dask, is_from, numbers_of
from parsolve.data.formats import open_file
from parsolve.data.headers import RowNames
from parsolve.data.rows import ArrayRows, Block, File, LocalPart, RowBlocks, Rows, RowsLike, as_file, is_file
from parsolve.data.structure import as_csr, require_sound
from parsolve.errors import InputError

if TYPE_CHECKING:
    import dask.array as da

Given = TypeVar("Given")


def as_rows(value: RowsLike, name: str, ndim: int | None = 2) -> Rows:
    """Any accepted kind of rows as a source with `ndim` dimensions (None: as many as it has).

    A vector (`ndim=1`) may come as one row or one column.
    """
    if isinstance(value, LocalPart):
        value = value.part
    if isinstance(value, RowBlocks):  # a team builds them before it comes here
        raise InputError(f"{name} is needed whole here, so it cannot be row_blocks; give an array or a path")
    if isinstance(value, Rows):
        rows = value
    elif is_file(value):
        rows = open_file(as_file(value), ndim)
    else:
        rows = _from_memory(value, name, ndim)
    if rows.dtype.kind not in "biuf":
        raise InputError(f"{rows.name} must hold real numbers, not {rows.dtype}")
    if not rows.shape or ndim not in (None, len(rows.shape)):
        raise _wrong_shape(rows.name, rows.shape, ndim)
    return rows


def flattened(value: Given, size: int) -> Given | File | LocalPart | np.ndarray:
    """An image or a sinogram of `size` entries as a vector, row after row. Anything else is left as it is.

    The shape of a data frame is never taken for that of an image. A rank's own part may have any size.
    """
    if is_file(value):
        return replace(as_file(value), entries=size)
    own = isinstance(value, LocalPart)
    array: Any = value.part if isinstance(value, LocalPart) else value
    if isinstance(array, list) and array and isinstance(array[0], list):
        with suppress(ValueError):
            array = np.array(array, dtype=np.float64)
    shape = (
        array.shape
        if hasattr(array, "ravel") or (is_from(array, "xarray") and hasattr(array, "shape"))
        else ()
    )
    if len(shape) < 2 or _is_flat(shape) or not (own or prod(shape) == size):
        return value
    flat = (array.data if is_from(array, "xarray") else array).ravel()
    return LocalPart(flat) if own else flat


def _wrong_shape(name: str, shape: tuple[int, ...], ndim: int | None) -> InputError:
    wanted = {1: "a vector", 2: "a matrix, with one row per item", None: "an array"}[ndim]
    return InputError(f"{name} must be {wanted}, but its shape is {shape}")


def _from_memory(value: RowsLike, name: str, ndim: int | None) -> Rows:
    if type(value) is np.ndarray and value.dtype != object and ndim != 1:  # it has no names to look for
        return ArrayRows(value, name)
    container = as_table(value)
    array, columns = numbers_of(container, name), column_names(container)
    if sp.issparse(array) and (array.ndim != 2 or ndim == 1):
        if array.ndim > 1 and not _is_flat(array.shape):  # as a dense array, it might not fit in memory
            raise _wrong_shape(name, array.shape, ndim or 2)
        require_sound(array, name)
        array = array.toarray()
    if ndim == 1 and _is_flat(array.shape):
        if array.shape[1] > 1:  # a row, whose header names its entries
            container = None
        else:
            columns = None
        if is_dask(array):
            array = array.map_blocks(_as_dense_if_sparse, meta=_as_dense_if_sparse(array._meta))
        array = array.ravel() if is_dask(array) else array.reshape(-1)
    rows: Rows
    if is_dask(array):
        rows = DaskRows(array, name, container)
    else:
        rows = ArrayRows(as_csr(array, name) if sp.issparse(array) else array, name)
        rows.index = index_of(container)
    rows.columns = columns
    return rows


def _is_flat(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 1 in shape


class DaskRows(Rows):
    """A Dask array, chunked by rows only. The Dask backend uses the chunks where they lie."""

    def __init__(self, array: da.Array, name: str, container: RowsLike = None) -> None:
        """`container` is the frame or labelled array that `array` came from."""
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        is_split = any(count > 1 for count in array.numblocks[1:])
        if is_split or (sp.issparse(array._meta) and array._meta.format != "csr"):
            array = _sliceable(array)
        self.array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        if isinstance(array._meta, np.ma.MaskedArray):  # a chunk does not know its rows, so NaN marks them
            meta = np.empty((0,) * array.ndim, np.result_type(array.dtype, np.float32))
            self.array = self.array.astype(meta.dtype).map_blocks(np.ma.filled, np.nan, meta=meta)
        elif is_from(array._meta, "sparse"):
            self.array = self.array.map_blocks(_chunk, name, meta=_chunk(array._meta, name))
        self.name, self.shape, self.dtype = name, array.shape, self.array.dtype
        self.sparse, self._container = sp.issparse(self.array._meta), container

    def row_names(self) -> RowNames | None:
        if self._container is not None:
            self.index, self._container = index_of(self._container), None
        return super().row_names()

    def read(self, start: int, stop: int) -> Block:
        return _sliceable(self.array)[start:stop].compute()


def _sliceable(array: da.Array) -> da.Array:
    """`array` with any sparse chunks as CSR. Dask describes some, such as `coo_matrix`, as dense."""
    return array.map_blocks(_as_csr_if_sparse, meta=_as_csr_if_sparse(array._meta))


def _as_csr_if_sparse(chunk: Block) -> Block:
    return sp.csr_array(chunk) if sp.issparse(chunk) else chunk


def _as_dense_if_sparse(chunk: Block) -> Block:
    return sp.csr_array(chunk).toarray() if sp.issparse(chunk) else chunk


def _chunk(chunk: RowsLike, name: str) -> Block:
    return _as_csr_if_sparse(numbers_of(chunk, name))
