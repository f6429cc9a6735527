"""The keys of many queries from a float32 matrix product, with a bound on its error.

A query's least key decides its verdict. So each key that might be the least, had every rounding gone against
it, is worked out again in float64. The others only nominate rows for the inner problem.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parsolve.hull.frame import power_of_two
from parsolve.hull.heaps import Heaps, push
from parsolve.hull.keys import Ranking
from parsolve.jit import kernel

MOST_COLUMNS = 2**20
"""The error bound holds for fewer columns than this."""

_TILE_ROWS, _TILE_QUERIES = 1024, 512
_STRIDE = 32


class _Tile(NamedTuple):
    """The `rows` of `block`, and the bound on the error of their products."""

    block: np.ndarray
    rows: np.ndarray
    halves: np.ndarray
    """Each row's |scale * u|^2 / 2."""
    error: float


class Sieve:
    """Fills `heaps`. Query i's keys are `units[i] * (slopes[i] @ narrow.T)`, within `units[i] * error`.

    Constant columns are left out, the others are brought to one size, and |scale * u|^2 / 2 is one more.
    """

    def __init__(self, ranking: Ranking, widths: np.ndarray, heaps: Heaps) -> None:
        self.ranking, self.heaps, self.columns = ranking, heaps, np.flatnonzero(widths).astype(np.uint64)
        self.tile_rows = max(16, min(_TILE_ROWS, 2**21 // len(widths)))
        widths = np.append(widths, np.sum((ranking.scale * widths) ** 2))
        self.sizes = np.maximum(power_of_two(widths), 1e-300)
        self.slopes, self.units = _narrow_slopes(ranking, self.columns, self.sizes)
        self.leasts = heaps.keys[:, 0].copy()
        self.first = True
        # Fresh memory for every tile would cost page faults, for which threads wait on each other.
        self.narrow = np.empty((self.tile_rows, len(self.columns) + 1), np.float32)
        self.rough = np.empty(min(len(self.slopes), _TILE_QUERIES) * self.tile_rows, np.float32)

    def offer(self, block: np.ndarray, rows: np.ndarray) -> None:
        """Offer the `rows` of `block` to all heaps."""
        narrow = self.narrow[: len(rows)]
        halves, length = _narrow_rows(block, rows, self.ranking, self.columns, 1 / self.sizes, narrow)
        # Twice the bound on a sum of rounded products, by Cauchy-Schwarz; the slopes have length 1.
        error = (narrow.shape[1] + 4) * float(np.finfo(np.float32).eps) * (length + 1e-15)
        tile, k = _Tile(block, rows, halves, error), self.heaps.keys.shape[1]
        for first in range(0, len(self.slopes), _TILE_QUERIES):
            slopes = self.slopes[first : first + _TILE_QUERIES]
            rough = self.rough[: len(slopes) * len(rows)].reshape(len(slopes), len(rows))
            np.matmul(slopes, narrow.T, out=rough)
            caps = np.full(len(rough), np.inf)
            if self.first and len(rows) > 4 * k:  # most rows would enter the empty heaps, only to leave again
                caps[:] = np.partition(rough, k, axis=1)[:, k]
            _sift(rough, caps, first, tile, self.ranking, self.units, self.leasts, self.heaps)
        self.first = False


@kernel
def _narrow_slopes(ranking: Ranking, columns: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and bends for columns of the given sizes, as unit vectors in float32, and their lengths."""
    _, _, slopes, bends = ranking
    narrow, units = np.zeros((len(slopes), len(columns) + 1), np.float32), np.ones(len(slopes))
    wide = np.empty(len(columns) + 1)
    for i in range(len(slopes)):
        wide[-1] = bends[i] * sizes[-1]
        total = abs(wide[-1])
        for j in range(len(columns)):
            wide[j] = slopes[i, columns[j]] * sizes[columns[j]]
            total += abs(wide[j])
        if total > 1e-300:
            square = 0.0
            for j in range(len(wide)):
                square += (wide[j] / total) ** 2
            units[i] = total * np.sqrt(square)
            for j in range(len(wide)):
                narrow[i, j] = wide[j] / units[i]
    return narrow, units


@kernel
def _narrow_rows(
    block: np.ndarray,
    rows: np.ndarray,
    ranking: Ranking,
    columns: np.ndarray,
    factors: np.ndarray,
    narrow: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Write the rows to `narrow`, in float32. Return their |scale * u|^2 / 2, and their greatest length."""
    centre, scale, _, _ = ranking
    whole, halves, greatest = np.empty(len(centre), np.float32), np.empty(len(rows)), 0.0
    for t in range(len(rows)):
        row, twice, square = np.uint64(rows[t]), 0.0, 0.0
        for j in range(len(centre)):
            u = block[row, j] - centre[j]
            whole[j] = u * factors[j]
            twice += (u * scale[j]) ** 2
            square += (u * factors[j]) ** 2
        for j in range(len(columns)):
            narrow[t, j] = whole[columns[j]]
        halves[t], narrow[t, -1] = twice / 2, twice / 2 * factors[-1]
        greatest = max(greatest, square + narrow[t, -1] ** 2)
    return halves, np.sqrt(greatest)


@kernel
def _sift(
    rough: np.ndarray,
    caps: np.ndarray,
    first: int,
    tile: _Tile,
    ranking: Ranking,
    units: np.ndarray,
    leasts: np.ndarray,
    heaps: Heaps,
) -> None:
    """Offer the tile to the queries from `first` on. Each has a row of `rough`, wanted up to its cap."""
    (block, rows, halves, error), (keys, found, skipped) = tile, heaps
    centre, _, slopes, bends = ranking
    for r in range(len(rough)):
        i, cap = first + r, caps[r] + error
        limit = np.float32(min(cap, keys[i, 0] / units[i]) + error)
        for begin in range(0, len(rows), _STRIDE):
            if begin + _STRIDE <= len(rows):  # a test without branches, which most strides fail
                likely = False
                for t in range(_STRIDE):
                    likely |= rough[r, np.uint64(begin + t)] <= limit
                if not likely:
                    continue
            for t in range(begin, min(begin + _STRIDE, len(rows))):
                if rough[r, np.uint64(t)] > limit or rows[t] == skipped[i]:
                    continue
                key = rough[r, np.uint64(t)] * units[i]
                doubtful = key <= leasts[i] + error * units[i]
                # A refused key may equal another in float32 only.
                if doubtful or (key < keys[i, 0] and not push(keys, found, i, key, rows[t])):
                    key = bends[i] * halves[t]
                    for j in range(len(centre)):
                        key += (block[np.uint64(rows[t]), j] - centre[j]) * slopes[i, j]
                    leasts[i] = min(leasts[i], key)
                    if key < keys[i, 0]:
                        push(keys, found, i, key, rows[t])
                limit = np.float32(min(cap, keys[i, 0] / units[i]) + error)
