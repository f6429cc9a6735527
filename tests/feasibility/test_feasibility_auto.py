"""The default method: verdicts against HiGHS and planted answers, with all evidence checked."""

import csv

import numpy as np
import pytest
import scipy.sparse as sp
from feasibility_checks import assert_evidence, assert_farkas, highs_status
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import reference

import parsolve as ps
from parsolve.problems.random_systems import KINDS, random_system
from parsolve.problems.santos import TABLES
from parsolve.problems.tomography import phantom, ray_matrix

FREE = (-np.inf, np.inf)


def solve(A, lower, upper, bounds, **options):
    return ps.feasible_point(ps.Linear(A, lower, upper), bounds=bounds, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_random_systems_agree_with_highs(kind):
    for seed in range(16):
        status = highs_status(*random_system(kind, seed))
        assert status == ("infeasible" if kind.endswith("infeasible") else "feasible")
        for decades in (0, 8):
            system = random_system(kind, seed, decades=decades)
            assert_evidence(*system, solve(*system), status)


def solve_models(paths, **options):
    models = [ps.read_lp(path) for path in paths]
    return [ps.feasible_point(lp.constraints, bounds=lp.bounds, **options) for lp in models]


def check_netlib(run, names=None):
    rows = list(csv.DictReader(reference("netlib/expected.csv").read_text().splitlines()))
    rows = [row for row in rows if names is None or row["file"][:-4] in names]
    paths = [reference(f"netlib/{row['file']}") for row in rows]
    for row, path, result in zip(rows, paths, run(paths), strict=True):
        lp, status = ps.read_lp(path), row["status"].replace("optimal", "feasible")
        assert_evidence(
            lp.constraints.A, lp.constraints.lower, lp.constraints.upper, lp.bounds, result, status
        )
    return len(rows)


def test_netlib():
    assert check_netlib(solve_models) == 40


def test_hard_netlib_problems_on_every_backend(on_backend):
    names = ("agg", "forplan", "klein1", "refinery", "galenet")
    assert check_netlib(lambda paths: on_backend(solve_models, paths), names) == len(names)


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sp.csc_matrix, sp.coo_array])
@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_any_storage_is_solved_in_double_precision_and_left_alone(store, dtype):
    rng = np.random.default_rng(0)
    dense = (9 * rng.normal(size=(40, 12))).astype(dtype)
    A, b = store(dense.copy()), dense @ rng.normal(size=12)
    r = solve(A, b, b, None, tol=1e-11)
    assert r.status == "feasible"
    assert np.abs(dense @ r.x - b).max() <= 1.1e-11
    np.testing.assert_array_equal(A.toarray() if sp.issparse(A) else A, dense)


def test_repeated_sparse_entries_add_up():
    A = sp.csr_array((np.array([1.0, 2, 1]), [1, 0, 1], [0, 3]), shape=(1, 2))
    np.testing.assert_allclose(solve(A, 8, 8, None, method="pps", max_iter=1).x, [2, 2])
    assert A.nnz == 3


@pytest.mark.parametrize("gap", [1e-6, 1e-10])
def test_a_far_feasible_point_is_not_called_infeasible(gap):
    system = np.array([[1, -1], [1, -1 - gap]]), np.array([1, -np.inf]), np.array([np.inf, 0]), FREE
    assert_evidence(*system, solve(*system), "feasible")


def test_a_tolerance_below_the_rounding_error_gives_no_verdict():
    A = np.random.default_rng(0).normal(size=(30, 9)) * 1e13
    b = A @ np.arange(9) / 7
    r = solve(A, b, b, None)
    assert (r.status, r.certificate) == ("stalled", None)


def test_the_least_violation_and_the_worst_rows():
    r = solve([[1], [1], [1]], [1, -np.inf, -5], [np.inf, -1, 5], None)
    assert (r.status, r.x.tolist(), r.worst_rows.tolist()) == ("infeasible", [0], [0, 1])
    assert r.worst_violations.tolist() == [1, 1]


@pytest.mark.parametrize("bounds", [(0, np.inf), (0, 1)])
def test_noisy_tomography_is_proved_inconsistent(bounds):
    A = ray_matrix(32, 60)
    noise = 0.1 * np.random.default_rng(0).normal(size=A.shape[0])
    data = A @ phantom(32).ravel() + noise * (A.sum(axis=1) > 0)
    assert_evidence(A, data, data, bounds, solve(A, data, data, bounds), "infeasible")


def test_a_working_set_serves_many_unknowns():
    """Second differences are far too ill-conditioned for a first-order method."""
    n, stages = 6000, set()
    wave = np.sin(4 * np.linspace(0, 1, n))
    A = sp.vstack((sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n)) * 1e3, sp.eye_array(n)))
    system = A, np.r_[np.full(n - 2, -np.inf), wave - 0.2], np.r_[np.zeros(n - 2), wave + 0.2], FREE
    assert_evidence(*system, solve(*system, callback=lambda p: stages.add(p.stage)), "feasible")
    assert "finishing" in stages


@pytest.mark.parametrize("kind", ["feasible", "infeasible"])
def test_an_operator_needs_only_its_products(kind):
    for seed in range(6):
        A, *rest = random_system(kind, seed)
        assert_evidence(A, *rest, solve(aslinearoperator(A), *rest), kind)


def test_an_operator_with_an_unmatched_transpose_proves_nothing():
    A = np.array([[1.0, 0], [1, 1e-3]])
    operator = LinearOperator((2, 2), lambda x: A @ x, lambda y: np.array([y.sum(), 0]))
    assert solve(operator, [1, -np.inf], [np.inf, -1], None).status == "stalled"


@pytest.mark.parametrize("table", range(2, 9))
def test_the_functions_of_santos(table):
    problem = TABLES[table]
    r = ps.feasible_point(ps.Convex(problem.g, problem.jac), 10 * np.array(problem.start))
    assert r.status == "feasible"
    assert problem.g(r.x).max() <= 1e-6


@pytest.mark.parametrize("n", [1, 2, 20])
@pytest.mark.parametrize("gap", [-1e-3, 1e-3, 1.0])
def test_two_balls_meet_or_their_linearizations_prove_that_they_do_not(n, gap):
    rng = np.random.default_rng(n)
    first, towards, radii = rng.normal(size=n), rng.normal(size=n), np.array([1.0, 2.0])
    centres = np.array([first, first + (3 + gap) * towards / np.linalg.norm(towards)])
    r = ps.feasible_point(ps.Ball(centres, radii))
    assert r.max_violation == pytest.approx(max(0, (np.linalg.norm(r.x - centres, axis=1) - radii).max()))
    assert r.status == ("feasible" if gap < 0 else "infeasible")
    if gap > 0:
        assert r.max_violation == pytest.approx(gap / 2, rel=1e-2)
        offsets = r.cut_points[:, None] - centres
        distances = np.linalg.norm(offsets, axis=2)
        normals = offsets / distances[..., None]
        upper = np.einsum("kij,kj->ki", normals, r.cut_points) - (distances - radii)
        assert_farkas(normals.reshape(-1, n), -np.inf, upper.ravel(), FREE, r.cut_weights.ravel())
        np.testing.assert_allclose(r.cut_weights.sum(axis=0), r.certificate)


@pytest.mark.parametrize("method", ["auto", "ppsa", "pcs"])
def test_all_kinds_together(method):
    Q = np.diag([2.0, 8, 0])
    constraints = [
        ps.Linear([[1, 1, 1]], 2, 2),
        LinearConstraint([[1, -1, 0]], 0.1),
        ps.Ball([1, 0, 1], 0.6),
        ps.Quadratic(Q, [0, 0, 1], 2.2),
        ps.Projection(lambda x: np.minimum(x, 0.95)),
        ps.Convex(lambda x: np.exp(x[1]) - 2, lambda x: [0, np.exp(x[1]), 0]),
        NonlinearConstraint(lambda x: x[0] ** 2, -np.inf, 0.8),
    ]
    r = ps.feasible_point(constraints, [5, -4, 3], bounds=Bounds(0, np.inf), method=method)
    x = r.x
    excesses = [abs(x.sum() - 2), 0.1 - x[0] + x[1], np.linalg.norm(x - [1, 0, 1]) - 0.6, x[0] ** 2 - 0.8]
    assert r.status == "feasible"
    assert max(*excesses, x @ Q @ x / 2 + x[2] - 2.2, x.max() - 0.95, np.exp(x[1]) - 2) <= 1e-6
    assert x.min() >= 0


def test_exact_projections_in_turn():
    r = ps.feasible_point(
        [ps.Ball([0, 0], 1), ps.Projection(lambda x: x.clip(0.5, None))], [0, 4], method="pos"
    )
    assert r.status == "feasible"
    np.testing.assert_allclose(r.x, [0.5, 0.75**0.5], atol=1e-5)


@pytest.mark.parametrize(
    "outside",
    [
        NonlinearConstraint(lambda x: x @ x, 1, np.inf, lambda x: 2 * x),
        ps.Convex(lambda x: 1 - x @ x, lambda x: -2 * x),
    ],
)
def test_a_function_that_is_not_convex_proves_nothing(outside):
    assert ps.feasible_point(outside, np.zeros(2)).status == "stalled"


def test_functions_are_called_inside_the_bounds_only():
    def g(x):
        assert x.min() >= 1e-9
        return 3 - np.log(x).sum()

    rows = [ps.Convex(g, lambda x: -1 / x), ps.Linear(np.ones((1, 3)), None, 8)]  # 3e is 8.15
    assert ps.feasible_point(rows, [1, 2, 9], bounds=(1e-9, None)).status == "infeasible"


def test_nothing_to_meet():
    assert ps.feasible_point(ps.Linear(np.zeros((0, 2))), bounds=(2, 3)).x.tolist() == [2, 2]
    assert ps.feasible_point([], [1, 5], bounds=(2, 3)).x.tolist() == [2, 3]


def test_differences_of_a_scipy_constraint_stay_inside_the_bounds():
    def root(x):
        assert x.min() >= 0
        return np.sqrt(x).sum()

    r = ps.feasible_point(NonlinearConstraint(root, 3, np.inf), np.zeros(2), bounds=(0, None))
    assert r.status == "feasible" and root(r.x) >= 3 - 1e-6
