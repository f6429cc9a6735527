"""The problem of wolfe.py for a few long vectors a_j.

The rows of the Cholesky factor of their Gram matrix have the same lengths and angles, and are short. So the
weights are found on those. That squares the condition number, and each answer comes with its error.
"""

import numpy as np

from parsolve.hull.auto.wolfe import least_norm
from parsolve.hull.parts import prefetch_row
from parsolve.jit import kernel

_DEPENDENT = 1e-14  # of a vector's square: what rounding leaves of it beside those that it depends on


@kernel
def least_norm_of_long(
    table: np.ndarray,
    rows: np.ndarray,
    centre: np.ndarray,
    factors: np.ndarray,
    queries: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Problem i has the vectors `(table[rows[i]] - centre) * factors - queries[i]`, and `weights[i]`.

    `rows` are padded with -1. Returns the nearest points, and by how much their norms may be too large.
    """
    nearest, errors = np.zeros(queries.shape), np.empty(len(rows))
    vectors = np.zeros((rows.shape[1] + 3, len(centre)))
    for i in range(len(rows)):
        count = 0
        while count < rows.shape[1] and rows[i, count] >= 0:
            prefetch_row(table, max(0, rows[i, min(count + 1, rows.shape[1] - 1)]))
            point, vector, query = table[rows[i, count]], vectors[count], queries[i]
            for j in range(len(centre)):
                vector[j] = (point[j] - centre[j]) * factors[j] - query[j]
            count += 1
        errors[i] = _solve(vectors, count, weights[i : i + 1], nearest[i])
    return nearest, errors


@kernel
def _solve(vectors: np.ndarray, count: int, weights: np.ndarray, nearest: np.ndarray) -> float:
    """`vectors` has three rows to spare, so that `_gram` needs no ragged edge."""
    short, counts = np.zeros((1, count, count)), np.empty(1, np.int64)
    counts[0] = count
    _factor(_gram(vectors, count), short[0])
    least_norm(short, counts, weights)
    for i in range(count):
        weight = weights[0, i]
        if weight > 0:
            for j in range(len(nearest)):
                nearest[j] += weight * vectors[i, j]
    square, least = 0.0, np.inf
    for j in range(len(nearest)):
        square += nearest[j] * nearest[j]
    for i in range(count):
        product = 0.0
        for j in range(len(nearest)):
            product += nearest[j] * vectors[i, j]
        least = min(least, product)
    return (square - least) / np.sqrt(square) if square > 0 else 0.0


@kernel
def _gram(vectors: np.ndarray, count: int) -> np.ndarray:
    """The lower triangle, in blocks of 2 by 4 that stay in registers. BLAS is slow on so few rows."""
    gram = np.empty((count + 3, count + 3))
    for i in range(0, count, 2):
        u, v = vectors[i], vectors[i + 1]
        for k in range(0, min(i + 2, count), 4):
            a, b, c, d = vectors[k], vectors[k + 1], vectors[k + 2], vectors[k + 3]
            ua = ub = uc = ud = va = vb = vc = vd = 0.0
            for j in range(len(u)):
                ua, ub, uc, ud = ua + u[j] * a[j], ub + u[j] * b[j], uc + u[j] * c[j], ud + u[j] * d[j]
                va, vb, vc, vd = va + v[j] * a[j], vb + v[j] * b[j], vc + v[j] * c[j], vd + v[j] * d[j]
            gram[i, k], gram[i, k + 1], gram[i, k + 2], gram[i, k + 3] = ua, ub, uc, ud
            gram[i + 1, k], gram[i + 1, k + 1], gram[i + 1, k + 2], gram[i + 1, k + 3] = va, vb, vc, vd
    return gram


@kernel
def _factor(gram: np.ndarray, lower: np.ndarray) -> None:
    """Cholesky's method on zeros in `lower`. The column of a dependent vector stays zero."""
    for i in range(len(lower)):
        for k in range(i + 1):
            rest = gram[i, k]
            for j in range(k):
                rest -= lower[i, j] * lower[k, j]
            if k < i and lower[k, k] > 0:
                lower[i, k] = rest / lower[k, k]
            elif k == i and rest > _DEPENDENT * gram[i, i]:
                lower[i, i] = np.sqrt(rest)
