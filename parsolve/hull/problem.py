"""The sharded points, as a method sees them, and the checks of points and queries."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.backends import Least, Max, Min, Sum, Team
from parsolve.data import (
    ArrayRows,
    Block,
    Named,
    RowNames,
    Rows,
    RowsLike,
    as_header,
    dense,
    in_row_order,
    index_of,
    is_file,
    match_columns,
    require_finite,
    row_order,
)
from parsolve.errors import InputError, callers_level
from parsolve.hull.parts import ROW, Combination, Part
from parsolve.hull.rounding import EPS, Box, named, precision
from parsolve.hull.scaling import Scaling

_LARGEST = 1e150  # beyond it, squares overflow
_FARTHEST = 1e100  # in widths of the hull


@dataclass(frozen=True)
class Queries:
    """The queries of a call, which every rank holds whole."""

    array: Block
    single: bool
    """Whether the caller gave one vector, and so gets scalars and vectors back."""
    names: RowNames | None = None

    def __len__(self) -> int:
        return self.array.shape[0]

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """Some of the queries, dense and in float64."""
        array = self.array
        return dense(array.take(numbers, axis=0) if isinstance(array, np.ndarray) else array[numbers])


def read_queries(team: Team, value: RowsLike, points: Rows, name: str = "queries") -> tuple[ArrayRows, bool]:
    """`value` as rows with the columns of `points`, and whether it is a single query."""
    single, d = False, points.shape[1]
    if isinstance(value, int | float | np.number):
        value = [value]
    queries = team.whole(value, name, ndim=None)
    if len(queries.shape) == 1:
        single = len(queries) == d and not is_file(value)
        if single:  # its index may name the columns
            queries.columns, queries.index = as_header(queries.index), None
        queries.array = queries.array.reshape((-1, d) if d == 1 or not len(queries) else (1, -1))
        queries.shape = queries.array.shape
    if len(queries.shape) != 2:
        raise InputError(f"{queries.name} must be a vector or a matrix, but its shape is {queries.shape}")
    return match_columns(queries, points), single


def _names(value: RowsLike, rows: ArrayRows) -> RowNames | None:
    """What the caller calls the `rows` that were read from `value`, if there are several."""
    if len(rows) < 2:
        return None
    return index_of(value) if rows.ids is None else rows.ids


class Problem:
    """Points on a team. With `codes`, each belongs to a class."""

    def __init__(self, team: Team, rows: Rows, codes: np.ndarray | None = None) -> None:
        self.team, self.rows, (self.size, self.dimension) = team, rows, rows.shape
        if 0 in rows.shape:
            raise InputError(f"{rows.name} has shape {rows.shape}; it needs at least a point and a column")
        classes = () if codes is None else (ArrayRows(codes, "the labels"),)
        self.shards = team.shard(Part, rows, rows.name, *classes)
        low, high = self.shards.reduce(Part.box, into=(Min(self.dimension), Max(self.dimension)))
        with np.errstate(all="ignore"):
            self.box = Box(low, high)
        if self.box.magnitude.max() > _LARGEST:
            raise InputError(f"{rows.name} has values beyond {_LARGEST:g}, too large to square; rescale it")
        self.scaling = Scaling(self.box, self.box.noise())
        if self.scaling.any_flat:
            self._warn_of(self.scaling.flat)

    def scaling_with(self, noise: np.ndarray) -> Scaling:
        """A scaling for more noise than that of float64. It warns of the columns that this makes flat."""
        scaling = Scaling(self.box, noise)
        self._warn_of(scaling.flat & ~self.scaling.flat)
        return scaling

    def scaling_for(self, tol: float) -> Scaling:
        """The scaling with which to meet `tol`."""
        if precision(self.rows.dtype) == EPS:
            return self.scaling
        return self.scaling_with(self.box.single_noise(tol))

    def _warn_of(self, flat: np.ndarray) -> None:
        if (noisy := flat & (self.box.widths > 0)).any():
            warnings.warn(
                f"{self.rows.name} has only rounding noise in {named(noisy, self.rows.columns)}, taken as "
                "flat. If the variation there is real, rescale it or subtract its offset",
                stacklevel=callers_level(),
            )

    def queries(self, value: RowsLike, name: str = "queries") -> Queries:
        """`read_queries`, with the values checked."""
        queries, single = read_queries(self.team, value, self.rows, name)
        values = queries.array if isinstance(queries.array, np.ndarray) else queries.array.data
        largest = max(-float(values.min(initial=0)), float(values.max(initial=0)))
        if not math.isfinite(largest):
            require_finite(queries.array, queries.name)
        if largest > min(_LARGEST, _FARTHEST * self.scaling.unit):
            raise InputError(f"{queries.name} has a value of size {largest:g}, too far off to compute with")
        return Queries(queries.array, single, _names(value, queries))

    def directions(self, value: RowsLike, origins: Queries) -> Queries:
        """The directions of lines through `origins`. One of either serves for all of the other."""
        rows, single = read_queries(self.team, value, self.rows, "directions")
        require_finite(rows.array, rows.name)
        if len(rows) != len(origins) and 1 not in (len(rows), len(origins)):
            raise InputError(
                f"there are {len(origins)} origins but {len(rows)} directions; give as many, or one"
            )
        sizes = dense(abs(rows.array).max(axis=1)).ravel() if len(rows) else np.empty(0)
        if (unfit := (sizes < self.scaling.unit / _FARTHEST) | (sizes / _FARTHEST > self.scaling.unit)).any():
            row = int(unfit.argmax())
            fault = f"has size {sizes[row]:g}, out of all proportion to the hull" if sizes[row] else "is zero"
            raise InputError(f"row {row} of {rows.name} {fault}; a line needs a direction of a moderate size")
        order = row_order(Named("origins", origins.names), Named(rows.name, _names(value, rows)))
        return Queries(rows.array if order is None else rows.array[order], single)

    def excluded(self, value: ArrayLike | None, count: int, names: RowNames | None) -> np.ndarray | None:
        """The `exclude` argument as a row for each of `count` queries, which may have `names`."""
        if value is None:
            return None
        with self.team.together():
            if index_of(value) is not None:
                value = in_row_order(Named("queries", names), value, "exclude")
            try:
                rows = np.asarray(value)
            except ValueError:
                raise InputError("exclude takes one row for each query, not lists of rows") from None
            if rows.size and rows.dtype.kind not in "iu":
                raise InputError(f"exclude must hold row numbers, which are integers, not {rows.dtype}")
            if rows.shape not in ((), (count,)):
                raise InputError(
                    f"exclude needs one row, or one for each of {count} queries, not {rows.shape}"
                )
            if (wrong := (rows < 0) | (rows >= self.size)).any():
                raise InputError(
                    f"exclude has {rows[wrong][0]}, but the rows count from 0 to {self.size - 1}"
                )
            if self.size == 1:
                raise InputError(f"exclude leaves no point, since {self.rows.name} has only one")
        return np.full(count, rows, np.int64)

    @property
    def at_hand(self) -> bool:
        """Whether this process holds all points, so that `table` copies nothing."""
        return isinstance(self.rows, ArrayRows)

    def table(self, rows: np.ndarray) -> tuple[Block, np.ndarray]:
        """A matrix that holds the given rows in their stored form, and their places in it."""
        if isinstance(self.rows, ArrayRows):
            return self.rows.array, rows
        wanted, places = np.unique(rows, return_inverse=True)
        table, *sparse = self.shards.collect(Part.pick, wanted)
        if sparse:
            indices, counts = sparse
            indptr = np.append(0, np.cumsum(counts))
            table = sp.csr_array((table, indices, indptr), shape=(len(wanted), self.dimension))
        return table, places

    def residuals(self, queries: np.ndarray, combinations: Sequence[Combination]) -> np.ndarray:
        """`weights @ points[rows] - query` for each query and its convex combination, denoised."""
        centre, fields = self.scaling.centre, (Sum(*queries.shape),)
        (sums,) = self.shards.reduce(Part.combine, centre, combinations, into=fields, is_pass=False)
        return self.scaling.denoised(sums - (queries - centre), queries)

    def extremes(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each query's nearest row, and R, its distance to the farthest point. It takes a pass."""
        scaling, fields = self.scaling, (Least(1, 2, len(queries)), Max(len(queries)))
        nearest, squares = self.shards.reduce(
            Part.extremes, scaling.centre, scaling.unit, queries, into=fields
        )
        return nearest[:, 0, ROW].astype(np.int64), scaling.unit * np.sqrt(squares)
