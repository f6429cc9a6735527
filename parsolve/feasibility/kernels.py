"""The compiled loops over linear rows. A side has one entry per row, or one for all.

The rows come as a `Storage`. The two loops of the default method also take `heads`: unless that is None,
each row begins in the column `heads[row]`, and `indices` holds the steps from one column to the next.

Both loops screen the rows, unless `reach` (1/‖a‖₁ for each row) is empty. A row with slack s holds until x
has moved s·reach in the maximum norm, so it is skipped while `travelled` < `safe_until`.
That changes no result.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from parsolve.jit import inline, kernel, prefetch
from parsolve.linalg.storage import Index, U, column_at, entries_of

Vector = np.ndarray
VectorOrNone = np.ndarray | None
_signed = cast(Callable[[object], int], np.int64)

_TILE_ENTRIES = 8192  # a tile is still in the cache when its violated rows are visited again
_AHEAD, _ENTRIES_AHEAD = 6, 384  # rows and entries: about what is worked on while memory answers
_RARELY = 8  # a sweep screens while it moves x at fewer than one row in this many, and a few more


@inline
def entry(values: Vector, i: Index) -> float:
    """Of a vector, or of one number that stands for a vector."""
    return values[min(U(i), U(len(values) - 1))]


@inline
def _next_column(indices: Vector, heads: VectorOrNone, k: Index, column: int) -> int:
    return _signed(indices[k]) if heads is None else column + _signed(indices[k])


@inline
def _next_four(indices: Vector, heads: VectorOrNone, k: U, column: int) -> tuple[int, int, int, int]:
    a = _next_column(indices, heads, k, column)
    b = _next_column(indices, heads, k + U(1), a)
    c = _next_column(indices, heads, k + U(2), b)
    return a, b, c, _next_column(indices, heads, k + U(3), c)


@inline
def _product(
    indptr: VectorOrNone,
    indices: VectorOrNone,
    heads: VectorOrNone,
    data: Vector,
    i: Index,
    x: Vector,
    ahead: U,
) -> float:
    """a·x for row i, while the entries that lie `ahead` by that many are fetched into the cache.

    Four sums go side by side, since each addition has to wait for the one before.
    """
    k, last = entries_of(indptr, i, U(len(x)))
    s0, s1, s2, s3 = 0.0, 0.0, 0.0, 0.0
    if indices is None:
        for j in range(U(len(x))):
            s0 += data[k + j] * x[j]
    else:
        j = 0 if heads is None else _signed(heads[i])
        while k + U(4) <= last:
            prefetch(data, k + ahead)
            prefetch(indices, k + ahead)
            j0, j1, j2, j = _next_four(indices, heads, k, j)
            s0 += data[k] * x[U(j0)]
            s1 += data[k + U(1)] * x[U(j1)]
            s2 += data[k + U(2)] * x[U(j2)]
            s3 += data[k + U(3)] * x[U(j)]
            k += U(4)
        for _ in range(3):  # a loop up to `last` would be unrolled, and its branches mispredicted
            if k < last:
                j = _next_column(indices, heads, k, j)
                s0 += data[k] * x[U(j)]
                k += U(1)
    return (s0 + s1) + (s2 + s3)


@inline
def _add_row(
    indptr: VectorOrNone,
    indices: VectorOrNone,
    heads: VectorOrNone,
    data: Vector,
    i: Index,
    factor: float,
    x: Vector,
) -> None:
    """x += factor·a for row i."""
    k, last = entries_of(indptr, i, U(len(x)))
    if indices is None:
        for j in range(U(len(x))):
            x[j] += factor * data[k + j]
    else:
        j = 0 if heads is None else _signed(heads[i])
        # Where loads may not overtake stores, as on cloud machines that guard against Spectre, loading four
        # entries before the first store makes this three times faster. A row has no column twice.
        while k + U(4) <= last:
            j0, j1, j2, j = _next_four(indices, heads, k, j)
            x0, x1 = x[U(j0)] + factor * data[k], x[U(j1)] + factor * data[k + U(1)]
            x2, x3 = x[U(j2)] + factor * data[k + U(2)], x[U(j)] + factor * data[k + U(3)]
            x[U(j0)], x[U(j1)], x[U(j2)], x[U(j)] = x0, x1, x2, x3
            k += U(4)
        for _ in range(3):
            if k < last:
                j = _next_column(indices, heads, k, j)
                x[U(j)] += factor * data[k]
                k += U(1)


@inline
def _prefetch_row(indptr: VectorOrNone, indices: VectorOrNone, data: Vector, i: Index, width: U) -> None:
    first, _ = entries_of(indptr, i, width)
    for line in range(4):
        prefetch(data, first + U(8 * line))
    if indices is not None:
        prefetch(indices, first)
        prefetch(indices, first + U(24))


@kernel
def proximity(
    indptr: VectorOrNone,
    indices: VectorOrNone,
    heads: VectorOrNone,
    data: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    reach: Vector,
    safe_until: Vector,
    travelled: float,
    x: Vector,
    v: Vector,
) -> tuple[float, float, float]:
    """With e = Ax − clip(Ax), add Aᵀ(w·e) to v. Return Σ w·e², max |e| where w > 0, and Σ e².

    Whether a row is violated is close to a coin toss, and a mispredicted branch costs as much as a short
    row. So each tile first lists its rows, without branching, and then visits the listed ones.
    """
    m, screening = len(weights), len(reach) > 0
    beta, worst, squares = 0.0, 0.0, 0.0
    size = min(512, 8 + _TILE_ENTRIES * m // (1 + len(data)))
    rows, excesses = np.empty(size, U), np.empty(size)
    for tile in range(0, m, size):
        due, violated = U(0), U(0)
        for i in range(U(tile), U(min(tile + size, m))):
            rows[due] = i
            due += U(not screening or not travelled < safe_until[i])
        for place in range(due):
            if due < U(size) and place + U(_AHEAD) < due:  # the processor cannot guess which rows are skipped
                _prefetch_row(indptr, indices, data, rows[place + U(_AHEAD)], U(len(x)))
            i = rows[place]
            product, low, high = (
                _product(indptr, indices, heads, data, i, x, U(_ENTRIES_AHEAD)),
                entry(lower, i),
                entry(upper, i),
            )
            if screening:
                safe_until[i] = travelled + min(high - product, product - low) * reach[i]
            excess = product - min(max(product, low), high)
            rows[violated], excesses[violated] = i, excess
            violated += U(excess != 0)  # true for NaN too, which then shows in β
        for place in range(violated):
            i, excess = rows[place], excesses[place]
            beta += weights[i] * excess * excess
            squares += excess * excess
            worst = max(worst, abs(excess) * (weights[i] > 0))
            _add_row(indptr, indices, heads, data, i, weights[i] * excess, v)
    return beta, worst, squares


@kernel
def sweep(
    indptr: VectorOrNone,
    indices: VectorOrNone,
    heads: VectorOrNone,
    data: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    reach: Vector,
    safe_until: Vector,
    travelled: float,
    origin: Vector,
    y: Vector,
    metric: Vector,
    overshoot: float,
    run: int,
    stride: int,
) -> tuple[float, float]:
    """Project y, in place, on each row in turn. Return the gain s of `sweeps.py`, and the largest excess met.

    The projections are in `metric`, unless that is empty, and go `overshoot` times as far on a one-sided row.
    The rows are taken in runs of `run`, each `stride` runs after the one before. For screening, `origin` is y
    as it was at first, and `drift` is how far y has come from there.
    """
    m, n, screening = len(weights), U(len(y)), len(reach) > 0
    runs, present, moves = -(-m // run), 0, 0
    gain, worst, drift = 0.0, 0.0, 0.0 if screening else np.inf
    for visited in range(runs):
        start, present = present * run, (present + stride) % runs
        stop = U(min(start + run, m))
        (_, end), (following, _) = entries_of(indptr, stop - U(1), n), entries_of(indptr, U(present * run), n)
        for i in range(U(start), stop):
            first, last = entries_of(indptr, i, n)
            ahead = U(_ENTRIES_AHEAD) + (U(0) if first + U(_ENTRIES_AHEAD) < end else following - end)
            if drift < np.inf:
                if i + U(_AHEAD) < U(m) and not travelled + drift < safe_until[i + U(_AHEAD)]:
                    _prefetch_row(indptr, indices, data, i + U(_AHEAD), n)
                if travelled + drift < safe_until[i]:
                    continue
            product, low, high = (
                _product(indptr, indices, heads, data, i, y, ahead),
                entry(lower, i),
                entry(upper, i),
            )
            if drift < np.inf:
                safe_until[i] = travelled - drift + min(high - product, product - low) * reach[i]
            excess = product - min(max(product, low), high)
            if excess == 0 or weights[i] == 0:
                continue
            share = overshoot if high - low == np.inf else 1.0
            gain += share * (2 - share) * weights[i] * excess * excess
            worst, factor, moves = max(worst, abs(excess)), -share * weights[i] * excess, moves + 1
            if not len(metric):
                _add_row(indptr, indices, heads, data, i, factor, y)
            if moves * _RARELY > visited * run + 256:
                drift = np.inf
            if len(metric) or drift < np.inf:
                j = 0 if heads is None else _signed(heads[i])
                for k in range(first, last):
                    j = _signed(k - first) if indices is None else _next_column(indices, heads, k, j)
                    if len(metric):
                        y[U(j)] += factor * data[k] * metric[U(j)]
                    if drift < np.inf:
                        drift = max(drift, abs(y[U(j)] - origin[U(j)]))
    return gain, worst


@kernel
def row_norms(
    indptr: VectorOrNone,
    indices: VectorOrNone,
    data: Vector,
    metric: VectorOrNone,
    squares: Vector,
    reach: Vector,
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
    indptr: VectorOrNone,
    indices: VectorOrNone,
    data: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    x: Vector,
    relaxation: float,
    box: tuple[np.ndarray, np.ndarray] | None,
    origin: VectorOrNone,
) -> float:
    """Project x, in place, on each row in turn, and after each on `box` unless that is None.

    Returns the β of PCSA, the sum of each step's multiplier times the row's excess at `origin`, if given.
    """
    n, beta = U(len(x)), 0.0
    for i in range(U(len(weights))):
        first, last = entries_of(indptr, i, n)
        low, high, product = entry(lower, i), entry(upper, i), 0.0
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


@kernel
def distances(x: np.ndarray, last: np.ndarray) -> tuple[float, float]:
    """‖x − last‖∞ and ‖x‖∞, or NaN unless both vectors are finite. Then copies x to `last`."""
    move, size, poison = 0.0, 0.0, 0.0
    for j in range(len(x)):
        step = abs(x[j] - last[j])
        move, size, poison = max(move, step), max(size, abs(x[j])), poison + 0 * step
        last[j] = x[j]
    return move + poison, size


@kernel
def descend(
    start: int,
    stop: int,
    x: Vector,
    gradient: Vector,
    base: Vector,
    length: float,
    factors: Vector,
    direction: Vector,
    lo: Vector,
    hi: Vector,
    moved: Vector,
) -> tuple[float, float, float]:
    """moved = clip(base − length·factors·direction), with ones if `factors` is empty.

    Returns gradient·(moved − x), which is NaN unless `moved` is finite; max |moved − x|; and max |moved|.
    """
    slope, distance, size = 0.0, 0.0, 0.0
    for j in range(U(start), U(stop)):
        found = base[j] - length * (factors[j] * direction[j] if len(factors) else direction[j])
        found = entry(lo, j) if found < entry(lo, j) else entry(hi, j) if found > entry(hi, j) else found
        slope += gradient[j] * (found - x[j]) + 0 * found
        moved[j], distance, size = found, max(distance, abs(found - x[j])), max(size, abs(found))
    return slope, distance, size


@kernel
def mark_columns(indices: Vector, mask: Vector) -> None:
    for k in range(U(len(indices))):
        mask[indices[k]] = True
