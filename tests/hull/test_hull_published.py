"""The published methods: Filippozzi's iteration counts, and right answers on small awkward clouds."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hull_checks import PUBLISHED, check_evidence, distance_by_nnls, mixtures

import parsolve as ps
from parsolve.hull import lp_as_membership
from parsolve.hull.parts import Part
from parsolve.hull.published import pivoting
from parsolve.problems.balls import ball, bounded_lp


@pytest.mark.parametrize(
    ("case", "n", "method", "published"),
    [
        ("a", 500, "greedy", 662.2),
        ("a", 500, "away", 573.9),
        ("a", 2000, "greedy", 169.7),
        ("a", 2000, "away", 167.4),
        ("a", 2000, "spg", 13.8),
        ("a", 2000, "triangle", 1373.0),
        ("c", 500, "greedy", 1),
        ("c", 500, "away", 1),
        ("d", 500, "greedy", 6575.2),
    ],
)
def test_mean_iterations_of_tables_6_and_7(case, n, method, published):
    counts = []
    for seed in range(int(np.clip(3000 / published, 1, 10))):  # long runs vary least
        points, query = ball(case, n, seed=seed)
        result = ps.Hull(points).contains(query, method, witness=True)
        assert result.status == ("inside" if case == "a" else "outside")
        assert result.inside or result.distance_upper <= 2 * result.distance_lower
        counts.append(result.iterations)
    assert np.mean(counts) == pytest.approx(published, rel=0.15)


def test_on_an_edge_greedy_zigzags_and_the_others_do_not():
    points, query = ball("b", 500)
    with ps.Hull(points) as hull:
        stuck = hull.contains(query, "greedy", max_iter=300)
        assert stuck.status == "limit" and stuck.inside is False and "max_iter" in stuck.message
        assert stuck.distance_upper == pytest.approx(np.linalg.norm(stuck.weights @ points - query))
        assert hull.contains(query, "away", max_iter=15) and hull.contains(query, "spg", max_iter=15)
        assert hull.contains(query, "spherical-h", tol=1e-3, max_iter=1000)
        assert hull.contains(query, "spherical", tol=1e-3, max_iter=1000).status == "limit"


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("kind", ["plain", "offset", "tiny", "sparse", "float32", "copies", "one point"])
def test_verdicts_and_evidence(method, kind):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((60, 4)) * (rng.random((60, 4)) < 0.7)
    points = {"offset": points + 1e7, "tiny": points * 1e-200, "copies": np.repeat(points, 3, axis=0)}.get(
        kind, points[:1] if kind == "one point" else points.astype(np.float32).astype(float)
    )
    size = 1e-200 if kind == "tiny" else 1
    far = points[0] + 9 * size * np.eye(4)
    queries = np.vstack((mixtures(rng, points, 3), points[-1], far))
    given = {"sparse": sp.csr_array, "float32": np.float32}.get(kind, np.asarray)(points)
    result = ps.Hull(given, workers=2).contains(queries, method)
    check_evidence(points, queries, result, tol=1e-4)
    assert result.inside.tolist() == [True] * 4 + [False] * 4
    assert np.all(result.distance_lower[4:] <= [(1 + 1e-9) * distance_by_nnls(points, q) for q in far])


def test_triangle_draws_pivots_uniformly_whatever_the_layout():
    block, slopes, zero = np.arange(12.0)[:, None], np.ones((1, 1)), np.zeros(1)

    def draw(cuts, sweep):
        lot = partial(pivoting._by_lot, 7, sweep, np.array([5.0]))
        parts = [Part(a, block[a:b], "points") for a, b in zip(cuts, cuts[1:], strict=False)]
        return min(tuple(pivoting.best_pivots(part, zero, slopes, zero, lot)[0][0, 0]) for part in parts)[1]

    draws = [draw((0, 12), sweep) for sweep in range(600)]
    assert draws[:50] == [draw((0, 3, 5, 12), sweep) for sweep in range(50)]
    assert np.bincount(np.int64(draws)) == pytest.approx([100] * 6, abs=30)


def test_the_seed_decides_the_triangle_walk():
    points, query = ball("a", 200, 10)
    first, again, other = (
        ps.Hull(points).contains(query, "triangle", seed=s).weights.toarray() for s in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("method", "tol"), [("auto", 1e-12), ("spg", 1e-7)])
def test_linear_feasibility_as_membership(form, method, tol):
    A, b, total = bounded_lp(20, 80, feasible=True)
    points, query = lp_as_membership(form(A), b, total)
    result = ps.Hull(points).contains(query, method, tol=tol)
    weights = result.weights.toarray()
    x = weights[:-2] / weights[-1]
    assert result and x.min() >= 0 and x.sum() <= total and np.allclose(A @ x, b, rtol=0, atol=3e6 * tol)
    for impossible in (bounded_lp(20, 80, feasible=False), (A, b, 10.0)):
        points, query = lp_as_membership(form(impossible[0]), *impossible[1:])
        check_evidence(points, query, result := ps.Hull(points).contains(query, method, tol=tol))
        assert not result
