"""The same answers on threads, ranks and Dask workers, and across a checkpoint."""

import shutil

import numpy as np
import pytest
import scipy.sparse as sp
import support
from hull_checks import (
    PUBLISHED,
    check_evidence,
    distance_by_nnls,
    inside_by_linprog,
    mixtures,
    step_by_linprog,
)
from scipy.spatial import ConvexHull

import parsolve as ps
from parsolve.hull.auto import shortcuts, working_set
from parsolve.hull.solve import classify
from parsolve.problems.balls import ball

SAMPLES = support.SAMPLES / "v1"


@pytest.fixture(scope="module")
def digits():
    """scikit-learn's digits (Alpaydin and Kaynak), with held-out images and mixtures as queries."""
    images, labels = pytest.importorskip("sklearn.datasets").load_digits(return_X_y=True)
    points = images[:1200]
    middles = 0.98 * points.mean(axis=0) + 0.02 * mixtures(np.random.default_rng(0), points, 2, among=50)
    queries = np.vstack((images[1200:1205], points[7], middles))
    return points, labels[:1200], queries, [inside_by_linprog(points, query) for query in queries]


def everything(points, labels, queries, path, **where):
    with ps.Hull(points, **where) as hull:
        found = {method: hull.contains(queries, method, tol=1e-2, max_iter=3000) for method in PUBLISHED}
        found["auto"] = hull.contains(queries)
    with ps.Hull(path, **where) as hull:
        found["file"] = hull.project(queries)
    with ps.Hull(path.replace("npy", "npz"), **where) as hull:
        found["sparse"] = hull.project(sp.csr_array(queries))
    with ps.Hull(ball("a", 1500, 3)[0], **where) as hull:
        vertices = hull.vertices()
    with ps.Hull([[1.0, 2.0]], **where) as hull:  # more shards than rows
        lone = [hull.contains([[1, 2], [1, 3]], method).status.tolist() for method in ("auto", *PUBLISHED)]
    return found, vertices, lone, classify(points, labels, queries, **where)


def test_digits_agree_with_linprog_on_every_backend(on_backend, digits, tmp_path):
    points, labels, queries, expected = digits
    np.save(tmp_path / "digits.npy", points)
    sp.save_npz(tmp_path / "digits.npz", sp.csr_array(points), compressed=False)
    found, vertices, lone, classes = on_backend(
        everything, points, labels, queries, str(tmp_path / "digits.npy")
    )
    assert expected == [False] * 5 + [True] * 3
    for method, result in found.items():
        assert result.inside.tolist() == expected, method
        check_evidence(points, queries, result, tol=1e-2 if method in PUBLISHED else 1e-9)
    serial = ps.Hull(points, workers=1).project(queries).distance
    assert np.allclose([found["file"].distance, found["sparse"].distance], serial, rtol=1e-10, atol=0)
    assert np.array_equal(vertices, np.sort(ConvexHull(ball("a", 1500, 3)[0]).vertices))
    assert lone == [["inside", "outside"]] * 7
    assert np.array_equal(classes.label, classify(points, labels, queries, workers=1).label)


def lines_and_shortcuts(path, queries, **where):
    with ps.Hull(path, **where) as hull:
        lines = hull.shoot(queries[:12], queries[12:24], exclude=np.arange(12))
        return lines, hull.contains(queries, vectors=False).inside


def test_lines_and_shortcuts_on_every_backend(on_backend, tmp_path):
    points, queries = np.split(np.random.default_rng(0).standard_normal((25_000, 3)), [200])
    np.save(tmp_path / "points.npy", points)
    lines, inside = on_backend(lines_and_shortcuts, str(tmp_path / "points.npy"), queries := 2 * queries)
    steps = [step_by_linprog(np.delete(points, i, axis=0), queries[i], queries[12 + i]) for i in range(12)]
    np.testing.assert_allclose(lines.step, steps, atol=1e-7)
    facets = ConvexHull(points).equations
    assert np.array_equal(inside, (queries @ facets[:, :-1].T + facets[:, -1]).max(axis=1) <= 0)


def test_a_shortcut_that_is_stopped_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(shortcuts, "_CACHED_ENTRIES", 600)
    points, queries = np.split(np.random.default_rng(0).standard_normal((1500, 3)), [200])
    hull = ps.Hull(points, workers=1)
    stopped = hull.contains(queries, max_iter=1, checkpoint=tmp_path / "state.npz")
    assert 0 < np.mean(stopped.status == "limit") < 1
    resumed, whole = hull.contains(queries, checkpoint=tmp_path / "state.npz"), hull.contains(queries)
    assert np.array_equal(resumed.status, whole.status) and (resumed.weights != whole.weights).nnz == 0


@pytest.mark.parametrize("method", PUBLISHED)
def test_the_first_iterates_do_not_depend_on_the_layout(method):
    points, query = ball("a", 300)
    one, three = (
        ps.Hull(points, workers=n).contains(query, method, max_iter=10).weights.toarray() for n in (1, 3)
    )
    assert np.allclose(one, three, rtol=0, atol=1e-10)


def test_a_dask_array(client):
    import dask.array as da

    points, query = ball("d", 900, 20)
    with ps.Hull(da.from_array(points, chunks=(200, 7)), backend=client) as hull:
        check_evidence(points, query, hull.project(query))


def test_the_classifier_leaves_files_and_dask_arrays_to_the_workers(client, digits, tmp_path):
    import dask.array as da
    from sklearn.base import clone

    points, labels, queries, _ = digits
    np.save(tmp_path / "points.npy", points)
    np.save(tmp_path / "queries.npy", queries[:5])
    distances = [[distance_by_nnls(points[labels == c], q) for c in range(10)] for q in queries[:5]]
    model = clone(ps.NearestHullClassifier(backend=client))
    assert model.backend is client
    for given in (tmp_path / "points.npy", da.from_array(points, chunks=500), points):
        for asked in (queries[:5], tmp_path / "queries.npy"):
            assert np.array_equal(model.fit(given, labels).predict(asked), np.argmin(distances, axis=1))


def own_rows(backend):
    from mpi4py import MPI

    points, query = ball("d", 900, 20)
    mine = np.split(points, [0, 300])[MPI.COMM_WORLD.rank]
    distance = ps.Hull(ps.local_rows(mine), backend=backend).project(query).distance
    mine[-1:, 3] = np.nan if MPI.COMM_WORLD.rank == 2 else 0
    with pytest.raises(ps.InputError, match="row 900, column 3"):
        ps.Hull(ps.local_rows(mine), backend=backend)
    return distance


def test_ranks_with_their_own_rows(on_ranks):
    points, query = ball("d", 900, 20)
    distances = on_ranks(3, own_rows)
    assert len(set(distances)) == 1 and distances[0] == pytest.approx(ps.Hull(points).project(query).distance)


def solve(kind, workers=2, **options):
    """A small problem of each kind."""
    points, queries = np.split(np.load(SAMPLES / "hull-points.npy").astype(float), [-12])
    if kind == "classify":
        return classify(points, np.arange(len(points)) % 3, 2 * queries, workers=workers, **options)
    with ps.Hull(points, workers=workers) as hull:
        if kind == "shoot":
            return hull.shoot(queries, queries[::-1], exclude=np.arange(12), **options)
        if kind == "project":
            return hull.project(queries, **options)
        return hull.contains(queries[:5] if kind in PUBLISHED else queries, kind, **options)


@pytest.mark.parametrize("kind", ["auto", "project", "shoot", "classify", *PUBLISHED])
def test_stopping_and_resuming_changes_nothing(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(working_set, "_OPEN_ENTRIES", 400)  # so that some queries have not been started
    monkeypatch.setattr(working_set.WorkingSet, "takes_shortcuts", False)
    path, whole = tmp_path / "state.npz", solve(kind)
    stopped = solve(kind, checkpoint=path, max_iter=2)
    assert "limit" in stopped.status and "limit" not in whole.status
    shutil.copy(path, tmp_path / "copy.npz")
    resumed = solve(kind, checkpoint=path)
    assert (resumed.iterations, resumed.passes) == (whole.iterations, whole.passes)
    assert np.array_equal(resumed.weights.toarray(), whole.weights.toarray())
    bound = "offset" if kind == "shoot" else "distance_lower"
    np.testing.assert_array_equal(getattr(resumed, bound), getattr(whole, bound))
    assert np.array_equal(solve(kind, workers=3, checkpoint=tmp_path / "copy.npz").status, whole.status)
    assert np.array_equal(solve(kind, checkpoint=path).weights.toarray(), whole.weights.toarray())


@pytest.mark.parametrize("kind", ["project", "classify", "away", "spg", "triangle", "spherical-h"])
def test_checkpoints_of_format_1_still_resume(kind, tmp_path):
    name = "classify-checkpoint.npz" if kind == "classify" else f"hull-{kind}-checkpoint.npz"
    resumed, fresh = solve(kind, checkpoint=shutil.copy(SAMPLES / name, tmp_path)), solve(kind)
    assert np.array_equal(resumed.status, fresh.status) and "limit" not in fresh.status
    assert np.all(resumed.distance_lower <= fresh.distance_upper + 1e-12)


def test_a_checkpoint_belongs_to_its_queries(tmp_path):
    with ps.Hull(np.eye(3)) as hull:
        hull.contains([1, 1, 1], checkpoint=tmp_path / "state.npz")
        with pytest.raises(ps.InputError, match="different queries"):
            hull.contains([1, 0, 0], checkpoint=tmp_path / "state.npz")
