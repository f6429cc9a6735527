"""What a row source is. A new kind derives from `Rows`, and `sources.as_rows` learns to make it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Protocol, TypeAlias, TypeGuard, runtime_checkable

import numpy as np
import scipy.sparse as sp

from parsolve.data.headers import LooseNames, RowNames
from parsolve.errors import InputError, whole_number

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
    """Columns that are excluded or used for something else: left out, unless `columns` asks for them."""
    without_optional: bool = False
    drop_missing: bool = False
    """Whether a missing value is read as NaN, or as an empty label, so that its row can be found."""
    dropped: tuple[int, ...] = ()
    """The rows to leave out, in rising order. `without_missing` finds them."""
    entries: int | None = None
    """For a vector: an array of any shape will do, if it has so many entries."""
    indices: tuple[int, int] | None = None
    """For libsvm's format: the index of the first column, and one past the last."""

    def kept(self, count: int) -> np.ndarray:
        """The numbers in the file of the `count` rows that are not dropped."""
        return np.delete(np.arange(count + len(self.dropped)), list(self.dropped))


@dataclass(frozen=True)
class LocalPart:
    """The rows of one rank, as marked by `local_rows`."""

    part: RowsLike


def local_rows(part: RowsLike) -> LocalPart:
    """Mark `part` as this rank's rows only; the whole is the ranks' parts in rank order.

    A part may be empty. On the other backends there is one part, so it is the whole.

    >>> mine = np.eye(2)  # under MPI, each rank makes or reads its own, and passes backend="mpi"
    >>> ps.feasible_point(ps.Linear(ps.local_rows(mine), lower=1)).status
    'feasible'
    """
    return LocalPart(part)


@dataclass(frozen=True)
class RowBlocks:
    """Rows that are yet to be built, as described by `row_blocks`."""

    build: Callable[[int], object]
    count: int


def row_blocks(build: Callable[[int], object], count: int) -> RowBlocks:
    """Rows in `count` blocks, of any lengths. `build(i)` gives block i: a matrix or a `LinearOperator`.

    A solve calls it once for each block, on the thread, rank or worker where that block then lives, and
    again only if that worker is lost. So it must give the same rows each time, and must not be collective.

    >>> A = ps.row_blocks(lambda i: np.random.default_rng(i).random((100, 3)), count=4)
    >>> ps.feasible_point(ps.Linear(A, lower=1)).status
    'feasible'
    """
    if not callable(build):
        raise InputError(f"build must be a function that makes block i, not {type(build).__name__}")
    return RowBlocks(build, whole_number(count, "count", least=1))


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

    def as_floats(self) -> "Rows":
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
        if isinstance(self.array, np.ndarray):
            return self.array[start:stop]
        indptr = self.array.indptr[start : stop + 1]
        entries = slice(indptr[0], indptr[-1])
        data, indices = self.array.data[entries], self.array.indices[entries]
        return csr_view(data, indices, indptr - indptr[0], self.shape[1])

    @property
    def entries(self) -> int:
        return super().entries if isinstance(self.array, np.ndarray) else int(self.array.nnz)

    def cuts(self, parts: int) -> np.ndarray:
        return (
            super().cuts(parts)
            if isinstance(self.array, np.ndarray)
            else balanced_cuts(self.array.indptr, parts)
        )


@lru_cache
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


def is_file(value: object) -> TypeGuard[File | str | os.PathLike[str]]:
    return isinstance(value, File | str | os.PathLike)


def as_file(path: File | str | os.PathLike[str]) -> File:
    return path if isinstance(path, File) else File(os.fspath(path))
