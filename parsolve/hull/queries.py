"""The queries of a call, which every rank holds whole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsolve.backends import Team
from parsolve.data import ArrayRows, Block, Rows, as_header, dense, is_file, match_columns
from parsolve.errors import InputError


@dataclass(frozen=True)
class Queries:
    array: Block
    single: bool
    """Whether the caller gave one vector, and so gets scalars and vectors back."""

    def __len__(self) -> int:
        return self.array.shape[0]

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """Some of the queries, dense and in float64."""
        return dense(self.array[numbers])


def read_queries(team: Team, value: Any, points: Rows) -> tuple[ArrayRows, bool]:
    """`value` as rows with the columns of `points`, and whether it is a single query."""
    single, d = False, points.shape[1]
    if isinstance(value, int | float | np.number):
        value = [value]
    queries = team.whole(value, "queries", ndim=None)
    if len(queries.shape) == 1:
        single = len(queries) == d and not is_file(value)
        if single:  # its index may name the columns
            queries.columns, queries.index = as_header(queries.index), None
        queries.array = queries.array.reshape((-1, d) if d == 1 or not len(queries) else (1, -1))
        queries.shape = queries.array.shape
    if len(queries.shape) != 2:
        raise InputError(f"{queries.name} must be a vector or a matrix, but its shape is {queries.shape}")
    return match_columns(queries, points), single
