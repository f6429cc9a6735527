"""The hull test problems of Filippozzi (2023, sections 3.6.1 and 3.6.2)."""

import numpy as np

from parsolve.errors import one_of

_STRETCH = {"a": 0.0, "b": 1.0, "c": 1.5, "d": 1.01}
_DECOY_DEPTH = 0.45  # of the edge's length, so that the decoy is nearer to its middle than its ends are


def ball(case: str, n: int, dimension: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """`n` uniform points in the unit ball, and a query: (a) central, (b) on an edge, (c) far, (d) near.

    Cases (b) and (d) have one more point, a decoy that keeps a method from starting at an end of the edge.
    """
    rng, stretch = np.random.default_rng(seed), _STRETCH[one_of(case, "case", _STRETCH)]
    points = _on_sphere(rng, n, dimension)
    points *= rng.random((n, 1)) ** (1 / dimension)
    one, other = points[np.argsort(points.sum(axis=1))[-2:]]
    middle = (one + other) / 2
    if case in "bd":
        decoy = middle * (1 - _DECOY_DEPTH * np.linalg.norm(one - other) / np.linalg.norm(middle))
        points = np.vstack((points, decoy))
    return points, stretch * middle


def bounded_lp(m: int, n: int, feasible: bool, seed: int = 0) -> tuple[np.ndarray, np.ndarray, float]:
    """(A, b, total) for `A @ x = b`, `x >= 0`, `sum(x) <= total`. The columns lie on a sphere around ones."""
    rng = np.random.default_rng(seed)
    A = 1 + _on_sphere(rng, n, m).T
    b = A @ rng.random(n)
    b[0] *= 1 if feasible else -1
    return A, b, max(1200.0, 0.6 * n)


def _on_sphere(rng: np.random.Generator, n: int, dimension: int) -> np.ndarray:
    points = rng.standard_normal((n, dimension))
    points /= np.sqrt(np.vecdot(points, points))[:, None]
    return points
