"""The subproblems of a batch: each query's nearest point in the hull of its own few rows."""

from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from parsolve.data import Block, csr_view, dense, read_only, standard
from parsolve.hull.auto.gram import LargeProblem
from parsolve.hull.auto.long_vectors import least_norm_of_long
from parsolve.hull.auto.wolfe import NOISE, least_norm
from parsolve.hull.parts import centred
from parsolve.hull.problem import Problem
from parsolve.hull.scaling import Scaling
from parsolve.hull.verdicts import measure
from parsolve.jit import kernel

_CHUNK_ENTRIES = 2**17  # of the subproblems that are solved in one call
_LONG_CHUNK_ENTRIES = 2**21  # the same for `_solve_long` on dense rows, which holds one at a time
_CACHED_ENTRIES = 2**16  # in each array with a row per subproblem, so that its sweeps stay in the cache
_FETCHED_ENTRIES = 2**20  # of the rows that are gathered from the shards at once
_SHARED_ENTRIES = 2**25  # of the rows that are handed to the team at once, if this process holds them
_LARGE = 256  # with this many rows and columns, blocks of rows beat one row at a time
_LONG_ROWS, _LONG_RATIO = 12, 2  # a Gram matrix pays from so many rows, with so many columns for each


@dataclass
class Subproblems:
    """Subproblem i minimizes |scale * (y - queries[asked[i]])| over the hull of `table[rows[i]]`."""

    scaling: Scaling
    scale: np.ndarray
    queries: np.ndarray
    asked: np.ndarray
    rows: np.ndarray
    """Padded with -1."""
    weights: np.ndarray
    """Where to start from."""
    accuracy: float
    """The error in a distance that is good enough."""
    origin: np.ndarray | None = None
    """If given, `queries` and `scaling` are relative to this point."""
    along: np.ndarray | None = None
    """For each query, zeros or a scaled unit vector. Then the distance is from its line in that direction."""
    seconds: float = np.inf
    """After this time, the remaining subproblems keep their starting weights."""
    table: Block = field(default_factory=lambda: np.empty(0))
    """Set by `solve_all`. Until then `rows` are global."""

    def only(self, some: slice | np.ndarray) -> Self:
        return replace(self, rows=self.rows[some], asked=self.asked[some], weights=self.weights[some])

    def __getstate__(self) -> dict[str, object]:
        """Only the rows and queries in use travel to another process."""
        used, asked = np.unique(self.rows[self.rows >= 0]), np.unique(self.asked)
        return vars(self) | {
            "table": self.table[used],
            "rows": np.where(self.rows >= 0, np.searchsorted(used, self.rows), -1),
            "queries": self.queries[asked],
            "along": None if self.along is None else self.along[asked],
            "asked": np.searchsorted(asked, self.asked),
        }


class Solutions(NamedTuple):
    """An entry or row per subproblem. Whatever sweeps over the columns is here, where the work is shared."""

    weights: np.ndarray
    slopes: np.ndarray
    """Minus the unit normals, in the caller's units."""
    planes: np.ndarray
    """See `plane_terms`."""
    distances: np.ndarray
    """In the scaled columns."""
    gains: np.ndarray
    """What a distance along the normal is multiplied by in the scaled columns."""
    upper: np.ndarray
    """The distances in the caller's units."""
    in_time: np.ndarray
    """False where the time limit may have cut the work short."""


def solve_all(problem: Problem, batch: Subproblems) -> Solutions:
    """Give the subproblems their points, a bounded number at a time, and share them among the team."""
    team, counts, deadline = problem.team, _counts(batch), perf_counter() + batch.seconds
    order = np.argsort(-counts, kind="stable")  # subproblems of one size need no padding
    entries = np.cumsum(counts[order]) * (1 + problem.rows.entries // problem.size)
    waves = entries // (_SHARED_ENTRIES if problem.at_hand else _FETCHED_ENTRIES)
    found: Solutions | None = None
    for wave in np.split(order, np.flatnonzero(np.diff(waves)) + 1):
        some = batch.only(wave)
        used = some.rows >= 0
        some.table, some.rows[used] = problem.table(some.rows[used])
        some.seconds = deadline - perf_counter()
        workers = min(team.size, len(wave), 1 + int(entries[-1]) // _CHUNK_ENTRIES)
        shares = [slice(i, None, workers) for i in range(workers)]
        for share, answer in zip(shares, team.map(solve, list(map(some.only, shares))), strict=True):
            found = _placed(answer, wave[share], found, len(order))
    assert found is not None
    return found


def solve(batch: Subproblems) -> Solutions:
    """One thread's, rank's or worker's share of `solve_all`. The largest subproblems come first."""
    step, deadline = max(1, _CACHED_ENTRIES // len(batch.scale)), perf_counter() + batch.seconds
    found: Solutions | None = None
    for first in range(0, len(batch.rows), step):
        some = slice(first, first + step)
        found = _placed(_solve_some(batch.only(some), deadline), some, found, len(batch.rows))
    assert found is not None
    return found


def _placed(
    part: tuple[np.ndarray, ...], places: slice | np.ndarray, whole: Solutions | None, count: int
) -> Solutions:
    """`whole`, or else new room for `count` solutions, with `part` at `places`."""
    whole = whole or Solutions(*(np.empty((count, *values.shape[1:]), values.dtype) for values in part))
    for room, values in zip(whole, part, strict=True):
        room[places] = values
    return whole


def _counts(batch: Subproblems) -> np.ndarray:
    return np.count_nonzero(batch.rows >= 0, axis=1)


def _solve_some(batch: Subproblems, deadline: float) -> Solutions:
    counts, queries, weights = _counts(batch), batch.queries[batch.asked], batch.weights.copy()
    (residuals, normals), first = np.zeros((2, *queries.shape)), 0
    along = np.zeros((len(queries), 0)) if batch.along is None else batch.along[batch.asked]
    while first < len(counts):
        k = int(counts[first])
        large = min(k, len(batch.scale)) >= _LARGE
        long = k >= _LONG_ROWS and len(batch.scale) >= _LONG_RATIO * k and batch.accuracy >= NOISE
        entries = _LONG_CHUNK_ENTRIES if long and isinstance(batch.table, np.ndarray) else _CHUNK_ENTRIES
        some = slice(first, first + (1 if large else max(1, entries // (k * len(batch.scale)))))
        rows, start, first = batch.rows[some, :k], weights[some, :k].copy(), some.stop
        if perf_counter() >= deadline:
            start[:, 0] += ~start.any(axis=1)
            residuals[some] = _residuals(batch, rows, start, queries[some], along[some])
            normals[some] = -residuals[some]
        elif large and _solve_large(
            batch, rows[0], queries[some], along[some], start, normals[some], deadline
        ):
            residuals[some] = _residuals(batch, rows, start, queries[some], along[some])
        else:
            rough = np.arange(len(rows))
            if long and not large and not along[some].any():
                rough = _solve_long(batch, rows, queries[some], start, residuals[some], normals[some])
            if len(rough):
                places, again = some.start + rough, start[rough]
                vectors, columns = _vectors(batch, rows[rough], queries[places], along[places])
                cells = places if len(columns) == len(batch.scale) else np.ix_(places, columns)
                normals[cells] = least_norm(vectors, counts[places], again)
                residuals[cells], start[rough] = (again[:, None] @ vectors)[:, 0], again
        weights[some, :k] = start
    _remove_along(normals[:, None], along)  # beside a short residual, the rounding along the line is large
    in_time = np.full(len(counts), perf_counter() < deadline)
    return Solutions(weights, *measure(batch.scaling, batch.scale, queries, residuals, normals), in_time)


def _solve_long(
    batch: Subproblems,
    rows: np.ndarray,
    queries: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """Solve through Gram matrices, and return the subproblems that still need work."""
    scaling, placed = batch.scaling, batch.scaling.placed(queries, batch.scale)
    table, places, columns = _dense_rows(batch, rows, np.asarray(placed.any(axis=0)))
    centre, factors = scaling.centre[columns], (batch.scale * ~scaling.flat)[columns]
    if len(centre) < _LONG_RATIO * rows.shape[1]:
        return np.arange(len(rows))
    places[rows < 0], placed = -1, np.ascontiguousarray(placed[:, columns])
    nearest, errors = least_norm_of_long(table, places, centre, factors, placed, weights)
    nearest[rough := errors > batch.accuracy] = 0.0
    residuals[:, columns], normals[:, columns] = nearest, -nearest
    return np.flatnonzero(rough)


def _solve_large(
    batch: Subproblems,
    rows: np.ndarray,
    queries: np.ndarray,
    along: np.ndarray,
    weights: np.ndarray,
    normals: np.ndarray,
    deadline: float,
) -> bool:
    """Improve one subproblem's `weights`. If they are final or time is up, set `normals` and say so."""
    if isinstance(batch.table, np.ndarray) or along.any():
        vectors, columns = _vectors(batch, rows[None], queries, along)
        points, query = vectors[0], np.zeros(len(columns))
    else:
        block, (query,) = _scaled(batch, rows, queries)
        points, columns = _without_empty_columns(block, query != 0)
        query = query[columns]
    normal = np.zeros(len(columns))
    final = LargeProblem(points, query, deadline).solve(weights[0], normal)
    if final := final or (perf_counter() >= deadline and bool(weights.any())):
        normals[0, columns] = normal
    return final


def _residuals(
    batch: Subproblems, rows: np.ndarray, weights: np.ndarray, queries: np.ndarray, along: np.ndarray
) -> np.ndarray:
    """`scale * (weights @ points - query)`, without making sparse rows dense."""
    used = weights > 0
    block, queries = _scaled(batch, rows[used], queries)
    indptr = np.append(0, np.cumsum(np.count_nonzero(used, axis=1)))
    residuals = dense(csr_view(weights[used], np.arange(indptr[-1]), indptr, indptr[-1]) @ block) - queries
    _remove_along(residuals[:, None], along)
    return residuals


def _scaled(batch: Subproblems, rows: np.ndarray, queries: np.ndarray) -> tuple[Block, np.ndarray]:
    """The rows and the queries in the coordinates of `Scaling.placed`."""
    scaling = batch.scaling
    block = centred(batch.table[rows], scaling.centre if batch.origin is None else batch.origin)
    factors = batch.scale * ~scaling.flat
    if isinstance(block, np.ndarray):
        return block * factors, scaling.placed(queries, batch.scale)
    block.data *= factors[block.indices]
    return block, scaling.placed(queries, batch.scale)


def _without_empty_columns(block: sp.csr_array, needed: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """`block` in the columns that it stores or that are `needed`, and those."""
    kept = needed.copy()
    kept[block.indices] = True
    columns, indices = np.flatnonzero(kept), (np.cumsum(kept) - 1)[block.indices]
    return sp.csr_array((block.data, indices, block.indptr), shape=(block.shape[0], len(columns))), columns


def _remove_along(vectors: np.ndarray, along: np.ndarray) -> None:
    """Make each `vectors[i, j]` orthogonal to `along[i]`."""
    if along.any():
        vectors -= (vectors @ along[:, :, None]) * along[:, None]


def _dense_rows(
    batch: Subproblems, rows: np.ndarray, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | slice]:
    """A table for the kernels, the rows' places in it, and its columns. Padding repeats the first row.

    Of sparse rows it has the columns that they store or that are `needed`.
    """
    table, rows = batch.table, np.where(rows >= 0, rows, rows[:, :1])
    in_place = isinstance(table, np.ndarray) and table.flags.c_contiguous and table.dtype in ("f4", "f8")
    if batch.origin is not None or not in_place:
        table, rows = table[rows.ravel()], np.arange(rows.size).reshape(rows.shape)
        table = table if batch.origin is None else centred(table, batch.origin)
    if isinstance(table, np.ndarray):
        return standard(table, "points"), rows, slice(None)
    block, columns = _without_empty_columns(sp.csr_array(table), needed)
    return read_only(dense(block)), rows, columns


def _vectors(
    batch: Subproblems, rows: np.ndarray, queries: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`scale * (row - query)` for each query's rows, in the columns that are not all zero, and those."""
    scale = batch.scale
    needed = np.asarray(along.any(axis=0)) if along.size else np.zeros(len(scale), bool)
    table, places, stored = _dense_rows(batch, rows, needed | queries.any(axis=0))
    there = np.ascontiguousarray(queries[:, stored]), scale[stored], needed[stored]
    vectors, columns = _differences(table, places, *there)
    columns = columns if isinstance(stored, slice) else stored[columns]
    if (flat := batch.scaling.flat[columns]).any():
        vectors[:, :, flat] = (batch.scaling.to_box(queries, columns[flat]) * scale[columns[flat]])[:, None]
    if along.size:
        _remove_along(vectors, along[:, columns])
    return vectors, columns


@kernel
def _differences(
    table: np.ndarray, rows: np.ndarray, queries: np.ndarray, scale: np.ndarray, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (count, k), d = rows.shape, len(scale)
    differs = needed.astype(np.float64)
    for i in range(count):
        for place in range(k):
            point, query = table[rows[i, place]], queries[i]
            for j in range(d):
                differs[j] += abs(point[j] - query[j])
    columns = np.flatnonzero(differs)
    vectors = np.empty((count, k, len(columns)))
    for i in range(count):
        for place in range(k):
            point, query, vector = table[rows[i, place]], queries[i], vectors[i, place]
            if len(columns) == d:
                for j in range(d):
                    vector[j] = (point[j] - query[j]) * scale[j]
            else:
                for j in range(len(columns)):
                    column = np.uint64(columns[j])
                    vector[j] = (point[column] - query[column]) * scale[column]
    return vectors, columns
