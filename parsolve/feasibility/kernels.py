"""The compiled loops over a `Storage` of rows. A side has one entry per row, or one for all."""

from typing import TypeVar

import numpy as np

from parsolve.jit import inline, kernel, prefetch
from parsolve.linalg.storage import Index, U, column_at, entries_of

Columns = TypeVar("Columns", int, np.ndarray)

_TILE_ENTRIES = 8192  # a tile is still in the cache when its violated rows are visited again
_AHEAD = 6  # rows


@inline
def _side(side: np.ndarray, i: Index) -> float:
    return side[min(i, U(len(side) - 1))]


@kernel
def proximity(
    indptr: np.ndarray | None,
    indices: np.ndarray | None,
    data: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    reach: np.ndarray,
    safe_until: np.ndarray,
    travelled: float,
) -> tuple[np.ndarray, float, float, float]:
    """With e = Ax − clip(Ax): v = Aᵀ(w·e), β = Σ w·e², max |e| over rows of positive weight, and Σ e².

    Screening, unless `reach` (1/‖a‖₁ per row) is empty: a row with slack s holds until x has moved s·reach
    in the maximum norm, so it is skipped while `travelled` < `safe_until`. No result changes by that.

    Whether a row is violated is close to a coin toss, and a mispredicted branch costs as much as a short
    row. So each tile first lists its rows, without branching, and then visits the listed ones.
    """
    m, n, screening = len(weights), U(len(x)), len(reach) > 0
    v, beta, worst, squares = np.zeros(len(x)), 0.0, 0.0, 0.0
    size = min(512, 8 + _TILE_ENTRIES * m // (1 + len(data)))
    rows, excesses = np.empty(size, U), np.empty(size)
    for tile in range(0, m, size):
        due, violated = U(0), U(0)
        for i in range(U(tile), U(min(tile + size, m))):
            rows[due] = i
            due += U(not screening or not travelled < safe_until[i])
        for place in range(due):
            if due < U(size) and place + U(_AHEAD) < due:  # the processor cannot guess which rows are skipped
                i = rows[place + U(_AHEAD)]
                first, _ = entries_of(indptr, i, n)
                for line in range(4):
                    prefetch(data, first + U(8 * line))
                if indices is not None:
                    prefetch(indices, first)
                    prefetch(indices, first + U(24))
            i = rows[place]
            first, last = entries_of(indptr, i, n)
            product = 0.0
            for k in range(first, last):
                product += data[k] * x[column_at(indices, k, first)]
            low, high = _side(lower, i), _side(upper, i)
            if screening:
                safe_until[i] = travelled + min(high - product, product - low) * reach[i]
            excess = product - min(max(product, low), high)
            rows[violated], excesses[violated] = i, excess
            violated += U(excess != 0)  # true for NaN too, which then shows in β
        for place in range(violated):
            i, excess = rows[place], excesses[place]
            first, last = entries_of(indptr, i, n)
            y = weights[i] * excess
            beta += y * excess
            squares += excess * excess
            worst = max(worst, abs(excess) * (weights[i] > 0))
            # Where loads may not overtake stores, as on cloud machines that guard against Spectre, reading
            # four indices before the first store makes this three times faster.
            while indices is not None and first + U(4) <= last:
                k0, k1, k2, k3 = first, first + U(1), first + U(2), first + U(3)
                j0, j1, j2, j3 = indices[k0], indices[k1], indices[k2], indices[k3]
                v[j0] += y * data[k0]
                v[j1] += y * data[k1]
                v[j2] += y * data[k2]
                v[j3] += y * data[k3]
                first += U(4)
            for k in range(first, last):
                v[column_at(indices, k, first)] += y * data[k]
    return v, beta, worst, squares


@kernel
def row_norms(
    indptr: np.ndarray | None,
    indices: np.ndarray | None,
    data: np.ndarray,
    metric: np.ndarray | None,
    squares: np.ndarray,
    reach: np.ndarray,
) -> None:
    """Fill `squares` with Σ a²·metric (None: ones) and `reach`, unless empty, with just under 1/‖a‖₁."""
    n = U(len(data) // len(squares))
    for i in range(U(len(squares))):
        first, last = entries_of(indptr, i, n)
        square, length = 0.0, 0.0
        for k in range(first, last):
            a = np.float64(data[k])
            scale = 1.0 if metric is None else metric[column_at(indices, k, first)]
            square += a * a * scale
            length += abs(a)
        squares[i] = square
        if len(reach):  # the factor covers the rounding to float32, which holds no more extreme values
            reach[i] = 0.9999 / length if 1e-30 < length < 1e30 else 0.0


@kernel
def cycle(
    indptr: np.ndarray | None,
    indices: np.ndarray | None,
    data: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    relaxation: float,
    box: tuple[np.ndarray, np.ndarray] | None,
    origin: np.ndarray | None,
) -> float:
    """Project x, in place, on each row in turn, and after each on `box` unless that is None.

    Returns the β of PCSA, the sum of each step's multiplier times the row's excess at `origin`, if given.
    """
    n, beta = U(len(x)), 0.0
    for i in range(U(len(weights))):
        first, last = entries_of(indptr, i, n)
        low, high, product = _side(lower, i), _side(upper, i), 0.0
        for k in range(first, last):
            product += data[k] * x[column_at(indices, k, first)]
        y = weights[i] * (product - min(max(product, low), high))
        if y == 0:
            continue
        product = 0.0
        for k in range(first, last):
            j = column_at(indices, k, first)
            x[j] -= relaxation * y * data[k]
            if box is not None:
                x[j] = min(max(x[j], box[0][j]), box[1][j])
            if origin is not None:
                product += data[k] * origin[j]
        beta += y * (product - min(max(product, low), high))
    return beta


def staggered(columns: Columns) -> Columns:
    """Where `proximity` keeps these unknowns for `narrowed` indices: a cache line is left out every 4 kB.

    Otherwise pixels below each other, in an image whose side is a power of two, compete for one cache set.
    """
    return columns + (columns >> 9 << 3)


_staggered = inline(staggered)


@kernel
def narrowed(indices: np.ndarray) -> np.ndarray:
    """The `staggered` indices in 16 bits."""
    narrow = np.empty(len(indices), np.uint16)
    for k in range(len(indices)):
        narrow[k] = _staggered(indices[k])
    return narrow


@kernel
def distances(x: np.ndarray, last: np.ndarray) -> tuple[float, float]:
    """‖x − last‖∞ and ‖x‖∞, or NaN unless both vectors are finite. Then copies x to `last`."""
    move, size, poison = 0.0, 0.0, 0.0
    for j in range(len(x)):
        step = abs(x[j] - last[j])
        move, size, poison = max(move, step), max(size, abs(x[j])), poison + 0 * step
        last[j] = x[j]
    return move + poison, size
