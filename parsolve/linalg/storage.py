"""A block of rows as compiled loops take it, so that one loop serves sparse and dense rows.

A loop gets CSR's `indptr`, `indices` and `data`. For dense rows the first two are None and `data` is flat,
and Numba compiles the tests for None away. Indices are unsigned, which spares a test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from parsolve.data import Block
from parsolve.jit import inline

U = np.uint64
Index = U | int
"""Always a `U`, but the type checker takes the items of a `range` for ints."""


class Storage(NamedTuple):
    indptr: np.ndarray | None
    indices: np.ndarray | None
    data: np.ndarray


def storage(block: Block) -> Storage:
    if isinstance(block, np.ndarray):
        return Storage(None, None, block.reshape(-1))
    return Storage(block.indptr, block.indices.view(f"u{block.indices.itemsize}"), block.data)


@inline
def entries_of(indptr: np.ndarray | None, row: Index, width: U) -> tuple[U, U]:
    """Where a row begins and ends in `data`."""
    first = U(row) * width if indptr is None else U(indptr[row])
    return first, first + width if indptr is None else U(indptr[row + U(1)])


@inline
def column_at(indices: np.ndarray | None, entry: Index, first: U) -> U:
    """The column of an entry of the row that begins at `first`."""
    return U(entry) - first if indices is None else U(indices[entry])
