"""The point of least norm in the hull of a few vectors a_j, by Wolfe's (1976) method.

It is solved as min |Bx - b| over x >= 0, with columns B_j = (a_j, rho) and b = (0, rho); the convex weights
are x / sum(x) (Lawson and Hanson, 1974, chapter 23). The factorization B = QR of the active columns is
updated by Gram-Schmidt and Givens rotations. The residual e = b - Bx is kept orthogonal to Q relative to its
own length, so its direction is a true normal of the face even for a query 1e-12 away from that face.
"""

import numpy as np

from parsolve.jit import inline, kernel

NOISE = 4e-15
"""Of rho: a slope below this is rounding."""
_DEPENDENT = 0.5 * NOISE  # of rho: what is left of a column that depends on the others
_ZERO = 0.01 * NOISE  # of rho: a residual this short has no direction
_CANCELLED = 0.25  # once the residual has shrunk to this share, it is made orthogonal to Q again


@kernel
def least_norm(vectors: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Solve problem i on `vectors[i, :counts[i]]`, from `weights[i]`, which it overwrites.

    Returns unit normals that point from each hull to the origin, or zeros where the hull holds the origin.
    """
    problems, most, d = vectors.shape
    room = min(most, d + 1) + 1
    q, r = np.empty((room, d + 1)), np.empty((room, room))
    normals = np.zeros((problems, d))
    for i in range(problems):
        _solve(vectors[i, : counts[i]], weights[i], normals[i], q, r)
    return normals


@kernel
def _solve(a: np.ndarray, weights: np.ndarray, normal: np.ndarray, q: np.ndarray, r: np.ndarray) -> None:
    """Row j of `q` and of `r` is column j of Q and of R, and z = Q'b."""
    k, d = a.shape
    rho, least, nearest = 0.0, np.inf, 0
    for j in range(k):
        norm = _length(a[j], d)
        rho = max(rho, norm)
        if norm < least:
            least, nearest = norm, j
    active, x, z, y = np.empty(len(q), np.int64), np.empty(len(q)), np.empty(len(q)), np.empty(len(q))
    e, taken, size = np.zeros(d + 1), np.zeros(k, np.bool_), 0
    e[d], cleaned_at = rho, rho
    for j in range(k):
        if weights[j] > 0 and least > 0 and size <= d and _append(a, j, rho, q, r, z, e, size):
            active[size], x[size], taken[j] = j, weights[j], True
            size += 1
    for j in range(len(weights)):
        weights[j] = 0.0
    if size == 0:
        if least == 0 or not _append(a, nearest, rho, q, r, z, e, 0):
            weights[nearest] = 1.0
            return
        active[0], x[0], taken[nearest], size = nearest, 1.0, True, 1

    length = 0.0
    for remaining in range(10 * k + 100, -1, -1):  # rounding could make it cycle
        while True:
            leaving = _advance(r, z, x, y, size)
            if leaving < 0:
                break
            taken[active[leaving]] = False
            _remove(leaving, q, r, z, e, size)
            size -= 1
            for j in range(leaving, size):
                active[j], x[j] = active[j + 1], x[j + 1]
        length = _length(e, d)
        if length < _CANCELLED * cleaned_at:
            for _ in range(2):
                _orthogonalize(q, size, e, z)
            length = _length(e, d)
            cleaned_at = length
        cleaned_at = max(cleaned_at, length)
        if length <= _ZERO * rho or size > d or remaining == 0:
            break
        entering, steepest = -1, float(rho * (NOISE * length - e[d]))
        for j in range(k):
            if taken[j]:
                continue
            slope = _dot(a, j, e, d)
            if slope > steepest:
                entering, steepest = j, slope
        if entering < 0:
            break
        taken[entering] = True  # one that proves dependent is not tried again
        if _append(a, entering, rho, q, r, z, e, size):
            active[size], x[size] = entering, 0.0
            size += 1

    total = 0.0
    for j in range(size):
        total += x[j]
    for j in range(size):
        weights[active[j]] = x[j] / total
    if length > 0 and size <= d:
        for j in range(d):
            normal[j] = e[j] / length


@inline
def _dot(matrix: np.ndarray, row: int, vector: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += matrix[np.uint64(row), j] * vector[j]
    return total


@inline
def _length(vector: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += vector[j] * vector[j]
    return np.sqrt(total)


@kernel
def _orthogonalize(q: np.ndarray, size: int, vector: np.ndarray, parts: np.ndarray) -> None:
    """Move the parts of `vector` along the first `size` rows of `q` into `parts`."""
    for i in range(size):
        part = _dot(q, i, vector, len(vector))
        parts[i] += part
        for j in range(len(vector)):
            vector[j] -= part * q[i, j]


@kernel
def _append(
    a: np.ndarray, j: int, rho: float, q: np.ndarray, r: np.ndarray, z: np.ndarray, e: np.ndarray, size: int
) -> bool:
    """Add the column of `a[j]` to the factorization, unless it depends on the others."""
    d, new, column = a.shape[1], q[size], r[size]
    for i in range(d):
        new[i] = a[j, i]
    new[d] = rho
    for i in range(size):
        column[i] = 0.0
    for _ in range(2):
        _orthogonalize(q, size, new, column)
    length = _length(new, d + 1)
    if not length > _DEPENDENT * rho:
        return False
    column[size] = length
    for i in range(d + 1):
        new[i] /= length
    part = _dot(q, size, e, d + 1)
    z[size] = part
    for i in range(d + 1):
        e[i] -= part * new[i]
    return True


@kernel
def _advance(r: np.ndarray, z: np.ndarray, x: np.ndarray, y: np.ndarray, size: int) -> int:
    """Move x toward the least squares solution y. Return the place of the weight that hits zero, or -1."""
    for i in range(size):
        y[i] = z[i]
    for i in range(size - 1, -1, -1):
        value = y[i] / r[i, i]
        y[i] = value
        for j in range(i):
            y[j] -= value * r[np.uint64(i), j]
    step, leaving = 1.0, -1
    for i in range(size):
        if y[i] <= 0:
            reach = x[i] / (x[i] - y[i]) if x[i] > 0 else 0.0
            if reach <= step:
                step, leaving = reach, i
    for i in range(size):
        x[i] = y[i] if leaving < 0 else max(0.0, x[i] + step * (y[i] - x[i]))
    return leaving


@kernel
def _remove(place: int, q: np.ndarray, r: np.ndarray, z: np.ndarray, e: np.ndarray, size: int) -> None:
    """Take a column out of the factorization, and make R triangular again."""
    for i in range(place, size - 1):
        for j in range(i + 2):
            r[i, j] = r[i + 1, j]
    for i in range(place, size - 1):
        length = np.hypot(r[i, i], r[i, i + 1])
        cos, sin = r[i, i] / length, r[i, i + 1] / length
        for j in range(i, size - 1):
            r[j, i], r[j, i + 1] = cos * r[j, i] + sin * r[j, i + 1], cos * r[j, i + 1] - sin * r[j, i]
        z[i], z[i + 1] = cos * z[i] + sin * z[i + 1], cos * z[i + 1] - sin * z[i]
        upper, lower = q[i], q[i + 1]
        for j in range(len(e)):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
    last, part = q[size - 1], z[size - 1]
    for j in range(len(e)):
        e[j] += part * last[j]
