"""Checks of a result file against its inputs, in plain NumPy. Nothing here imports a solver.

The module named after a command has `check(inputs, fields)`, which yields a `Finding` for each claim.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from parsolve.data import (
    Block,
    File,
    Named,
    Rows,
    RowsLike,
    as_rows,
    canonical,
    flattened,
    in_column_order,
    in_row_order,
    with_id_column,
)

Given: TypeAlias = float | File | None
"""How a result file records an input with a number for each row or unknown."""

_ENTRIES_AT_ONCE = 2**22


class Finding(NamedTuple):
    holds: bool | np.bool_
    text: str


def in_blocks(rows: Rows) -> Iterator[tuple[slice, Block]]:
    """All of `rows` as float64 blocks of bounded size, each with its range."""
    cuts = rows.cuts(1 + rows.entries // _ENTRIES_AT_ONCE)
    for start, stop in pairwise(cuts):
        if start < stop:
            block = rows.read(start, stop)
            yield slice(start, stop), canonical(block) if rows.sparse else block.astype(np.float64)


def row_values(given: Given, default: float, rows: Rows, file: File) -> np.ndarray:
    """An input with a number for each of `rows`, which are those of `file`, in their order."""
    if not isinstance(given, File):
        return values(given, default, len(rows))
    side = as_rows(flattened(with_id_column(given, file), len(rows)), "vector", ndim=1)
    return values(in_row_order(Named(rows.name, rows.row_names()), side, given.path), default, len(rows))


def column_values(given: Given, default: float, rows: Rows) -> np.ndarray:
    """An input with a number for each column of `rows`, in their order."""
    size = rows.shape[1]
    return values(in_column_order(rows.columns, flattened(given, size), "vector"), default, size)


def values(given: RowsLike, default: float, size: int) -> np.ndarray:
    """An input that is None, a number, a vector or its `File`, as `size` numbers."""
    if given is None or isinstance(given, int | float):
        return np.full(size, default if given is None else given, dtype=np.float64)
    rows = as_rows(given, "vector", ndim=1)
    return np.broadcast_to(np.asarray(rows.read(0, len(rows)), dtype=np.float64), size)
