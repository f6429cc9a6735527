"""The scores that a pass ranks the points by, in float64, and the heaps that keep each query's least.

With u = v - centre, the score of point v for query i is `slopes[i] @ u + bends[i] * |scale * u|^2 / 2`.
A bend of 0 finds the points that lie farthest in a direction, and a bend of 1 finds the nearest points.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from parsolve.hull.parts import centred, quartet
from parsolve.jit import inline, kernel


class Scoring(NamedTuple):
    """The terms of the scores. `slopes` and `bends` have a row or entry per query."""

    centre: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray


def sparse_scores(block: sp.csr_array, tile: np.ndarray, scoring: Scoring) -> np.ndarray:
    """The scores of the rows `tile`, with a column per query. Slopes in Fortran order are not copied."""
    rows: sp.csr_array = centred(block[tile], scoring.centre)
    scores = rows @ scoring.slopes.T
    if scoring.bends.any():
        rows.data = (rows.data * scoring.scale[rows.indices]) ** 2 / 2
        scores += np.outer(rows.sum(axis=1), scoring.bends)
    return scores


@kernel
def dense_scores(block: np.ndarray, tile: np.ndarray, scoring: Scoring) -> np.ndarray:
    """The scores of the rows `tile`, with a column per query. For a few queries it runs at memory speed."""
    centre, scale, slopes, bends = scoring
    scores, tilts = np.empty((len(tile), len(slopes))), slopes / scale
    for t in range((len(tile) + 3) // 4):
        a, b, c, d = quartet(t, len(tile))
        ra, rb, rc, rd = np.uint64(tile[a]), np.uint64(tile[b]), np.uint64(tile[c]), np.uint64(tile[d])
        for i in range(len(slopes)):
            half, sa, sb, sc, sd = bends[i] / 2, 0.0, 0.0, 0.0, 0.0
            for j in range(len(centre)):
                sa += _term((block[ra, j] - centre[j]) * scale[j], tilts[i, j], half)
                sb += _term((block[rb, j] - centre[j]) * scale[j], tilts[i, j], half)
                sc += _term((block[rc, j] - centre[j]) * scale[j], tilts[i, j], half)
                sd += _term((block[rd, j] - centre[j]) * scale[j], tilts[i, j], half)
            scores[a, i], scores[b, i], scores[c, i], scores[d, i] = sa, sb, sc, sd
    return scores


@inline
def _term(value: float, tilt: float, half: float) -> float:
    return value * (tilt + half * value)


class Heaps(NamedTuple):
    """A heap per query, with its greatest score on top. Rows are local, and -1 stands for none."""

    scores: np.ndarray
    rows: np.ndarray
    skipped: np.ndarray
    """The row that each query must not get."""

    @classmethod
    def empty(cls, k: np.ndarray, ceilings: np.ndarray, skipped: np.ndarray) -> Self:
        """Heap i takes `k[i]` scores below `ceilings[i]`. No score sinks to the places beyond those."""
        scores = np.where(np.arange(k.max()) < k[:, None], ceilings[:, None], -np.inf)
        return cls(scores, np.full(scores.shape, -1), skipped)

    def records(self, start: int) -> np.ndarray:
        """(score, global row) for each place, or infinity."""
        records = np.stack((self.scores, start + self.rows), axis=-1)
        records[self.rows < 0] = np.inf
        return records


@kernel
def push(scores: np.ndarray, rows: np.ndarray, i: int, score: float, row: int, marks: np.ndarray) -> None:
    """Replace the top of heap i. A copy of a point in it is refused, or copies could fill the heap.

    Two rows are copies if they have the same score and the same row of `marks`.
    """
    k, ties = scores.shape[1], 0
    for j in range(k):
        ties += scores[i, j] == score
    for j in range(k if ties else 0):
        if scores[i, j] == score and rows[i, j] >= 0 and _are_equal(marks, row, rows[i, j]):
            return
    place = 0
    while 2 * place + 1 < k:
        child = 2 * place + 1
        if child + 1 < k:
            child += scores[i, child + 1] > scores[i, child]
        if scores[i, child] <= score:
            break
        scores[i, place], rows[i, place], place = scores[i, child], rows[i, child], child
    scores[i, place], rows[i, place] = score, row


@inline
def _are_equal(marks: np.ndarray, a: int, b: int) -> bool:
    j = 0
    while j < marks.shape[1] and marks[a, j] == marks[b, j]:
        j += 1
    return j == marks.shape[1]


@kernel
def offer(heaps: Heaps, tile: np.ndarray, offered: np.ndarray, marks: np.ndarray) -> None:
    """Offer the score `offered[t, i]` of row `tile[t]` to heap i. See `push` for `marks`."""
    scores, rows, skipped = heaps
    tops = scores[:, 0].copy()
    for t in range(len(tile)):
        for i in range(len(tops)):
            if offered[t, i] < tops[i] and tile[t] != skipped[i]:
                push(scores, rows, i, offered[t, i], tile[t], marks)
                tops[i] = scores[i, 0]
