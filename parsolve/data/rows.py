"""What a row source is, and the sources that need no file."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from operator import methodcaller
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse as sp

from parsolve.data.containers import (
    LooseNames,
    RowNames,
    as_table,
    column_names,
    index_of,
    is_dask,
    is_from,
    numbers_of,
)
from parsolve.data.structure import as_csr, require_sound
from parsolve.errors import InputError

Block: TypeAlias = np.ndarray | sp.csr_array
"""Some consecutive rows. `isinstance(block, np.ndarray)` tells the two apart, for the type checker too."""
RowsLike: TypeAlias = object
"""Rows as a user gives them: an array, sparse matrix or data frame of any library, `local_rows` or a path."""
PIECE = 2**20
"""How many numbers a reader holds at once besides its result."""


@runtime_checkable
class LinearOperator(Protocol):
    """A matrix that is known by its products, such as SciPy's, ASTRA's or PyLops's."""

    shape: tuple[int, int]

    def matvec(self, x: np.ndarray) -> np.ndarray: ...

    def rmatvec(self, y: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class File:
    """A path, with the choices that a table may need: its numeric, label and id columns."""

    path: str
    columns: tuple[str, ...] | None = None
    label: str | None = None
    id: str | None = None
    label_optional: bool = False
    """Whether the table may lack its label column, as a test set does."""
    id_optional: bool = False
    without: tuple[str, ...] = ()
    """Columns that are used for something else, and are left out unless `columns` asks for them."""


@dataclass(frozen=True)
class LocalPart:
    """The rows of one rank, as marked by `local_rows`."""

    part: Any


def local_rows(part: Any) -> LocalPart:
    """Mark `part` as this rank's rows only; the whole is the ranks' parts in rank order.

    A part may be empty. On the other backends there is one part, so it is the whole.
    """
    return LocalPart(part)


class Rows(ABC):
    """A table whose shape is known and whose rows can be read by range."""

    name: str
    """What error messages call it: the argument or the file."""
    shape: tuple[int, ...]
    dtype: np.dtype
    sparse: bool = False
    lazy: bool = False
    """True for a small, picklable description of a file: every process can read its own rows."""
    spread: bool = False
    """True if each rank holds some of the rows, and `read` and `row_names` give only those."""
    columns: tuple[str, ...] | None = None
    """The header. A vector has one if it came as a row."""
    labels: np.ndarray | None = None
    ids: np.ndarray | None = None
    """The column that `File.id` asks for."""
    index: RowNames | None = None
    """The names that the rows came with."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Rows `start` to `stop`, in the stored type, without a copy where that is possible."""

    def row_names(self) -> RowNames | None:
        """The names by which these rows are paired with others. A source may have to read them."""
        if self.ids is not None:
            return self.ids
        came_as_row = len(self.shape) == 1 and self.columns and not isinstance(self.columns, LooseNames)
        return np.array(self.columns) if came_as_row else self.index

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return prod(self.shape)

    def cuts(self, parts: int) -> np.ndarray:
        """The `parts + 1` row numbers that split the stored numbers evenly."""
        return np.arange(parts + 1) * self.shape[0] // parts

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        """Rows `start` to `stop` in order, a few at a time, in any layout and type."""
        return (self.read(*some) for some in ranges(start, stop, self.entries // max(1, len(self))))

    def visible(self) -> bool:
        """Whether this process sees the same file as the one that opened it."""
        return True

    def as_floats(self) -> Rows:
        """A source that reads the same rows as floats, if that saves holding them in two types."""
        return self

    def __len__(self) -> int:
        return self.shape[0]


class ArrayRows(Rows):
    """A NumPy array, memory map or CSR matrix that this process holds."""

    def __init__(self, array: Block, name: str, columns: tuple[str, ...] | None = None) -> None:
        self.array, self.name, self.columns = array, name, columns
        self.shape, self.dtype, self.sparse = array.shape, array.dtype, sp.issparse(array)

    def read(self, start: int, stop: int) -> Block:
        if not self.sparse:
            return self.array[start:stop]
        indptr = self.array.indptr[start : stop + 1]
        entries = slice(indptr[0], indptr[-1])
        data, indices = self.array.data[entries], self.array.indices[entries]
        return csr_view(data, indices, indptr - indptr[0], self.shape[1])

    @property
    def entries(self) -> int:
        return int(self.array.nnz) if self.sparse else super().entries

    def cuts(self, parts: int) -> np.ndarray:
        return balanced_cuts(self.array.indptr, parts) if self.sparse else super().cuts(parts)


class DaskRows(Rows):
    """A Dask array, chunked by rows only. The Dask backend uses the chunks where they lie."""

    def __init__(self, array: Any, name: str, container: Any = None) -> None:
        """`container` is the frame or labelled array that `array` came from."""
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if sp.issparse(array._meta) and array._meta.format != "csr":  # not every format can be sliced
            array = array.map_blocks(sp.csr_array, meta=sp.csr_array(array._meta))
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
        return self.array[start:stop].compute()


def _chunk(chunk: Any, name: str) -> Block:
    numbers = numbers_of(chunk, name)
    return sp.csr_array(numbers) if sp.issparse(numbers) else numbers


def float_type(dtype: np.dtype) -> np.dtype:
    """The type in which kernels get numbers stored as `dtype`."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def ranges(start: int, stop: int, width: int) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of rows with about `PIECE` numbers each."""
    step = max(1, PIECE // max(1, width))
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


def balanced_cuts(indptr: np.ndarray, parts: int) -> np.ndarray:
    """Row numbers that split a CSR matrix's nonzeros evenly."""
    cuts = np.searchsorted(indptr, (np.arange(parts + 1) * int(indptr[-1]) // parts).astype(indptr.dtype))
    cuts[0], cuts[-1] = 0, len(indptr) - 1
    return cuts


def csr_view(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int) -> sp.csr_array:
    """A CSR array on exactly these buffers. SciPy's constructor would copy slices of larger ones."""
    view = sp.csr_array((len(indptr) - 1, columns), dtype=data.dtype)
    view.data, view.indices, view.indptr = data, indices, indptr
    return view


def is_file(value: object) -> bool:
    return isinstance(value, File | str | os.PathLike)


def as_rows(value: Any, name: str, ndim: int | None = 2) -> Rows:
    """Any accepted kind of rows as a source with `ndim` dimensions (None: as many as it has).

    A vector (`ndim=1`) may come as one row or one column.
    """
    if isinstance(value, LocalPart):
        value = value.part
    if isinstance(value, Rows):
        rows = value
    elif is_file(value):
        from parsolve.data.files import open_rows

        rows = open_rows(value if isinstance(value, File) else File(os.fspath(value)), ndim)
    else:
        rows = _from_memory(value, name, ndim)
    if rows.dtype.kind not in "biuf":
        raise InputError(f"{rows.name} must hold real numbers, not {rows.dtype}")
    if not rows.shape or ndim not in (None, len(rows.shape)):
        raise _wrong_shape(rows.name, rows.shape, ndim)
    return rows


def _wrong_shape(name: str, shape: tuple[int, ...], ndim: int | None) -> InputError:
    wanted = {1: "a vector", 2: "a matrix, with one row per item", None: "an array"}[ndim]
    return InputError(f"{name} must be {wanted}, but its shape is {shape}")


def _from_memory(value: Any, name: str, ndim: int | None) -> Rows:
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
        if is_dask(array) and sp.issparse(array._meta):
            array = array.map_blocks(methodcaller("toarray"), meta=np.empty((0, 0), array.dtype))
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
