"""The published methods, against the tables of Santos (1985) and against their formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from feasibility_checks import assert_farkas, violation
from scipy.sparse.linalg import aslinearoperator

import parsolve as ps
from parsolve.problems.santos import METHODS, TABLES, TOLERANCE
from parsolve.problems.tomography import phantom, ray_matrix

PUBLISHED = ("pps", "ppsa", "pcs", "pcsa", "pos", "sirt", "cav", "drop")


def iterates(constraints, count, **options):
    seen = []
    ps.feasible_point(constraints, tol=0, max_iter=count, callback=lambda p: seen.append(p.x), **options)
    return np.array(seen)


def slabs(m=60, n=24, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
    b = A @ rng.uniform(-1, 1, n)
    return A, np.where(rng.random(m) < 0.3, -np.inf, b - 1e-3), b + 1e-3 * rng.integers(0, 2, m)


@pytest.mark.parametrize("table", [4, 5])
@pytest.mark.parametrize("method", METHODS)
def test_iteration_counts_equal_those_of_santos(table, method):
    problem = TABLES[table]
    runs = {run[:2]: count for run, count in problem.counts().items() if run[2] == method}
    assert len(runs) == 9
    for (scale, relaxation), printed in runs.items():
        settings = {"relaxation": relaxation, "tol": TOLERANCE, "max_iter": problem.max_iter}
        start = scale * np.array(problem.start)
        r = ps.feasible_point(ps.Convex(problem.g, problem.jac), start, method=method, **settings)
        assert (r.status, r.iterations) == (("feasible", printed) if printed else ("limit", problem.max_iter))


def formula(method, A, lower, upper, x, alpha, given):
    def excess(x):
        return A @ x - np.clip(A @ x, lower, upper)

    e, squares, counts = excess(x), (A * A).sum(axis=1), given @ (A != 0)
    if method in ("pcs", "pos", "pcsa"):
        y, beta = x.copy(), 0.0
        for i, a in enumerate(A):
            u = excess(y)[i] / squares[i]
            y, beta = y - u * a if method == "pcsa" else np.clip(y - alpha * u * a, -1, 1), beta + u * e[i]
        return x - alpha * beta / ((x - y) @ (x - y)) * (x - y) if method == "pcsa" else y
    v = A.T @ (given * e / squares)
    steps = {
        "pps": v / given.sum(),
        "ppsa": (given @ (e * e / squares)) / (v @ v) * v,
        "sirt": A.T @ (given * e / abs(A).sum(axis=1)) / (given @ abs(A)),
        "cav": A.T @ (given * e / (A * A @ counts)),
        "drop": v / counts,
    }
    return x - alpha * steps[method]


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_iterates_follow_the_formulas(method, store):
    A, lower, upper = slabs()
    weights = None if method in ("pcs", "pcsa", "pos") else np.linspace(1, 3, len(A))
    found = iterates(
        ps.Linear(store(A), lower, upper), 8, method=method, relaxation=1.3, bounds=(-1, 1), weights=weights
    )
    x = np.zeros(A.shape[1])
    for iterate in found:
        x = formula(method, A, lower, upper, x, 1.3, np.ones(len(A)) if weights is None else weights).clip(
            -1, 1
        )
        np.testing.assert_allclose(iterate, x, atol=1e-11)
    assert len(found) == 8


@pytest.mark.parametrize("method", ["ppsa", "pcs", "pcsa"])
def test_functions_with_data_take_the_steps_of_the_same_linear_rows(method):
    A, _, upper = slabs(m=100)
    rows = ps.Convex(lambda x, a, b: a @ x - b, lambda x, a, b: a, data=(A, upper))
    expected = iterates(ps.Linear(A, None, upper), 5, method=method)
    np.testing.assert_allclose(iterates(rows, 5, method=method, x0=np.zeros(24)), expected, atol=1e-11)


def test_screening_and_narrow_indices_change_no_iterate():
    """Long sparse rows are screened and narrowed; the operator takes the plain products."""
    rng = np.random.default_rng(1)
    A = sp.random_array((9000, 600), density=0.04, rng=rng, data_sampler=rng.standard_normal, format="csr")
    upper = A @ rng.normal(size=600) + rng.uniform(0, 0.1, 9000)
    plain = ps.Linear(aslinearoperator(A), None, upper, row_norms=np.sqrt((A * A).sum(axis=1)))
    found, expected = (iterates(rows, 40, method="ppsa") for rows in (ps.Linear(A, None, upper), plain))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert (A @ found[-1] - upper).max() < 1e-3


def test_strings_are_averaged():
    A, lower, upper = slabs()
    halves = (formula("pcs", A[rows], lower[rows], upper[rows], np.zeros(24), 1, np.ones(30))
              for rows in (slice(30), slice(30, 60)))  # fmt: skip
    found = iterates(ps.Linear(A, lower, upper), 1, method="pcs", workers=2, bounds=(-1, 1))
    np.testing.assert_allclose(found[0], sum(halves) / 2, atol=1e-12)


@pytest.mark.parametrize("method", PUBLISHED)
def test_infeasible_rows_never_give_nan_or_feasible(method):
    A, lower, upper = (
        np.array([[1.0, 1], [1, 1], [1, -3]]),
        np.array([1, -np.inf, 0]),
        np.array([np.inf, -1, 0]),
    )
    r = ps.feasible_point(ps.Linear(A, lower, upper), [3, 1], method=method, max_iter=500)
    assert r.status in ("infeasible", "stalled", "limit")
    assert r.max_violation == pytest.approx(violation(A, lower, upper, (-np.inf, np.inf), r.x))
    if r.status == "infeasible":
        assert_farkas(A, lower, upper, (-np.inf, np.inf), r.certificate)


@pytest.mark.parametrize("method", ["auto", *PUBLISHED])
def test_zero_rows_and_columns(method):
    A = np.array([[1.0, 0], [0, 0]])
    assert ps.feasible_point(ps.Linear(A, [1, -1], [2, 1]), method=method).status == "feasible"
    r = ps.feasible_point(ps.Linear(A, [1, 3], [2, 4]), method=method)
    assert (r.status, r.max_violation, r.certificate.tolist()) == ("infeasible", 3, [0, -1])
    assert "row 1 is zero" in r.message
    assert r.x[0] >= 1 - 1e-6  # the other rows are still met


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_an_overflow_ends_with_a_message(method):
    r = ps.feasible_point(ps.Convex(TABLES[2].g, TABLES[2].jac), [300, 400], method=method)
    assert (r.status, r.x.tolist()) == ("stalled", [300, 400])
    assert "overflow" in r.message


def test_superiorization_lowers_the_error_at_the_same_violation():
    truth, A = phantom(32).ravel(), ray_matrix(32, 10)
    data = A @ truth + np.random.default_rng(0).normal(0, 0.05, A.shape[0])
    limit = 0.05 * np.sqrt(len(data))
    errors = []
    for steering in (None, "tv"):
        r = ps.feasible_point(
            ps.Linear(A, data, data), bounds=(0, 1), discrepancy=limit, superiorize=steering
        )
        assert r.status == "converged"
        assert 0.8 * limit < np.linalg.norm(A @ r.x - data) <= limit
        errors.append(np.linalg.norm(r.x - truth))
    assert errors[1] < 0.8 * errors[0]


def test_superiorization_takes_any_function():
    rows, merit = ps.Linear([[1.0, 1.0]], 2, 2), (lambda x: x[0] ** 2, lambda x: [2 * x[0], 0])
    r = ps.feasible_point(rows, method="ppsa", relaxation=0.5, superiorize=merit)
    assert r.status == "feasible"
    assert abs(r.x[0]) < 0.1  # the plain projection is (1, 1)


def test_total_variation_and_its_gradient():
    assert ps.TotalVariation((2, 2))(np.array([0.0, 3, 4, 4])) == 5 + 1
    tv, x = ps.TotalVariation((3, 4, 2)), np.random.default_rng(0).random(24)
    differences = [(tv(x + step) - tv(x - step)) / 2e-6 for step in 1e-6 * np.eye(24)]
    np.testing.assert_allclose(tv.gradient(x), differences, atol=1e-6)


def test_rays_have_the_lengths_of_their_chords():
    A = ray_matrix(16, 4)
    chords = A.sum(axis=1).reshape(4, -1)
    offsets = np.arange(chords.shape[1]) - (chords.shape[1] - 1) / 2
    np.testing.assert_allclose(chords[0], 16 * (abs(offsets) < 8))
    np.testing.assert_allclose(chords[1], np.maximum(16 * np.sqrt(2) - 2 * abs(offsets), 0))
