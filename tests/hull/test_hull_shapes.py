"""Shapes of work with ways of their own: left-out rows, ties, large supports, few points, few dimensions."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hull_checks import check_evidence, distance_by_nnls, inside_by_linprog, mixtures, step_by_linprog
from scipy.spatial import ConvexHull

import parsolve as ps
from parsolve.hull.auto import gram, nearest_class, sketch, subproblems
from parsolve.hull.solve import classify


@pytest.mark.parametrize(("n", "form"), [(12, np.asarray), (150, np.asarray), (150, sp.csr_array)])
def test_leaving_one_out(n, form):
    points = np.random.default_rng(n).standard_normal((n, 3))
    points[1] = points[0] = 5  # a copy stands in for the row that is left out
    rows, down = np.arange(12), np.array([0, 0, -1.0])
    others = [np.delete(points, row, axis=0) for row in rows]
    with ps.Hull(form(points), workers=2) as hull:
        nearest, member = hull.project(points[rows], exclude=rows), hull.contains(points[rows], exclude=rows)
        lines = hull.shoot(points[rows], down, exclude=rows)
        assert hull.project(points[5], exclude=5).distance == pytest.approx(nearest.distance[5])
    distances = np.array(list(map(distance_by_nnls, others, points)))
    assert np.allclose(nearest.distance, distances) and np.array_equal(member.inside, distances < 1e-9)
    np.testing.assert_allclose(lines.step, [*map(step_by_linprog, others, points, [down] * 12)], atol=1e-7)
    assert not any(result.weights.diagonal().any() for result in (nearest, member, lines))


@pytest.mark.parametrize("exclude", [[0], [0, 3], [0, -1], [0.0, 1.0], [True, False], [[0], [1, 2]], "a"])
def test_bad_rows_to_leave_out(exclude):
    with pytest.raises(ps.InputError, match="exclude"):
        ps.Hull(np.eye(3)).project(np.ones((2, 3)), exclude=exclude)


def test_what_cannot_leave_a_row_out():
    with pytest.raises(ps.InputError, match="only the method auto"):
        ps.Hull(np.eye(3)).contains(np.ones(3), "greedy", exclude=0)
    with pytest.raises(ps.InputError, match="leaves no point"):
        ps.Hull([[1, 2]]).contains([1, 2], exclude=0)


@pytest.mark.parametrize("n", [10, 300])
def test_without_vectors_all_else_is_the_same(n):
    points, queries = np.split(sp.random_array((n + 9, 60), density=0.1, rng=0).toarray(), [n])
    hull = ps.Hull(sp.csr_array(points))
    for solve in (hull.contains, hull.project):
        full, lean = solve(queries), solve(queries, vectors=False)
        assert lean.normal is None and np.array_equal(lean.distance_lower, full.distance_lower)
        assert np.array_equal(lean.status, full.status) and (lean.weights != full.weights).nnz == 0
    assert lean.point is None and hull.project(queries[0], vectors=False).point is None
    assert hull.contains(queries, "away", vectors=False).normal is None


@pytest.mark.parametrize(("form", "count"), [(np.asarray, 1), (np.asarray, 7), (sp.csr_array, 1)])
def test_rows_with_equal_scores_enter_together_but_copies_do_not(form, count):
    points = np.repeat(np.eye(400), 3, axis=0)
    result = ps.Hull(form(points), workers=1).project(np.zeros((count, 400)))
    assert np.allclose(result.distance, 0.05) and result.passes <= 5


def documents(rng, count, words=900):
    rows = sp.random_array((count, words), density=12 / words, rng=rng).toarray() + np.eye(count, words)
    return rows / np.linalg.norm(rows, axis=1)[:, None]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_large_supports(form, monkeypatch):
    monkeypatch.setattr(subproblems, "_LARGE", 40)
    rng = np.random.default_rng(0)
    points = documents(rng, 200, 300)
    points = np.vstack((points, mixtures(rng, points, 30, among=2), points[:5]))  # which depend on the others
    middle = points[:120].mean(axis=0)
    queries = [middle, *(middle + gap * rng.standard_normal(300) for gap in (1e-8, 1e-3, 1)), np.zeros(300)]
    hull = ps.Hull(form(points), workers=1)
    check_evidence(points, queries, result := hull.project(queries))
    assert np.allclose(result.distance, [distance_by_nnls(points, q) for q in queries], rtol=1e-6, atol=1e-12)
    lines = hull.shoot(middle, [points[0] - middle, queries[2] - middle])
    assert (
        np.allclose(lines.step, [1, 0], atol=1e-7) and hull.shoot(queries[2], points[0]).status == "outside"
    )


@pytest.mark.parametrize("patience", [0, 2, 4])
def test_time_that_runs_out_within_a_subproblem_leaves_sound_bounds(patience, monkeypatch, tmp_path):
    points, ticks = sp.csr_array(documents(np.random.default_rng(0), 400)), itertools.count()
    query, hull = points.mean(axis=0), ps.Hull(points, workers=1)
    with monkeypatch.context() as patch:  # only the subproblems' clock runs out, so their steps are seen
        for module in (gram, subproblems):
            patch.setattr(module, "perf_counter", lambda: 1e9 * max(0, next(ticks) - 10 - patience))
        result = hull.project(query, time_limit=1e4, max_iter=9, checkpoint=tmp_path / "state.npz")
    assert result.status == "limit" and result.weights.sum() == pytest.approx(1)
    assert np.linalg.norm(result.weights @ points - query) == pytest.approx(result.distance_upper)
    assert hull.project(query, checkpoint=tmp_path / "state.npz").status == "inside"


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-2])
def test_many_mixtures_of_few_points_take_no_pass(noise):
    rng = np.random.default_rng(0)
    points = 100 + rng.random((5, 400))
    queries = (rng.dirichlet(np.ones(5), 700) * 1.5 - 0.1) @ points + noise * rng.standard_normal((700, 400))
    result = ps.Hull(points, workers=2).project(queries)
    check_evidence(points, queries, result)
    expected = [distance_by_nnls(points, query) for query in queries[::20]]
    assert np.allclose(result.distance[::20], expected, rtol=0, atol=1e-11) and result.passes == 0


def test_a_sketch_changes_no_label(monkeypatch):
    """The classes overlap, so the nearest point decides for some queries. Each class leaves columns empty."""
    monkeypatch.setattr(sketch, "_LEAST_QUERIES", 1)
    rng = np.random.default_rng(0)
    labels, axes = np.arange(1100) % 2, rng.standard_normal((3, 256)) * (np.arange(256) >= 8)
    points, queries = rng.standard_normal((1100, 3)) @ axes, 1.5 * rng.standard_normal((70, 3)) @ axes
    points[:50, :8] = rng.random((50, 8)) * (labels[:50, None] == np.arange(8) % 2)
    queries[:20, :8] = rng.random((20, 8))
    sketched = classify(points, labels, queries, workers=2)
    monkeypatch.setattr(nearest_class, "sketch_for", lambda *_: None)
    exact = classify(points, labels, queries, workers=2)
    assert np.array_equal(sketched.label, exact.label) and sketched.passes > exact.passes
    expected = [
        distance_by_nnls(points[labels == c], q) for c, q in zip(exact.label, queries[:3], strict=False)
    ]
    assert np.allclose(sketched.distance, exact.distance) and np.allclose(exact.distance[:3], expected)


LOW = {
    "skewed": lambda rng: rng.lognormal(size=(1500, 4)),
    "sphere": lambda rng: (v := rng.standard_normal((300, 3))) / np.linalg.norm(v, axis=1)[:, None],
    "lattice": lambda rng: np.array(list(itertools.product(range(6), repeat=4)), float),
    "simplex": lambda rng: rng.standard_normal((4, 3)),
    "thin": lambda rng: rng.standard_normal((1100, 3)) @ [[1, 1, 1], [0, 1e-4, 0], [0, 0, 1e-3]] + 1e3,
}


@pytest.mark.parametrize("kind", LOW)
def test_few_dimensions_match_qhull(kind):
    rng = np.random.default_rng(0)
    qhull = ConvexHull(points := LOW[kind](rng))
    a, b, c = points[rng.integers(len(points), size=(3, 1100))]
    queries = a + rng.random((1100, 1)) * (b - c)
    beyond = (queries @ qhull.equations[:, :-1].T + qhull.equations[:, -1]).max(axis=1)
    points, queries = (np.c_[rows, np.full(len(rows), 7.0)] for rows in (points, queries))
    with ps.Hull(points) as hull:
        check_evidence(points, queries, result := hull.contains(queries))
        assert np.array_equal(result.inside, beyond <= 1e-11)
        assert np.array_equal(hull.vertices(), np.sort(qhull.vertices))
        if len(points) > 1024:
            alone = ~hull.contains(points, exclude=np.arange(len(points))).inside
            assert np.array_equal(np.flatnonzero(alone), np.sort(qhull.vertices))


@pytest.mark.parametrize(("rank", "d"), [(2, 3), (7, 7)])
def test_landmarks_without_facets(rank, d):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((1100, rank)) @ rng.standard_normal((rank, d))
    vertices = ps.Hull(points).vertices()
    assert ps.Hull(points[vertices]).contains(points).inside.all()
    assert not any(inside_by_linprog(np.delete(points, row, axis=0), points[row]) for row in vertices[::40])
