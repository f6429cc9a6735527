"""The convex weights of a batch: collected in pieces as its items close, and then made one sparse matrix."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from parsolve.data import csr_view
from parsolve.jit import kernel


@kernel
def weight_entries(items: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
    """A piece of `Answers.weights`, from a row of `rows` and of `shares` for each item."""
    count = 0
    for share in shares.flat:
        count += share != 0
    owners, columns, values, count = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count), 0
    for i in range(len(items)):
        for j in range(shares.shape[1]):
            if shares[i, j] != 0:
                owners[count], columns[count], values[count] = items[i], rows[i, j], shares[i, j]
                count += 1
    return owners, columns, values


def weight_matrix(
    pieces: Sequence[tuple[np.ndarray, ...]], queries: int, points: int, classes: int = 1
) -> sp.csr_array:
    """A row per query, with sorted indices. Each query has `classes` consecutive items."""
    indptr = np.zeros(queries + 1, np.int64)
    pieces = [(items if classes == 1 else items // classes, *rest) for items, *rest in pieces]
    for owners, _, _ in pieces:
        np.add.at(indptr[1:], owners, 1)
    ends = indptr.cumsum(out=indptr).copy()
    indices, data = np.empty(indptr[-1], np.int64), np.empty(indptr[-1])
    for owners, rows, values in pieces:
        _insert(owners, rows.astype(np.int64, copy=False), values, indptr, ends, indices, data)
    if queries == 1:
        return one_row((1, points), data, indices, indptr)
    return csr_view(data, indices, indptr, points)


def one_row(
    shape: tuple[int, ...], data: np.ndarray, indices: np.ndarray, indptr: np.ndarray
) -> sp.csr_array:
    """A copy of an empty row, filled. SciPy's constructor would take longer than a small solve."""
    row = object.__new__(sp.csr_array)
    vars(row).update(vars(_empty_row(shape)), data=data, indices=indices, indptr=indptr)
    return row


@lru_cache
def _empty_row(shape: tuple[int, ...]) -> sp.csr_array:
    return sp.csr_array(shape)


@kernel
def _insert(
    owners: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Add each entry to its owner's, which run from its start to its end, in the order of their rows."""
    for entry in range(len(owners)):
        owner = owners[entry]
        place = ends[owner]
        while place > starts[owner] and indices[place - 1] > rows[entry]:
            indices[place], data[place], place = indices[place - 1], data[place - 1], place - 1
        indices[place], data[place] = rows[entry], values[entry]
        ends[owner] += 1
