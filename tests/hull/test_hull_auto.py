"""The default method against linprog, nnls and Qhull, on ordinary and on awkward clouds."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hull_checks import CLOUDS, as_floats, check_evidence, distance_by_nnls, inside_by_linprog, mixtures
from scipy.spatial import ConvexHull

import parsolve as ps
from parsolve.hull.auto import subproblems, working_set
from parsolve.problems.balls import ball


@pytest.fixture(params=["shortcuts", "passes"])
def either_way(request, monkeypatch):
    """A small hull is answered by a shortcut, but must be right by passes too."""
    monkeypatch.setattr(working_set.WorkingSet, "takes_shortcuts", request.param == "shortcuts")


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", CLOUDS)
def test_verdicts_and_distances_match_nnls(kind, seed):
    rng = np.random.default_rng(seed)
    points = CLOUDS[kind](rng, int(rng.integers(2, 400)), [1, 2, 3, 6, 12, 25][seed % 6])
    plain = as_floats(points)
    inside = np.vstack([mixtures(rng, plain, 3, among) for among in (1, 2, 3, None)])
    others = inside + rng.standard_normal(inside.shape) * 10.0 ** rng.integers(-4, 2, (len(inside), 1))
    queries = np.vstack((inside, others))
    distances = np.array([distance_by_nnls(plain, query) for query in queries])
    radii = np.array([np.linalg.norm(plain - query, axis=1).max() for query in queries])
    with ps.Hull(points, workers=1 + seed % 3) as hull:
        member, witness, nearest = (
            hull.contains(queries),
            hull.contains(queries, witness=True),
            hull.project(queries),
        )
        alone = hull.project(queries[-1])
    clear = (distances < 1e-13 * radii) | (distances > 1e-9 * radii)
    for result in (member, witness, nearest):
        check_evidence(points, queries, result)
        assert result.inside[: len(inside)].all()
        assert np.array_equal(result.inside[clear], (distances <= 1e-9 * radii)[clear])
        assert np.all(result.distance_lower <= distances + 1e-12 * radii)
    assert np.all(witness.distance_upper <= 2 * (witness.distance_lower + 1e-9 * radii))
    assert np.all(abs(nearest.distance - distances) <= 1e-9 * radii)
    assert abs(alone.distance - distances[-1]) <= 1e-9 * radii[-1]
    assert np.all(np.linalg.norm(nearest.point - nearest.weights @ plain, axis=1) <= 1e-9 * radii)


@pytest.mark.parametrize("d", [2, 5, 12])
def test_verdicts_match_linprog(d):
    rng = np.random.default_rng(d)
    points, queries = rng.standard_normal((200, d)), rng.standard_normal((30, d)) * (2.5 / d**0.6)
    expected = [inside_by_linprog(points, query) for query in queries]
    assert 0 < sum(expected) < 30
    assert ps.Hull(points).contains(queries).inside.tolist() == expected


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize(
    ("offset", "units"), [(0, 1), (1e7, 1), (0, 1e9), (0, 1e-9), (0, 1e140), (0, 1e-200), (1e3, 1e9)]
)
def test_a_millionth_from_a_face(d, offset, units):
    rng = np.random.default_rng(d)
    points = rng.standard_normal((300, d))
    qhull = ConvexHull(points)
    centres, normals = points[qhull.simplices[:40]].mean(axis=1), qhull.equations[:40, :-1]
    scale = np.full(d, units) if abs(np.log10(units)) > 99 else np.geomspace(1, units, d)
    moved = (points + offset) * scale
    with ps.Hull(moved) as hull:
        for shift, inside in ((1e-6, False), (-1e-6, True), (0.0, True)):
            queries = (centres + shift * normals + offset) * scale
            result = hull.contains(queries)
            check_evidence(moved, queries, result)
            assert np.all(result.inside == inside)
            check_evidence(moved, queries, nearest := hull.project(queries))
            if scale[0] == scale[-1]:
                assert np.allclose(nearest.distance / units, max(shift, 0), rtol=0, atol=1e-8)
        assert hull.contains(moved).inside.all()
        assert np.array_equal(hull.vertices(), np.sort(qhull.vertices))


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 2e-8])
def test_just_outside_a_face_that_holds_many_points(gap):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((7, 7)))[0]
    points = np.array(list(itertools.product((0, 0.5, 1), repeat=7))) @ rotation
    queries = np.where(rng.random((40, 7)) < 0.5, 0.5, rng.random((40, 7)))
    queries[:, 0] = 1 + gap
    with ps.Hull(points) as hull:
        for result in (hull.contains(queries @ rotation), nearest := hull.project(queries @ rotation)):
            check_evidence(points, queries @ rotation, result)
            assert not result.inside.any()
        assert len(hull.vertices()) == 2**7
    assert np.allclose(nearest.distance, gap, rtol=1e-6, atol=0)


def test_a_column_in_small_units_counts_for_distances_too():
    points = np.array(list(itertools.product((0, 1e9), (0, 1))))
    result = ps.Hull(points).project([[5e8, 1.25], [5e8, 0.75]])
    assert result.status.tolist() == ["outside", "inside"] and result.distance == pytest.approx([0.25, 0])


def test_one_point_and_one_dimension():
    with ps.Hull([[1, 2, 3]] * 2) as hull:
        assert hull.contains([1, 2, 3]) and not hull.contains([1, 2, np.nextafter(3, 4)])
        assert hull.project([1, 2, 5]).distance == 2 and hull.vertices().tolist() == [0]
    with ps.Hull([[3], [1], [2]]) as hull:
        assert hull.contains(1) and not hull.contains([0.5])
        assert hull.project([0, 1.5, 7, 3]).distance.tolist() == [1, 0, 4, 0]
        assert hull.vertices().tolist() == [0, 1]


def test_within_rounding_of_the_boundary_there_is_no_verdict():
    triangle = 1e12 + np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    result = ps.Hull(triangle).contains([1e12 + 0.5, np.nextafter(1e12 + 0.5, 2e12)])
    assert result.status == "stalled" and "raise tol" in result.message
    with pytest.warns(RuntimeWarning, match="no verdict"):
        assert not result


@pytest.mark.parametrize("case", "abcd")
def test_the_ball_cases_take_few_passes(case):
    points, query = ball(case, 10_000)
    result = ps.Hull(points).contains(query)
    check_evidence(points, query, result)
    assert result.inside == (case in "ab") and result.passes <= 3


def test_the_float32_sieve_loses_no_point():
    """The best point wins by 1e-8, which float32 cannot see, and the batch is large enough to be sieved."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    points, queries = rng.standard_normal((3000, 40)), 0.01 * rng.standard_normal((20, 40))
    points[:, 0], queries[:, 0] = 1e-7 * rng.random(3000), 1
    result = ps.Hull(points @ rotation).project(queries @ rotation, tol=1e-12)
    check_evidence(points @ rotation, queries @ rotation, result)
    assert np.allclose(
        result.distance[:4], [distance_by_nnls(points, q) for q in queries[:4]], rtol=0, atol=1e-11
    )


def test_a_batch_larger_than_the_room_for_it(monkeypatch):
    monkeypatch.setattr(working_set, "_OPEN_ENTRIES", 2000)
    monkeypatch.setattr(working_set.WorkingSet, "takes_shortcuts", False)
    monkeypatch.setattr(subproblems, "_SHARED_ENTRIES", 500)
    rng, seen = np.random.default_rng(0), []
    points, queries = rng.standard_normal((500, 4)), 1.5 * rng.standard_normal((150, 4))
    result = ps.Hull(points).project(queries, callback=lambda progress: seen.append(progress.decided))
    assert np.allclose(result.distance, [distance_by_nnls(points, query) for query in queries], atol=1e-9)
    assert len(seen) > 8 and seen == sorted(seen) and seen[-1] == 150


@pytest.mark.parametrize("d", [2, 3, 4])
def test_many_queries_and_vertices_match_qhull(d):
    rng = np.random.default_rng(d)
    points, queries = rng.standard_normal((4000, d)), 1.5 * rng.standard_normal((3000, d))
    qhull = ConvexHull(points)
    beyond = (queries @ qhull.equations[:, :-1].T + qhull.equations[:, -1]).max(axis=1)
    assert np.array_equal(ps.Hull(points).contains(queries).inside, beyond <= 0)
    twins = np.vstack((points, points[::-1], points + 1e-14 * rng.standard_normal(points.shape)))
    assert np.array_equal(ps.Hull(twins).vertices(), np.sort(qhull.vertices))


def test_vertices_of_a_flat_cloud_and_of_sparse_points():
    rng = np.random.default_rng(0)
    plane = rng.standard_normal((200, 2))
    found = ps.Hull(plane @ rng.standard_normal((2, 30)) + 100).vertices()
    assert np.array_equal(found, np.sort(ConvexHull(plane).vertices))
    corners = sp.eye_array(50, format="csr")
    assert ps.Hull(sp.vstack(((corners[1:] + corners[:-1]) / 2, corners))).vertices().tolist() == [
        *range(49, 99)
    ]
