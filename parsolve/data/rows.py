"""What a row source is, and the sources that need no file."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from parsolve.data.structure import as_csr, require_sound
from parsolve.errors import InputError

Block: TypeAlias = Any
"""Some consecutive rows: a NumPy array or a SciPy CSR array."""
PIECE = 2**20
"""How many numbers a reader holds at once besides its result."""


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
    columns: tuple[str, ...] | None = None
    """The header. A vector has one if it came as a row."""
    labels: np.ndarray | None = None
    ids: np.ndarray | None = None

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Rows `start` to `stop`, in the stored type, without a copy where that is possible."""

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

    def __init__(self, array: Any, name: str) -> None:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        self.array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        self.name, self.shape, self.dtype = name, array.shape, array.dtype
        self.sparse = sp.issparse(array._meta)

    def read(self, start: int, stop: int) -> Block:
        return self.array[start:stop].compute()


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
    if hasattr(value, "__dask_graph__"):
        array = value.to_dask_array(lengths=True) if hasattr(value, "to_dask_array") else value
        return DaskRows(array.ravel() if ndim == 1 and _is_flat(array.shape) else array, name)
    if sp.issparse(value):
        if value.ndim == 2 and ndim != 1:
            return ArrayRows(as_csr(value, name), name)
        if value.ndim > 1 and not _is_flat(value.shape):  # as a dense array, it might not fit in memory
            raise _wrong_shape(name, value.shape, ndim or 2)
        require_sound(value, name)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them or drop their rows")
    header = list(getattr(value, "column_names", getattr(value, "columns", ())))
    names = tuple(header) if header and all(isinstance(column, str) for column in header) else None
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        kinds = zip(header, getattr(value, "dtypes", ()), strict=False)
        texts = [column for column, kind in kinds if getattr(kind, "kind", "") == "O"]
        cure = f"; drop column {texts[0]!r}, or make it numeric" if texts else ""
        raise InputError(f"{name} must be a rectangular array of numbers: {error}{cure}") from None
    if ndim == 1 and _is_flat(array.shape):
        return ArrayRows(array.reshape(-1), name, names if array.shape[1] > 1 else None)
    return ArrayRows(array, name, names)


def _is_flat(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 1 in shape
