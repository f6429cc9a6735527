"""Linear programs against HiGHS, in awkward shapes and units."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from barrier_programs import KINDS, any_verdict, hold_few_rows, infeasible, mixed, tall
from scipy.optimize import Bounds, LinearConstraint
from support import reference

import parsolve as ps

INF = np.inf
both_methods = pytest.mark.parametrize("method", ["auto", "barrier"])


def assert_agrees(lp, result, status, least):
    assert result.status == status, result.message
    lp.check(result)
    assert least is None or result.fun == pytest.approx(least, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_agrees_with_highs(kind, monkeypatch):
    for seed in range(20 if kind is any_verdict else 2):
        lp = kind(np.random.default_rng(seed))
        results = [lp.solve(sparse=seed == 1, method=method) for method in ("auto", "barrier")]
        with monkeypatch.context() as patch:
            hold_few_rows(patch)
            results.append(lp.solve(sparse=seed == 1))
        answer = lp.highs()
        for result in results:
            assert_agrees(lp, result, *answer)


@both_methods
@pytest.mark.parametrize("kind", KINDS)
def test_the_units_of_rows_columns_and_cost_do_not_matter(kind, method):
    rng = np.random.default_rng(3)
    lp = kind(rng)
    (status, least), (m, n) = lp.highs(), lp.A.shape
    for units in (
        {"rows": 10 ** rng.uniform(-9, 9, m), "cost": 1e-10},
        {"columns": 10 ** rng.uniform(-7, 7, n), "cost": 1e10},
        {"columns": 1e8, "cost": 1},
    ):
        result = lp.rescaled(**units).solve(method=method)
        assert result.status == status, (units, result.message)
        assert least is None or result.fun / units["cost"] == pytest.approx(least, rel=1e-7, abs=1e-7)


@both_methods
@pytest.mark.parametrize("kind", [mixed, infeasible])
def test_huge_bounds_in_place_of_none(kind, method):
    lp = kind(np.random.default_rng(1))
    boxed = replace(lp, lo=np.maximum(lp.lo, -1e9), hi=np.minimum(lp.hi, 1e9))
    assert_agrees(lp, boxed.solve(method=method), *lp.highs())


@pytest.mark.parametrize(
    ("cost", "rows", "bounds", "answer"),
    [
        ([1, -1], None, (0, 1), -1),
        ([1, -1], None, None, "unbounded"),
        ([1, 0], None, (0, None), 0),  # the optimal set is unbounded, and the cost is not
        ([0, 0], ps.Linear([[1, 1]], lower=1), None, 0),
        ([1, 1], ps.Linear([[1, 1]], upper=3), (1, 1), 2),
        ([1, 1], ps.Linear([[1, 1]], upper=1), (1, 1), "infeasible"),
        ([1, 1], ps.Linear([[0, 0]], lower=1), None, "infeasible"),
        ([1, 1], ps.Linear([[1, 1], [2, 2]], [1, 3], [1, 3]), None, "infeasible"),
        ([2], ps.Linear([[-1], [-2], [2]], [0, 2, -3], [0, 3, -1]), (None, 2), "infeasible"),
        ([3, 3], ps.Linear([[1, 1], [1, -1]], [0, 5], [0, 6]), None, 0),  # the equation fixes the cost
        ([1, 1], ps.Linear(np.empty((0, 2)), upper=1), (0, 1), 0),
        ([-1, 0], ps.Linear([[0, 1], [0, -1]], upper=-1), None, "infeasible"),  # it has a ray too
        ([-1, 0], ps.Linear([[0, 1e-10], [0, -1e-10]], upper=-1e-10), None, "infeasible"),
        ([1, -1e-13], ps.Linear([[0, 1]], upper=1e15), (0, None), -100),
        ([-1, 2], ps.Linear([[1, 1]], 1, 1e30), (0, 1e20), -1e20),
        ([-1, 0, 0], ps.Linear([[1, -1e6, 0], [0, 1, -1e6]], upper=0), (0, [INF, INF, 1]), -1e12),
    ],
)
@both_methods
def test_corner_cases(cost, rows, bounds, answer, method):
    result = ps.minimize(cost, rows, bounds=bounds, method=method)
    if isinstance(answer, str):
        assert result.status == answer
    else:
        assert (result.status, result.fun) == ("converged", pytest.approx(answer, rel=1e-8, abs=1e-8))


@pytest.mark.parametrize("tilt", [1e-3, 1e-6, 1e-9])
@both_methods
def test_a_thin_wedge_is_neither_unbounded_nor_infeasible(tilt, method):
    closing = ps.minimize([-1, 0], ps.Linear([[1, -1], [tilt - 1, 1]], upper=[0, 1]), method=method)
    opening = ps.minimize([1, 0], ps.Linear([[1, -1], [-tilt - 1, 1]], upper=[0, -1]), method=method)
    for result in (closing, opening):
        assert (result.status, abs(result.fun)) == ("converged", pytest.approx(1 / tilt, rel=1e-6))


@both_methods
def test_the_cube_of_klee_and_minty(method):
    powers = np.arange(12)
    A = np.tril(2.0 ** (powers[:, None] - powers + 1), -1) + np.eye(12)
    result = ps.minimize(
        -(2.0 ** powers[::-1]), ps.Linear(A, upper=5.0 ** (powers + 1)), bounds=(0, None), method=method
    )
    assert (result.status, result.fun) == ("converged", pytest.approx(-(5.0**12), rel=1e-9))


@both_methods
def test_the_best_uniform_fit_of_a_power_leaves_chebyshevs_polynomial(method):
    s = np.cos(np.linspace(0, np.pi, 2001))
    V, ones = np.vander(s, 10), np.ones((len(s), 1))
    rows = [ps.Linear(np.hstack((V, -ones)), upper=s**10), ps.Linear(np.hstack((V, ones)), lower=s**10)]
    result = ps.minimize(np.eye(11)[-1], rows, method=method)
    assert (result.status, result.fun) == ("converged", pytest.approx(2.0**-9, abs=1e-8))


def test_the_polish_lands_on_the_vertex():
    result = tall(np.random.default_rng(0)).solve(tol=1e-5, method="barrier")
    assert np.count_nonzero(result.multipliers) == len(result.x)
    assert max(result.gap, result.max_violation, result.dual_residual) < 1e-12


def test_rows_may_come_in_any_form_and_are_not_changed(tmp_path):
    lp = tall(np.random.default_rng(5), 60, 4)
    lp = replace(lp, A=lp.A.astype(np.float32).astype(np.float64))
    np.save(tmp_path / "A.npy", lp.A)
    lp.A.flags.writeable = lp.upper.flags.writeable = lp.c.flags.writeable = False
    forms = lp.A.astype(np.float32), lp.A.tolist(), pd.DataFrame(lp.A), tmp_path / "A.npy"
    for rows in (*(ps.Linear(A, upper=lp.upper) for A in forms), LinearConstraint(lp.A, ub=lp.upper)):
        assert_agrees(lp, ps.minimize(pd.Series(lp.c), rows, bounds=Bounds(-INF, INF)), *lp.highs())


@pytest.mark.parametrize(
    "name", ["afiro", "blend", "kb2", "recipe", "sc50a", "share2b", "galenet", "itest6", "klein1", "woodinfe"]
)
@both_methods
def test_netlib(name, method):
    table = csv.DictReader(reference("netlib/expected.csv").read_text().splitlines())
    expected = next(row for row in table if row["file"] == f"{name}.mps")
    result = ps.minimize(reference(f"netlib/{name}.mps"), method=method, workers=1)
    if expected["objective"]:
        assert result.status == "converged"
        assert result.fun == pytest.approx(float(expected["objective"]), rel=1e-8)
    else:
        assert result.status == "infeasible"
