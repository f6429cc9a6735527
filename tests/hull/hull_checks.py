"""Independent answers, and the checks of evidence that a user would write."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, nnls

PUBLISHED = ["triangle", "greedy", "away", "spg", "spherical", "spherical-h"]


def inside_by_linprog(points, query):
    matrix = np.vstack((points.T, np.ones(len(points))))
    status = linprog(np.zeros(len(points)), A_eq=matrix, b_eq=np.append(query, 1)).status
    assert status in (0, 2)
    return status == 0


def distance_by_nnls(points, query):
    """With x from min |[V - p; 1] x - [0; 1]|, the nearest point's weights are exactly x / sum(x)."""
    vectors = np.asarray(points, dtype=float) - query
    size = np.abs(vectors).max() or 1.0
    matrix = np.vstack((vectors.T / size, np.ones(len(vectors))))
    x = nnls(matrix, np.append(np.zeros(len(query)), 1), maxiter=100 * sum(matrix.shape))[0]
    return size * np.linalg.norm(x @ vectors / size) / x.sum()


def check_evidence(points, queries, result, tol=1e-9):
    points = np.asarray(points.toarray() if sp.issparse(points) else points, dtype=float)
    queries, weights = np.atleast_2d(queries), np.atleast_2d(result.weights.toarray())
    status, lower, upper, offsets = map(
        np.atleast_1d, (result.status, result.distance_lower, result.distance_upper, result.offset)
    )
    assert weights.shape == (len(queries), len(points))
    assert weights.min() >= 0 and np.allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-13)
    assert np.array_equal(np.atleast_1d(result.inside), status == "inside")
    for i, (query, normal) in enumerate(zip(queries, np.atleast_2d(result.normal), strict=True)):
        radius = np.hypot.reduce(points - query, axis=1, initial=0).max()
        distance = np.hypot.reduce(weights[i] @ (points - query), initial=0)
        assert abs(upper[i] - distance) <= 1e-13 * radius and 0 <= lower[i] <= upper[i]
        if status[i] == "inside":
            assert distance <= tol * radius
        else:
            assert status[i] == "outside", (i, status[i], result.message)
            for order in (slice(None), slice(None, None, -1)):  # whichever way the sums are taken
                assert np.cumsum((points * normal)[:, order], axis=1)[:, -1].max() <= offsets[i]
                assert offsets[i] < np.cumsum((query * normal)[order])[-1]
            assert (points @ normal).max() <= offsets[i] < query @ normal
            assert lower[i] <= ((query - points) @ normal).min() + 1e-13 * radius


def mixtures(rng, points, count, among=None):
    """Convex combinations of `among` points each."""
    among = min(among or len(points), len(points))
    picks = [rng.choice(len(points), among, replace=False) for _ in range(count)]
    weights = rng.exponential(size=(count, among))
    return np.array([w / w.sum() @ points[rows] for w, rows in zip(weights, picks, strict=True)])
