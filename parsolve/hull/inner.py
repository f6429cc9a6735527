"""The inner problems of a batch: each query's nearest point in the hull of its own few rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data.blocks import read_only, standard
from parsolve.data.rows import Block
from parsolve.hull.cloud import Cloud
from parsolve.hull.frame import lengths
from parsolve.hull.wolfe import least_norm
from parsolve.jit import kernel

_CHUNK_ENTRIES = 2**17  # of the problems that are solved in one call
_FETCHED_ENTRIES = 2**21  # of the rows that are gathered from the shards at once
_SHARED_ENTRIES = 2**25


@dataclass
class Problems:
    """Query i may use the rows `table[places[i, :counts[i]]]`, and starts from `weights[i]`."""

    table: Block
    places: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    queries: np.ndarray
    scale: np.ndarray

    def __getstate__(self) -> dict[str, Any]:
        """Only the rows in use travel to another process."""
        used, places = np.unique(self.places, return_inverse=True)
        return vars(self) | {"table": self.table[used], "places": places}


def solve_all(
    cloud: Cloud,
    rows: np.ndarray,
    weights: np.ndarray,
    queries: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Minimize |scale * (y - query)| over the hull of each query's `rows`, which are padded with -1.

    Overwrites `weights`. Returns them, the unit normals and the distances in the scaled columns, and the
    distances in the caller's units.
    """
    team, counts = cloud.team, np.count_nonzero(rows >= 0, axis=1)
    normals, scaled, distances = np.empty(queries.shape), np.empty(len(rows)), np.empty(len(rows))
    order = np.argsort(-counts, kind="stable")  # problems of one size need no padding
    entries = np.cumsum(counts[order]) * (1 + cloud.rows.entries // cloud.size)
    waves = entries // (_SHARED_ENTRIES if cloud.at_hand else _FETCHED_ENTRIES)
    for wave in np.split(order, np.flatnonzero(np.diff(waves)) + 1):
        table, places = cloud.table(np.where(rows[wave] >= 0, rows[wave], rows[wave, :1]))
        hands = min(team.size, len(wave), 1 + int(entries[-1]) // _CHUNK_ENTRIES)
        shares = [wave[i::hands] for i in range(hands)]
        items = [
            Problems(table, places[i::hands], counts[share], weights[share], queries[share], scale)
            for i, share in enumerate(shares)
        ]
        for share, answer in zip(shares, team.map(solve, items), strict=True):
            weights[share], normals[share], scaled[share], distances[share] = answer
    return weights, normals, scaled, distances


def solve(problems: Problems) -> tuple[np.ndarray, ...]:
    """One thread's, rank's or worker's part of `solve_all`. The largest problems come first."""
    weights, counts, d = problems.weights.copy(), problems.counts, problems.queries.shape[1]
    normals, residuals = np.zeros((len(counts), d)), np.zeros((len(counts), d))
    first = 0
    while first < len(counts):
        k = int(counts[first])
        some = slice(first, first := first + max(1, _CHUNK_ENTRIES // (k * d)))
        vectors, columns = _vectors(problems, some, k)
        mixes = np.ascontiguousarray(weights[some, :k])
        normals[some, columns] = least_norm(vectors, counts[some], mixes)
        weights[some, :k], residuals[some, columns] = mixes, (mixes[:, None] @ vectors)[:, 0]
    return weights, normals, lengths(residuals), lengths(residuals / problems.scale)


def _vectors(problems: Problems, some: slice, k: int) -> tuple[np.ndarray, np.ndarray]:
    """`scale * (row - query)` for some problems, in the columns where any is not zero, and those columns."""
    queries, block = problems.queries[some], problems.table[problems.places[some, :k].ravel()]
    if not sp.issparse(block):
        return _differences(standard(block, "points"), queries, problems.scale)
    stored = np.union1d(block.indices, np.flatnonzero(queries.any(axis=0)))
    parts = block.data.astype(np.float64), np.searchsorted(stored, block.indices), block.indptr
    block = read_only(sp.csr_array(parts, shape=(block.shape[0], len(stored))).toarray())
    vectors, columns = _differences(block, queries.take(stored, axis=1), problems.scale[stored])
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
