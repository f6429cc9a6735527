"""The scores of many queries from a float32 matrix product, with a bound on its error.

A query's least score decides its verdict. So each score that might be the least, had every rounding gone
against it, is worked out again in float64. The others only nominate rows for the subproblem.
"""

from typing import NamedTuple

import numpy as np

from parsolve.hull.auto.scores import Heaps, Scoring, push
from parsolve.hull.parts import prefetch_row
from parsolve.hull.scaling import power_of_two
from parsolve.jit import kernel

MOST_COLUMNS = 2**20
"""The error bound holds for fewer columns than this."""

_TILE_ROWS, _TILE_QUERIES = 1024, 512
_TILE_ENTRIES = 2**21  # 8 MB in float32, which bounds a tile of many columns
_STRIDE = 32  # scores that are tested at once, in vector registers
_TINY = 1e-300  # the least that is safe to divide by
_UNDERFLOW = 1e-15  # far more than float32 loses where its entries or products underflow


class _Tile(NamedTuple):
    """The `rows` of `block`, and the bound on the error of their products."""

    block: np.ndarray
    rows: np.ndarray
    halves: np.ndarray
    """Each row's |scale * u|^2 / 2."""
    error: float


class Screen:
    """Fills `heaps`. Query i's scores are `units[i]` times `slopes[i] @ single.T`, give or take `error`.

    Constant columns are left out, the others are brought to one size, and |scale * u|^2 / 2 is one more.
    """

    def __init__(self, scoring: Scoring, widths: np.ndarray, heaps: Heaps) -> None:
        self.scoring, self.heaps, self.columns = scoring, heaps, np.flatnonzero(widths).astype(np.uint64)
        self.tile_rows = max(16, min(_TILE_ROWS, _TILE_ENTRIES // len(widths)))
        widths = np.append(widths, np.sum((scoring.scale * widths) ** 2))
        self.sizes = np.maximum(power_of_two(widths), _TINY)
        self.slopes, self.units = _single_slopes(scoring, self.columns, self.sizes)
        self.leasts = heaps.scores[:, 0].copy()
        self.first = True
        # Fresh memory for every tile would cost page faults, for which threads wait on each other.
        self.single = np.empty((self.tile_rows, len(self.columns) + 1), np.float32)
        self.rough = np.empty(min(len(self.slopes), _TILE_QUERIES) * self.tile_rows, np.float32)

    def offer(self, block: np.ndarray, rows: np.ndarray) -> None:
        """Offer the `rows` of `block` to all heaps."""
        single = self.single[: len(rows)]
        halves, length = _single_rows(block, rows, self.scoring, self.columns, 1 / self.sizes, single)
        # Twice the bound on a sum of rounded products, by Cauchy-Schwarz; the slopes have length 1.
        error = (single.shape[1] + 4) * float(np.finfo(np.float32).eps) * (length + _UNDERFLOW)
        tile, k = _Tile(block, rows, halves, error), self.heaps.scores.shape[1]
        for first in range(0, len(self.slopes), _TILE_QUERIES):
            slopes = self.slopes[first : first + _TILE_QUERIES]
            rough = self.rough[: len(slopes) * len(rows)].reshape(len(slopes), len(rows))
            np.matmul(slopes, single.T, out=rough)
            caps = np.full(len(rough), np.inf)
            if self.first and len(rows) > 4 * k:  # most rows would enter the empty heaps, only to leave again
                caps[:] = np.partition(rough, k, axis=1)[:, k]
            _offer_rough(rough, caps, first, tile, self.scoring, self.units, self.leasts, self.heaps)
        self.first = False


@kernel
def _single_slopes(scoring: Scoring, columns: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and bends for columns of the given sizes, as unit vectors in float32, and their lengths."""
    slopes, bends = scoring.slopes, scoring.bends
    single, units = np.zeros((len(slopes), len(columns) + 1), np.float32), np.ones(len(slopes))
    double = np.empty(len(columns) + 1)
    for i in range(len(slopes)):
        double[-1] = bends[i] * sizes[-1]
        total = abs(double[-1])
        for j in range(len(columns)):
            double[j] = slopes[i, columns[j]] * sizes[columns[j]]
            total += abs(double[j])
        if total > _TINY:
            square = 0.0
            for j in range(len(double)):
                square += (double[j] / total) ** 2
            units[i] = total * np.sqrt(square)
            for j in range(len(double)):
                single[i, j] = double[j] / units[i]
    return single, units


@kernel
def _single_rows(
    block: np.ndarray,
    rows: np.ndarray,
    scoring: Scoring,
    columns: np.ndarray,
    factors: np.ndarray,
    single: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Write the rows to `single`, in float32. Return their |scale * u|^2 / 2, and their greatest length."""
    centre, scale = scoring.centre, scoring.scale
    whole, halves, greatest = np.empty(len(centre), np.float32), np.empty(len(rows)), 0.0
    for t in range(len(rows)):
        prefetch_row(block, rows[min(t + 1, len(rows) - 1)])
        row, twice, square = np.uint64(rows[t]), 0.0, 0.0
        for j in range(len(centre)):
            u = block[row, j] - centre[j]
            whole[j] = u * factors[j]
            twice += (u * scale[j]) ** 2
            square += (u * factors[j]) ** 2
        for j in range(len(columns)):
            single[t, j] = whole[columns[j]]
        halves[t], single[t, -1] = twice / 2, twice / 2 * factors[-1]
        greatest = max(greatest, square + single[t, -1] ** 2)
    return halves, np.sqrt(greatest)


@kernel
def _offer_rough(
    rough: np.ndarray,
    caps: np.ndarray,
    first: int,
    tile: _Tile,
    scoring: Scoring,
    units: np.ndarray,
    leasts: np.ndarray,
    heaps: Heaps,
) -> None:
    """Offer the tile to the queries from `first` on. Each has a row of `rough`, wanted up to its cap."""
    (block, rows, halves, error), (scores, found, skipped) = tile, heaps
    centre, _, slopes, bends = scoring
    for r in range(len(rough)):
        i, cap = first + r, caps[r] + error
        limit = np.float32(min(cap, scores[i, 0] / units[i]) + error)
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
                score = rough[r, np.uint64(t)] * units[i]
                if score <= leasts[i] + error * units[i]:
                    score = bends[i] * halves[t]
                    for j in range(len(centre)):
                        score += (block[np.uint64(rows[t]), j] - centre[j]) * slopes[i, j]
                    leasts[i] = min(leasts[i], score)
                if score < scores[i, 0]:
                    push(scores, found, i, score, rows[t], block)
                limit = np.float32(min(cap, scores[i, 0] / units[i]) + error)
