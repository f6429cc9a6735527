"""Kinds of input, independent answers, and the checks of evidence that a user would write."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, nnls

PUBLISHED = ["triangle", "greedy", "away", "spg", "spherical", "spherical-h"]


CLOUDS = {
    "gaussian": lambda rng, n, d: rng.standard_normal((n, d)),
    "duplicates": lambda rng, n, d: rng.standard_normal((d + 5, d))[rng.integers(d + 5, size=8 * n)],
    "flat": lambda rng, n, d: rng.standard_normal((n, (d + 1) // 2)) @ rng.standard_normal(((d + 1) // 2, d)),
    "constant column": lambda rng, n, d: np.column_stack((rng.random((n, d)), np.full(n, 0.1))),
    "fewer points than dimensions": lambda rng, n, d: rng.standard_normal((d + 1, 10 * d + 70)),
    "integers": lambda rng, n, d: rng.integers(-2, 3, (n, d)),
    "bits": lambda rng, n, d: rng.random((n, 3 * d)) < 0.3,
    "heavy tails": lambda rng, n, d: rng.standard_cauchy((n, d)),
    "sorted": lambda rng, n, d: np.sort(rng.random((n, d)), axis=0),
    "float32": lambda rng, n, d: rng.standard_normal((n, d), dtype=np.float32),
    "sparse": lambda rng, n, d: sp.random_array((n, 4 * d), density=0.2, rng=rng, format="csr"),
    "sparse with a full column": lambda rng, n, d: sp.csr_array(
        np.column_stack((rng.random((n, d)) < 0.3, 1e3 + rng.random(n)))
    ),
}


def as_floats(points):
    return np.asarray(points.toarray() if sp.issparse(points) else points, dtype=float)


def ulps(rng, value, shape):
    return value + np.spacing(value) * rng.integers(-2, 3, shape)


CHANGES = {
    "units": lambda rng, table: table * 10.0 ** rng.choice([-8, -5, 3, 8]),
    "units by column": lambda rng, table: (
        table * rng.permutation(np.geomspace(1, 1e9, table.shape[1])) * 10 ** rng.uniform(-8, -1)
    ),
    "offset": lambda rng, table: table + rng.choice([-1, 1], table.shape[1]) * 10 ** rng.uniform(3, 9),
    "offset and units": lambda rng, table: (
        (table + 10 ** rng.uniform(0, 7, table.shape[1])) * 10 ** rng.uniform(-4, 4, table.shape[1])
    ),
    "noise": lambda rng, table: np.c_[table, 10 ** rng.uniform(-20, -15) * rng.normal(size=(len(table), 3))],
    "noise and units": lambda rng, table: np.c_[
        table * np.geomspace(1, 1e-9, table.shape[1]), 1e-16 * rng.normal(size=len(table))
    ],
    "rounded constant": lambda rng, table: np.c_[table, ulps(rng, 10 ** rng.uniform(0, 13), len(table))],
}


def step_by_linprog(points, origin, direction):
    """The greatest t with origin + t * direction in the hull, or NaN."""
    matrix = np.block([[(points - origin).T, -direction[:, None]], [np.ones(len(points)), 0]])
    cost, bounds = np.append(np.zeros(len(points)), -1), [(0, None)] * len(points) + [(None, None)]
    found = linprog(cost, A_eq=matrix, b_eq=np.append(0 * origin, 1), bounds=bounds)
    assert found.status in (0, 2)
    return np.nan if found.status else found.x[-1]


def check_lines(points, origins, directions, result, tol=1e-9):
    weights = result.weights.toarray()
    assert weights.min() >= 0 and np.allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-13)
    for i, (origin, direction) in enumerate(zip(origins, directions, strict=True)):
        normal, offset, radius = (
            result.normal[i],
            result.offset[i],
            np.linalg.norm(points - origin, axis=1).max(),
        )
        assert (points @ normal).max() <= offset, (i, result.status[i])
        if result.status[i] == "converged":
            assert np.array_equal(result.point[i], origin + result.step[i] * direction)
            assert np.linalg.norm(weights[i] @ points - result.point[i]) <= tol * radius
            assert normal @ direction > 0 and normal @ result.point[i] >= offset - 1e-11 * radius
        else:
            assert result.status[i] == "outside" and offset < normal @ origin
            assert abs(normal @ direction) <= 1e-14 * np.linalg.norm(direction)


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
