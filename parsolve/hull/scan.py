"""The pass of the working-set method: for each of many queries, the k points with the least keys.

With u = v - centre, the key of point v for query i is `slopes[i] @ u + bends[i] * |scale * u|^2 / 2`. A bend
of 0 finds the points that lie farthest in a direction, and a bend of 1 finds the nearest points.

A query's least key decides its verdict, so that one is always worked out in float64. For many dense queries
the keys come from a float32 matrix product, tile by tile, and each that might be the least, had every
rounding gone against it, is worked out again. The others only nominate rows for the inner problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsolve.hull.frame import Frame, lengths, power_of_two
from parsolve.hull.points import Points, centred, quartet
from parsolve.jit import inline, kernel

_FEW = 6  # up to this many queries, making a float32 tile costs more than it saves
_TILE_ROWS, _TILE_QUERIES = 1024, 512
_STRIDE = 32


@dataclass(frozen=True)
class Scan:
    """What one pass asks. Each array but `scale` and `hidden` has an entry or row per query."""

    frame: Frame
    scale: np.ndarray
    k: int
    slopes: np.ndarray
    bends: np.ndarray
    ceilings: np.ndarray
    """Only keys below these are wanted."""
    skipped: np.ndarray
    """A row that the query must not get, or -1."""
    classes: np.ndarray | None = None
    """The class that the query is confined to."""
    hidden: np.ndarray | None = None
    """Rows that no query gets."""


def least_keys(points: Points, scan: Scan) -> tuple[np.ndarray]:
    """Records (key, row), k for each query and padded with infinity. Of equal keys only one is kept."""
    records = np.full((len(scan.slopes), scan.k, 2), np.inf)
    if scan.classes is None:
        rows = None
        if scan.hidden is not None and len(scan.hidden):
            rows = np.delete(np.arange(points.size), scan.hidden[points.own(scan.hidden)] - points.start)
        _search(points, rows, scan, slice(None), records)
    else:
        for code in np.intersect1d(scan.classes, list(points.classes)):
            _search(points, points.classes[code], scan, np.flatnonzero(scan.classes == code), records)
    return (records,)


def _search(points: Points, rows: np.ndarray | None, scan: Scan, chosen: Any, records: np.ndarray) -> None:
    """Fill in the `chosen` queries' records from the local `rows`, or from all rows."""
    slopes, bends, centre, scale = scan.slopes[chosen], scan.bends[chosen], scan.frame.centre, scan.scale
    # Each query has a heap, with its greatest key on top.
    keys = np.repeat(scan.ceilings[chosen][:, None], scan.k, axis=1)
    found, skipped = np.full(keys.shape, -1), scan.skipped[chosen] - points.start
    sieve, leasts = None, keys[:, 0].copy()
    if points.sparse:
        step, columns = points.tile_rows(len(slopes)), np.ascontiguousarray(slopes.T)
    elif len(slopes) > _FEW and points.dimension < 2**20:
        step, sieve = max(16, min(_TILE_ROWS, 2**21 // points.dimension)), _Sieve(scan, slopes, bends)
    else:
        step = 8 * points.tile_rows(len(slopes))

    count = points.size if rows is None else len(rows)
    firsts = np.arange(0, count, step)
    # Out of order: on sorted points, every row would displace the one before it.
    for first in firsts[np.argsort(np.arange(len(firsts)) * 0.618034 % 1)]:
        tile = np.arange(first, min(first + step, count)) if rows is None else rows[first : first + step]
        if points.sparse:
            block = centred(points.block[tile], centre)
            products = block @ columns
            if bends.any():
                block.data = (block.data * scale[block.indices]) ** 2 / 2
                products += np.outer(block.sum(axis=1), bends)
            _offer_all(products, tile, skipped, keys, found)
        elif sieve is None:
            _offer_all(_keys(points.block, tile, centre, scale, slopes, bends), tile, skipped, keys, found)
        else:
            narrow, halves, length = sieve.tile(points.block, tile)
            for i in range(0, len(slopes), _TILE_QUERIES):
                some = slice(i, i + _TILE_QUERIES)
                rough = sieve.slopes[some] @ narrow.T, sieve.units[some], sieve.errors[some] * length
                exact = points.block, tile, centre, halves, slopes[some], bends[some], leasts[some]
                _offer_likely(*rough, *exact, skipped[some], keys[some], found[some])
    records[chosen] = np.where(
        (found >= 0)[..., None], np.stack((keys, points.start + found), axis=-1), np.inf
    )


class _Sieve:
    """Keys in float32: `key = units * (slopes @ narrow row)`, to within `units * errors * row length`.

    Constant columns are left out, the others are brought to one size, and |scale * u|^2 / 2 is one more.
    """

    def __init__(self, scan: Scan, slopes: np.ndarray, bends: np.ndarray) -> None:
        self.centre, self.scale, widths = scan.frame.centre, scan.scale, scan.frame.high - scan.frame.low
        self.columns = np.flatnonzero(widths).astype(np.uint64)
        sizes = power_of_two(np.append(widths[self.columns], np.sum((self.scale * widths) ** 2)))
        sizes = np.maximum(sizes, 1e-300)
        self.factors = 1 / sizes
        wide = np.column_stack((slopes.take(self.columns.view(np.int64), axis=1), bends))
        wide *= sizes
        self.units = power_of_two(lengths(wide))
        self.slopes = np.divide(wide, self.units[:, None], out=np.empty(wide.shape, np.float32))
        # Twice the bound on a sum of rounded products, by Cauchy-Schwarz; the slopes are shorter than 2.
        self.errors = np.full(len(slopes), 2 * (len(sizes) + 4) * float(np.finfo(np.float32).eps))

    def tile(self, block: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The rows in float32, their |scale * u|^2 / 2, and a length above all rows' and above underflow."""
        narrow, halves = np.empty((len(rows), len(self.factors)), np.float32), np.empty(len(rows))
        _narrow(block, rows, self.centre, self.scale, self.columns, self.factors, narrow, halves)
        return narrow, halves, float(np.sqrt(np.vecdot(narrow, narrow).max())) + 1e-15


@inline
def _term(value: float, tilt: float, half: float) -> float:
    return value * (tilt + half * value)


@inline
def _product(block: np.ndarray, row: Any, centre: np.ndarray, slopes: np.ndarray, i: int) -> float:
    total = 0.0
    for j in range(len(centre)):
        total += (block[np.uint64(row), j] - centre[j]) * slopes[i, j]
    return total


@inline
def _half_square(block: np.ndarray, row: Any, centre: np.ndarray, scale: np.ndarray) -> float:
    total = 0.0
    for j in range(len(centre)):
        value = (block[np.uint64(row), j] - centre[j]) * scale[j]
        total += value * value
    return total / 2


@kernel
def _push(keys: np.ndarray, found: np.ndarray, i: int, key: float, row: int) -> bool:
    """Replace the top of heap i. An equal key is refused, or copies of one point could fill the heap."""
    k, equal = keys.shape[1], 0
    for j in range(k):
        equal += keys[i, j] == key
    if equal:
        return False
    place = 0
    while 2 * place + 1 < k:
        child = 2 * place + 1
        if child + 1 < k and keys[i, child + 1] > keys[i, child]:
            child += 1
        if keys[i, child] <= key:
            break
        keys[i, place], found[i, place], place = keys[i, child], found[i, child], child
    keys[i, place], found[i, place] = key, row
    return True


@kernel
def _offer_all(
    products: np.ndarray, rows: np.ndarray, skipped: np.ndarray, keys: np.ndarray, found: np.ndarray
) -> None:
    tops = keys[:, 0].copy()
    for t in range(len(rows)):
        for i in range(len(tops)):
            if products[t, i] < tops[i] and rows[t] != skipped[i]:
                _push(keys, found, i, products[t, i], rows[t])
                tops[i] = keys[i, 0]


@kernel
def _keys(
    block: np.ndarray,
    rows: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
) -> np.ndarray:
    """The keys of `rows`, with a column per query."""
    keys, tilts = np.empty((len(rows), len(slopes))), slopes / scale
    for t in range((len(rows) + 3) // 4):
        a, b, c, d = quartet(t, len(rows))
        ra, rb, rc, rd = np.uint64(rows[a]), np.uint64(rows[b]), np.uint64(rows[c]), np.uint64(rows[d])
        for i in range(len(slopes)):
            half, ka, kb, kc, kd = bends[i] / 2, 0.0, 0.0, 0.0, 0.0
            for j in range(len(centre)):
                ka += _term((block[ra, j] - centre[j]) * scale[j], tilts[i, j], half)
                kb += _term((block[rb, j] - centre[j]) * scale[j], tilts[i, j], half)
                kc += _term((block[rc, j] - centre[j]) * scale[j], tilts[i, j], half)
                kd += _term((block[rd, j] - centre[j]) * scale[j], tilts[i, j], half)
            keys[a, i], keys[b, i], keys[c, i], keys[d, i] = ka, kb, kc, kd
    return keys


@kernel
def _narrow(
    block: np.ndarray,
    rows: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    narrow: np.ndarray,
    halves: np.ndarray,
) -> None:
    for t in range(len(rows)):
        row = block[rows[t]]
        halves[t] = _half_square(block, rows[t], centre, scale)
        for j in range(len(columns)):
            narrow[t, j] = (row[columns[j]] - centre[columns[j]]) * factors[j]
        narrow[t, -1] = halves[t] * factors[-1]


@kernel
def _offer_likely(
    rough: np.ndarray,
    units: np.ndarray,
    errors: np.ndarray,
    block: np.ndarray,
    rows: np.ndarray,
    centre: np.ndarray,
    halves: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
    leasts: np.ndarray,
    skipped: np.ndarray,
    keys: np.ndarray,
    found: np.ndarray,
) -> None:
    count = len(rows)
    for i in range(len(slopes)):
        limit, least = np.float32(keys[i, 0] / units[i] + errors[i]), leasts[i]
        for first in range(0, count, _STRIDE):
            if first + _STRIDE <= count:  # a test without branches, which most strides fail
                likely = False
                for t in range(_STRIDE):
                    likely |= rough[i, np.uint64(first + t)] <= limit
                if not likely:
                    continue
            for t in range(first, min(first + _STRIDE, count)):
                if rough[i, np.uint64(t)] > limit or rows[t] == skipped[i]:
                    continue
                key = rough[i, np.uint64(t)] * units[i]
                doubtful = key <= least + errors[i] * units[i]
                if doubtful or (key < keys[i, 0] and not _push(keys, found, i, key, rows[t])):
                    key = _product(block, rows[t], centre, slopes, i) + bends[i] * halves[t]
                    least = min(least, key)
                    if key < keys[i, 0]:
                        _push(keys, found, i, key, rows[t])
                limit = np.float32(keys[i, 0] / units[i] + errors[i])
        leasts[i] = least
