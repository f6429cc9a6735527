"""Checks of a result file against its inputs, in plain NumPy. Nothing here imports a solver.

The module named after a command has `check(inputs, fields)`, which yields a `Finding` for each claim.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parsolve.data.rows import Block, Rows, as_rows

_ENTRIES_AT_ONCE = 2**22


class Finding(NamedTuple):
    holds: bool | np.bool_
    text: str


def in_blocks(rows: Rows) -> Iterator[tuple[slice, Block]]:
    """All of `rows` as float64 blocks of bounded size, each with its range."""
    cuts = rows.cuts(1 + rows.entries // _ENTRIES_AT_ONCE)
    for start, stop in zip(cuts[:-1], cuts[1:], strict=True):
        if start < stop:
            yield slice(start, stop), rows.read(start, stop).astype(np.float64)


def values(given: Any, default: float, size: int) -> np.ndarray:
    """An input that is None, a number or a vector's `File`, as `size` numbers."""
    if given is None or isinstance(given, int | float):
        return np.full(size, default if given is None else given, dtype=np.float64)
    rows = as_rows(given, "vector", ndim=1)
    return np.broadcast_to(np.asarray(rows.read(0, len(rows)), dtype=np.float64), size)
