"""Columns of noise, float32 input, and the same problem in other units, at an offset or in another order."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hull_checks import CHANGES, PUBLISHED, check_evidence, distance_by_nnls, mixtures
from scipy.linalg import svd
from scipy.spatial import ConvexHull

import parsolve as ps

SEEDS = range(3)


def planted(rng, d):
    """Points, their vertices by Qhull, and queries a known way inside and outside of its facets."""
    points = (rng.standard_normal if rng.random() < 0.5 else rng.random)((int(rng.integers(20, 150)), d))
    qhull = ConvexHull(points)
    facets = rng.integers(len(qhull.simplices), size=12)
    centres, inside = points[qhull.simplices[facets]].mean(axis=1), np.arange(12) % 2 == 0
    gaps = 10 ** rng.uniform(-2, -0.1, (12, 1))
    steps = np.where(inside[:, None], points.mean(axis=0) - centres, qhull.equations[facets, :-1])
    return points, np.sort(qhull.vertices), centres + gaps * steps, inside


SAME_DISTANCES = ("offset", "noise", "rounded constant")


@pytest.mark.filterwarnings("ignore:.*rounding noise")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_problem_has_the_same_answer(change, seed):
    rng = np.random.default_rng(seed)
    points, vertices, queries, inside = planted(rng, 2 + seed % 4)
    table = CHANGES[change](rng, np.vstack((points, queries)))
    table, order = table[:, rng.permutation(table.shape[1])], rng.permutation(len(points))
    moved, asked = table[order], table[len(points) :]
    expected = np.where(inside, "inside", "outside").tolist()
    with ps.Hull(sp.csr_array(moved) if seed % 3 == 2 else moved, workers=1) as hull:
        assert hull.contains(asked).status.tolist() == expected
        assert hull.contains(asked, witness=True).status.tolist() == expected
        assert (nearest := hull.project(asked)).status.tolist() == expected
        assert np.array_equal(np.sort(order[hull.vertices()]), vertices)
        if change == "units" or change in SAME_DISTANCES:  # the published methods do not scale columns
            method = PUBLISHED[seed % 6]  # spg takes the queries in turn
            found = hull.contains(asked, method, max_iter=3000 if method == "spg" else 300).status
            assert np.all((found == expected) | (found == "limit")) and np.mean(found == "limit") <= 0.5
    if change in SAME_DISTANCES:
        assert np.allclose(nearest.distance, [distance_by_nnls(points, q) for q in queries], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*rounding noise")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("change", ["units", *SAME_DISTANCES])
def test_a_changed_problem_has_the_same_labels(change, seed):
    rng = np.random.default_rng(seed)
    points, queries = rng.standard_normal((60, 2 + seed % 3)), rng.standard_normal((20, 2 + seed % 3))
    labels, expected = np.arange(60) % 3, []
    for query in queries:  # of the hulls that hold a query, the nearest point decides
        hulls = np.array([distance_by_nnls(points[labels == c], query) for c in range(3)])
        nearest = [np.linalg.norm(points[labels == c] - query, axis=1).min() for c in range(3)]
        expected.append(np.lexsort((nearest, hulls.round(12)))[0])
    table, order = CHANGES[change](rng, np.vstack((points, queries))), rng.permutation(60)
    model = ps.NearestHullClassifier(workers=1).fit(table[order], labels[order])
    assert model.predict(table[60:]).tolist() == expected


def principal_components(dtype):
    """Two numbers and two sets of dummies have rank 7 of 9. The scores, worked out in two ways."""
    rng = np.random.default_rng(0)
    dummies = [np.eye(k)[rng.integers(k, size=200)] for k in (3, 4)]
    table = np.hstack((rng.normal(size=(200, 2)), *dummies)).astype(dtype)
    table -= table.mean(axis=0)
    left, sizes, right = svd(table, full_matrices=False)
    return left * sizes, table @ right.T


@pytest.mark.parametrize("method", ["auto", *PUBLISHED])
def test_rows_are_in_the_hull_of_their_principal_components(method):
    points, queries = principal_components(np.float64)
    with pytest.warns(UserWarning, match="rounding noise in columns 7, 8, taken as flat"):
        hull = ps.Hull(points)
    queries = queries[:20]
    queries[0, 8] = 0.01
    check_evidence(points, queries, result := hull.contains(queries, method, tol=1e-9))
    assert result.inside.tolist() == [False] + [True] * 19
    assert hull.project(queries).distance == pytest.approx([0.01] + [0] * 19)


def test_noise_of_float32_counts_until_tol_allows_for_it():
    points, queries = principal_components(np.float32)
    hull = ps.Hull(points)
    result = hull.contains(queries)
    check_evidence(points, queries.astype(float), result)
    assert "float32 in columns 7, 8" in result.message and "tol to 1e-04" in result.message
    with pytest.warns(UserWarning, match="columns 7, 8, taken as flat"):
        assert hull.contains(queries, tol=1e-4).inside.all()
    with pytest.warns(UserWarning, match="float32 in columns 7, 8"):
        hull.vertices()


def test_the_vertices_of_a_square_that_was_tilted_and_back():
    pd = pytest.importorskip("pandas")
    square = np.r_[[[0, 0], [1, 0], [0, 1], [1, 1]], np.random.default_rng(0).random((200, 2))]
    turn = np.array([[1, 0, 0], [0, np.cos(0.7), -np.sin(0.7)], [0, np.sin(0.7), np.cos(0.7)]])
    points = pd.DataFrame(np.c_[square, np.zeros(204)] @ turn @ turn.T, columns=["x", "y", "z"])
    with pytest.warns(UserWarning, match="column 'z'"):
        assert ps.Hull(points).vertices().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_units_and_constant_columns_count_without_a_warning(dtype):
    points = np.array([[0, 0, 0, 0.25], [1e9, 0, 0, 0.25], [0, 1, 0, 0.25]], dtype)
    queries = [[1e8, 0.5, 0, 0.25], [6e8, 0.5, 0, 0.25], [1e8, 0.5, 0.01, 0.25], [1e8, 0.5, 0, 0.26]]
    with warnings.catch_warnings(action="error"):
        for tol in (1e-9, 1e-5):
            result = ps.Hull(points).contains(queries, tol=tol)
            assert (
                result.inside.tolist() == [True, False, False, False] and "no more than" not in result.message
            )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("call", ["contains", "project"])
def test_means_in_float32_get_a_tol_that_works(call, seed):
    rng = np.random.default_rng(seed)
    points = (rng.standard_normal((40, 30)) + 10 * (seed % 3)).astype(np.float32)
    means = mixtures(rng, points, 10, among=3).astype(np.float32)
    solve = getattr(ps.Hull(points), call)
    result = solve(means)
    assert (
        f"{np.sum(~result.inside)} of them are outside by no more than the rounding of float32"
        in result.message
    )
    assert solve(means, tol=float(result.message.split("raise tol to ")[1][:-1])).inside.all()
    assert "rounding" not in solve(means + np.float32(0.01)).message


@pytest.mark.filterwarnings("ignore:.*rounding noise")
@pytest.mark.parametrize("change", ["noise", "rounded constant", "noise and units"])
def test_verify_allows_for_noise_and_no_more(change, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    points, _, queries, _ = planted(rng, 3)
    table = CHANGES[change](rng, np.vstack((points, queries)))
    table = np.c_[np.arange(len(table)) % 2, table]
    table[-1, -1] += 0.5

    def save(name, rows):
        header = ",".join("kabcdef"[: rows.shape[1]])
        np.savetxt(name, rows, fmt="%.17g", delimiter=",", header=header, comments="")

    save("points.csv", table[: len(points)])
    for name, *flags in (("classify",), ("hull", "--project"), ("hull",)):
        save("queries.csv", asked := table[len(points) :].copy())
        assert cli(name, "points.csv", "queries.csv", "--label", "k", "--out", "r.npz", *flags)[0] == 0
        assert cli("verify", "r.npz")[0] == 0
        asked[0, -1] += 0.25
        save("queries.csv", asked)
        assert cli("verify", "r.npz")[0] == 1


def test_success_is_inside_and_agrees_with_the_truth_value():
    hull = ps.Hull([[0], [1]])
    for solve in (hull.contains, hull.project):
        assert solve(0.5).success is bool(solve(0.5)) is True
        assert solve(2).success is bool(solve(2)) is False
        assert solve([0.5, 2]).success.tolist() == [True, False]
