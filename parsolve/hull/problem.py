"""The sharded points, as a method sees them, and the checks of points and queries."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Least, Max, Min, Sum, Team
from parsolve.data import ArrayRows, Block, Rows, require_finite
from parsolve.errors import InputError, callers_level
from parsolve.hull.frame import Frame
from parsolve.hull.parts import Points
from parsolve.hull.queries import Queries, read_queries
from parsolve.hull.rounding import EPS, Box, named, precision

_LARGEST = 1e150
_FARTHEST = 1e100  # in widths of the cloud


class Cloud:
    """Points on a team. With `codes`, each belongs to a class."""

    def __init__(self, team: Team, rows: Rows, codes: np.ndarray | None = None) -> None:
        self.team, self.rows, (self.size, self.dimension) = team, rows, rows.shape
        if 0 in rows.shape:
            raise InputError(f"{rows.name} has shape {rows.shape}; it needs at least a point and a column")
        classes = () if codes is None else (ArrayRows(codes, "the labels"),)
        self.shards = team.shard(Points, rows, rows.name, *classes)
        low, high = self.shards.reduce(Points.box, into=(Min(self.dimension), Max(self.dimension)))
        if max(-low.min(), high.max()) > _LARGEST:
            raise InputError(f"{rows.name} has values beyond {_LARGEST:g}, too large to square; rescale it")
        self.box = Box(low, high)
        self.frame = Frame(self.box, self.box.noise())
        self._warn_of(self.frame.flat)

    def frame_with(self, noise: np.ndarray) -> Frame:
        """A frame for more noise than that of float64. It warns of the columns that this makes flat."""
        frame = Frame(self.box, noise)
        self._warn_of(frame.flat & ~self.frame.flat)
        return frame

    def frame_for(self, tol: float) -> Frame:
        """The frame in which to meet `tol`."""
        return (
            self.frame if precision(self.rows.dtype) == EPS else self.frame_with(self.box.single_noise(tol))
        )

    def _warn_of(self, flat: np.ndarray) -> None:
        if (noisy := flat & (self.box.widths > 0)).any():
            warnings.warn(
                f"{self.rows.name} has only rounding noise in {named(noisy, self.rows.columns)}, taken as "
                "flat. If the variation there is real, rescale it or subtract its offset",
                stacklevel=callers_level(),
            )

    def queries(self, value: Any) -> Queries:
        """`read_queries`, with the values checked."""
        queries, single = read_queries(self.team, value, self.rows)
        require_finite(queries.array, queries.name)
        values = queries.array.data if queries.sparse else queries.array
        largest = max(-float(values.min(initial=0)), float(values.max(initial=0)))
        if largest > min(_LARGEST, _FARTHEST * self.frame.unit):
            raise InputError(f"{queries.name} has a value of size {largest:g}, too far off to compute with")
        return Queries(queries.array, single)

    @property
    def at_hand(self) -> bool:
        """Whether this process holds all points, so that `table` copies nothing."""
        return isinstance(self.rows, ArrayRows)

    def table(self, rows: np.ndarray) -> tuple[Block, np.ndarray]:
        """A matrix that holds the given rows in their stored form, and their places in it."""
        if isinstance(self.rows, ArrayRows):
            return self.rows.array, rows
        wanted, places = np.unique(rows, return_inverse=True)
        table, *sparse = self.shards.collect(Points.pick, wanted)
        if sparse:
            indptr = np.append(0, np.cumsum(sparse[1]))
            table = sp.csr_array((table, sparse[0], indptr), shape=(len(wanted), self.dimension))
        return table, places

    def residuals(self, queries: np.ndarray, mixes: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """`weights @ points[rows] - query` for each query and its convex (rows, weights), denoised."""
        centre, fields = self.frame.centre, (Sum(*queries.shape),)
        (sums,) = self.shards.reduce(Points.combine, centre, mixes, into=fields, is_pass=False)
        return self.frame.denoised(sums - (queries - centre), queries)

    def extremes(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each query's nearest row, and R, its distance to the farthest point. It takes a pass."""
        frame, fields = self.frame, (Least(1, 2, len(queries)), Max(len(queries)))
        nearest, squares = self.shards.reduce(Points.extremes, frame.centre, frame.unit, queries, into=fields)
        return nearest[:, 0, 1].astype(np.int64), frame.unit * np.sqrt(squares)
