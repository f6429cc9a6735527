"""The vector work of limited-memory BFGS, on a range of the unknowns at a time.

The two-loop recursion (Nocedal, 1980) takes two inner products for each pair (s, y) of a step and its change
of the gradient, one after another. Over spread vectors each would be a reduction. As in Chen, Wang and Zhou
(2014), the loops run here on the small matrix of the products sᵢ·yⱼ instead. That leaves three reductions
for any number of pairs, and reads the pairs in tiles that stay in the cache.

Unknowns that the gradient holds at a bound are left out of every product, so the matrix is formed anew each
time. `pairs` holds a ring of steps and a ring of changes; `slots` lists their places, the newest first.
"""

import numpy as np

from parsolve.feasibility.kernels import Vector, entry
from parsolve.jit import inline, kernel

_TILE = 256  # unknowns; twenty steps of this length fit the first cache


@inline
def _dot(a: Vector, b: Vector, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += a[k] * b[k]
    return total


@kernel
def free_metric(
    start: int, stop: int, x: Vector, v: Vector, metric: Vector, lo: Vector, hi: Vector, out: Vector
) -> None:
    """The metric (1 if it is empty), but 0 for an unknown that the gradient v holds at a bound."""
    for j in range(np.uint64(start), np.uint64(stop)):
        is_free = x[j] > entry(lo, j) if v[j] > 0 else x[j] < entry(hi, j)
        out[j] = is_free * (metric[j] if len(metric) else 1.0)


@kernel
def products(
    start: int, stop: int, v: Vector, free: Vector, pairs: Vector, slots: Vector
) -> tuple[Vector, Vector, Vector, float]:
    """sᵢ·v; sᵢ·yⱼ where j is at least as new as i; yᵢ·D·yᵢ; and v·D·v, for the metric D in `free`."""
    count, masked = len(slots), np.empty(_TILE)
    sv, sy, yy, vv = np.zeros(count), np.zeros((count, count)), np.zeros(count), 0.0
    for first in range(start, stop, _TILE):
        size, metric = min(_TILE, stop - first), free[first:]
        for j in range(-1, count):  # −1 stands for v
            y, square = v[first:] if j < 0 else pairs[1, slots[j], first:], 0.0
            for k in range(size):
                masked[k] = y[k] if metric[k] > 0 else 0.0
                square += y[k] * y[k] * metric[k]
            if j < 0:
                vv += square
            else:
                yy[j] += square
            for i in range(max(j, 0), count):
                total = _dot(pairs[0, slots[i], first:], masked, size)
                if j < 0:
                    sv[i] += total
                else:
                    sy[i, j] += total
    return sv, sy, yy, vv


@kernel
def first_loop(sv: Vector, sy: Vector, yy: Vector) -> tuple[Vector, float]:
    """The factors α of the changes, and the scale of the first Hessian: 0 if no pair has a curvature."""
    alphas, scale = np.zeros(len(sv)), 0.0
    for i in range(len(sv)):
        if sy[i, i] > 0 and yy[i] > 0:
            alphas[i] = (sv[i] - _dot(sy[i], alphas, i)) / sy[i, i]
            # The usual scale is the last pair's. The largest takes a sixth fewer passes in tomography.
            scale = max(scale, sy[i, i] / yy[i])
    return alphas, scale


@kernel
def subtract_changes(
    start: int,
    stop: int,
    v: Vector,
    free: Vector,
    pairs: Vector,
    slots: Vector,
    alphas: Vector,
    scale: float,
    direction: Vector,
) -> tuple[Vector]:
    """Set direction = scale·D·(v − Σ α·y), and return its products with the changes."""
    found = np.zeros(len(slots))
    for first in range(start, stop, 4 * _TILE):
        size, q, metric, gradient = min(4 * _TILE, stop - first), direction[first:], free[first:], v[first:]
        for k in range(size):
            q[k] = gradient[k]
        for i in range(len(slots)):
            y, alpha = pairs[1, slots[i], first:], alphas[i]
            for k in range(size):
                q[k] -= alpha * y[k]
        for k in range(size):
            q[k] *= scale * metric[k]
        for i in range(len(slots)):
            found[i] += _dot(pairs[1, slots[i], first:], q, size)
    return (found,)


@kernel
def second_loop(alphas: Vector, yq: Vector, sy: Vector, yy: Vector) -> Vector:
    """The factors of the steps."""
    factors = np.zeros(len(alphas))
    for i in range(len(alphas) - 1, -1, -1):
        if sy[i, i] > 0 and yy[i] > 0:
            product = yq[i]
            for older in range(i + 1, len(alphas)):
                product += factors[older] * sy[older, i]
            factors[i] = alphas[i] - product / sy[i, i]
    return factors


@kernel
def add_steps(
    start: int, stop: int, free: Vector, pairs: Vector, slots: Vector, factors: Vector, direction: Vector
) -> tuple[()]:
    for first in range(start, stop, 4 * _TILE):
        size, q, metric = min(4 * _TILE, stop - first), direction[first:], free[first:]
        for i in range(len(slots)):
            s, factor = pairs[0, slots[i], first:], factors[i]
            for k in range(size):
                q[k] += factor * s[k]
        for k in range(size):
            q[k] = q[k] if metric[k] > 0 else 0.0
    return ()


@kernel
def remember(
    start: int,
    stop: int,
    x: Vector,
    v: Vector,
    new_x: Vector,
    new_v: Vector,
    overshoot: float,
    pairs: Vector,
    kept: int,
) -> tuple[()]:
    """Keep a pair, measured from where the last step should have ended.

    That makes the steps nearly conjugate, as exact line searches would, without their passes.
    """
    slot, last = kept % pairs.shape[1], (kept - 1) % pairs.shape[1]
    for j in range(np.uint64(start), np.uint64(stop)):
        pairs[0, slot, j] = new_x[j] - x[j] + overshoot * pairs[0, last, j]
        pairs[1, slot, j] = new_v[j] - v[j] + overshoot * pairs[1, last, j]
    return ()
