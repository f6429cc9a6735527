"""The subproblems of a batch: each query's nearest point in the hull of its own few rows."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from parsolve.data import Block, read_only, standard
from parsolve.hull.auto.wolfe import least_norm
from parsolve.hull.problem import Problem
from parsolve.hull.scaling import Scaling, lengths
from parsolve.hull.verdicts import PLANE_TERMS, plane_terms
from parsolve.jit import kernel

_CHUNK_ENTRIES = 2**17  # of the subproblems that are solved in one call
_CACHED_ENTRIES = 2**15  # in each array with a row per subproblem, so that its sweeps stay in the cache
_FETCHED_ENTRIES = 2**20  # of the rows that are gathered from the shards at once
_SHARED_ENTRIES = 2**25  # of the rows that are handed to the team at once, if this process holds them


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


def solve_all(problem: Problem, batch: Subproblems) -> Solutions:
    """Give the subproblems their points, a bounded number at a time, and share them among the team."""
    team, counts, found = problem.team, np.count_nonzero(batch.rows >= 0, axis=1), _room_for(batch)
    order = np.argsort(-counts, kind="stable")  # subproblems of one size need no padding
    entries = np.cumsum(counts[order]) * (1 + problem.rows.entries // problem.size)
    waves = entries // (_SHARED_ENTRIES if problem.at_hand else _FETCHED_ENTRIES)
    for wave in np.split(order, np.flatnonzero(np.diff(waves)) + 1):
        some = batch.only(wave)
        used = some.rows >= 0
        some.table, some.rows[used] = problem.table(some.rows[used])
        workers = min(team.size, len(wave), 1 + int(entries[-1]) // _CHUNK_ENTRIES)
        shares = [slice(i, None, workers) for i in range(workers)]
        for share, answer in zip(shares, team.map(solve, list(map(some.only, shares))), strict=True):
            for whole, part in zip(found, answer, strict=True):
                whole[wave[share]] = part
    return found


def solve(batch: Subproblems) -> Solutions:
    """One thread's, rank's or worker's share of `solve_all`. The largest subproblems come first."""
    found, step = _room_for(batch), max(1, _CACHED_ENTRIES // len(batch.scale))
    for first in range(0, len(batch.rows), step):
        some = slice(first, first + step)
        _solve_into(Solutions(*(values[some] for values in found)), batch.only(some))
    return found


def _solve_into(found: Solutions, batch: Subproblems) -> None:
    counts, scale = np.count_nonzero(batch.rows >= 0, axis=1), batch.scale
    queries, normals = batch.queries[batch.asked], found.slopes
    residuals, first = np.zeros(queries.shape), 0
    while first < len(counts):
        k = int(counts[first])
        some = slice(first, first + max(1, _CHUNK_ENTRIES // (k * len(scale))))
        first = some.stop
        rows, weights = batch.rows[some, :k], batch.weights[some, :k].copy()
        block = batch.table[np.where(rows >= 0, rows, rows[:, :1]).ravel()]
        vectors, columns = _vectors(block, queries[some], scale)
        if (flat := batch.scaling.flat[columns]).any():
            steps = batch.scaling.to_box(queries[some], columns[flat]) * scale[columns[flat]]
            vectors[:, :, flat] = steps[:, None]
        normals[some, columns] = least_norm(vectors, counts[some], weights)
        found.weights[some, :k] = weights
        residuals[some, columns] = (weights[:, None] @ vectors)[:, 0]
    found.distances[:] = lengths(residuals)
    found.upper[:] = lengths(np.divide(residuals, scale, out=residuals))
    normals *= scale
    found.gains[:] = lengths(normals)
    found.gains[found.gains == 0] = 1.0
    normals /= found.gains[:, None]
    found.planes[:] = plane_terms(batch.scaling, queries, normals)
    normals *= -1


def _room_for(batch: Subproblems) -> Solutions:
    count, width = batch.rows.shape
    return Solutions(
        weights=np.zeros((count, width)),
        slopes=np.zeros((count, len(batch.scale))),
        planes=np.zeros((count, PLANE_TERMS)),
        distances=np.zeros(count),
        gains=np.zeros(count),
        upper=np.zeros(count),
    )


def _vectors(block: Block, queries: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`scale * (row - query)` for each query's rows, in the columns that are not all zero, and those."""
    if not isinstance(block, np.ndarray) and block.nnz >= len(scale):  # too full for picking columns to pay
        block = block.toarray()
    if isinstance(block, np.ndarray):
        return _differences(standard(block, "points"), queries, scale)
    stored = np.union1d(block.indices, np.flatnonzero(queries.any(axis=0)))
    parts = block.data.astype(np.float64), np.searchsorted(stored, block.indices), block.indptr
    block = read_only(sp.csr_array(parts, shape=(block.shape[0], len(stored))).toarray())
    vectors, columns = _differences(block, queries.take(stored, axis=1), scale[stored])
    return vectors, stored[columns]


@kernel
def _differences(block: np.ndarray, queries: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, d = queries.shape
    k, differs = len(block) // count, np.zeros(d)
    for row in range(len(block)):
        point, query = block[row], queries[row // k]
        for j in range(d):
            differs[j] += abs(point[j] - query[j])
    columns = np.flatnonzero(differs)
    vectors = np.empty((count, k, len(columns)))
    for row in range(len(block)):
        point, query, vector = block[row], queries[row // k], vectors[row // k, row % k]
        if len(columns) == d:
            for j in range(d):
                vector[j] = (point[j] - query[j]) * scale[j]
        else:
            for place in range(len(columns)):
                column = np.uint64(columns[place])
                vector[place] = (point[column] - query[column]) * scale[column]
    return vectors, columns
