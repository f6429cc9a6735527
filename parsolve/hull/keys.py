"""What a pass ranks the points by, worked out in float64.

With u = v - centre, the key of point v for query i is `slopes[i] @ u + bends[i] * |scale * u|^2 / 2`. A bend
of 0 finds the points that lie farthest in a direction, and a bend of 1 finds the nearest points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parsolve.hull.parts import centred, quartet
from parsolve.jit import inline, kernel


class Ranking(NamedTuple):
    """The terms of the keys. `slopes` and `bends` have a row or entry per query."""

    centre: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray


def sparse_keys(block: sp.csr_array, tile: np.ndarray, ranking: Ranking) -> np.ndarray:
    """The keys of the rows `tile`, with a column per query. Slopes in Fortran order are not copied."""
    rows = centred(block[tile], ranking.centre)
    keys = rows @ ranking.slopes.T
    if ranking.bends.any():
        rows.data = (rows.data * ranking.scale[rows.indices]) ** 2 / 2
        keys += np.outer(rows.sum(axis=1), ranking.bends)
    return keys


@kernel
def dense_keys(block: np.ndarray, tile: np.ndarray, ranking: Ranking) -> np.ndarray:
    """The keys of the rows `tile`, with a column per query. For a few queries it runs at memory speed."""
    centre, scale, slopes, bends = ranking
    keys, tilts = np.empty((len(tile), len(slopes))), slopes / scale
    for t in range((len(tile) + 3) // 4):
        a, b, c, d = quartet(t, len(tile))
        ra, rb, rc, rd = np.uint64(tile[a]), np.uint64(tile[b]), np.uint64(tile[c]), np.uint64(tile[d])
        for i in range(len(slopes)):
            half, ka, kb, kc, kd = bends[i] / 2, 0.0, 0.0, 0.0, 0.0
            for j in range(len(centre)):
                ka += _term((block[ra, j] - centre[j]) * scale[j], tilts[i, j], half)
                kb += _term((block[rb, j] - centre[j]) * scale[j], tilts[i, j], half)
                kc += _term((block[rc, j] - centre[j]) * scale[j], tilts[i, j], half)
                kd += _term((block[rd, j] - centre[j]) * scale[j], tilts[i, j], half)
            keys[a, i], keys[b, i], keys[c, i], keys[d, i] = ka, kb, kc, kd
    return keys


@inline
def _term(value: float, tilt: float, half: float) -> float:
    return value * (tilt + half * value)
