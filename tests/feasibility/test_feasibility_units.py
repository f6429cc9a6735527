"""A planted verdict survives a change of units, an offset and a shuffle."""

import warnings
from collections import Counter

import numpy as np
import pytest
from feasibility_checks import assert_farkas, violation

import parsolve as ps


def planted(rng, status):
    """Column 0 holds ones, and its unknown is free."""
    m, n = rng.integers(5, 100), rng.integers(2, 10)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0.4, 1]))
    A[:, 0], x = 1, rng.normal(size=n)
    lower = np.where(rng.random(m) < 0.6, A @ x - 0.1 * rng.random(m), -np.inf)
    upper = A @ x + 0.1 * rng.random(m)
    if status == "infeasible":
        y = rng.dirichlet(np.full(m, 0.3))
        A, lower, upper = np.vstack((A, y @ A)), np.append(lower, y @ upper + 0.2), np.append(upper, np.inf)
    room = np.where(rng.random((2, n)) < 0.3, rng.random((2, n)), np.inf)
    room[:, 0] = np.inf
    return A, lower, upper, (x - room[0], x + room[1])


def in_units(rng, A, lower, upper, bounds):
    rows, columns = 10.0 ** rng.choice([-8, 8]), 10 ** rng.uniform(-8, 8, A.shape[1])
    return (rows * A * columns, rows * lower, rows * upper, np.array(bounds) / columns), 1e-6 * rows


def far_from_the_origin(rng, A, lower, upper, bounds):
    centre = 1e7 * rng.normal(size=A.shape[1])
    return (A, lower + A @ centre, upper + A @ centre, np.array(bounds) + centre), 1e-6


def shuffled(rng, A, lower, upper, bounds):
    rows, columns = map(rng.permutation, A.shape)
    return (A[rows][:, columns], lower[rows], upper[rows], np.array(bounds)[:, columns]), 1e-6


def with_offset(offset):
    def change(rng, A, lower, upper, bounds):
        return (A + offset * (np.arange(A.shape[1]) == 1), lower, upper, bounds), max(1e-6, 1e-14 * offset)

    return change


def outcomes(change, seeds=12):
    found = Counter()
    for seed in range(seeds):
        rng, truth = np.random.default_rng(seed), ("feasible", "infeasible")[seed % 2]
        (A, lower, upper, (lo, hi)), tol = change(rng, *planted(rng, truth))
        r = ps.feasible_point(ps.Linear(A, lower, upper), bounds=(lo, hi), tol=tol, max_iter=2000)
        assert r.status in (truth, "stalled", "limit"), seed
        if r.status == "feasible":
            assert violation(A, lower, upper, (lo, hi), r.x) <= tol
        if r.status == "infeasible":
            assert_farkas(A, lower, upper, (lo, hi), r.certificate)
        found[r.status] += 1
    return found


@pytest.mark.parametrize(
    "change", [in_units, far_from_the_origin, shuffled, with_offset(2e3), with_offset(1.7e9)]
)
def test_the_verdict_stays(change):
    assert outcomes(change) == {"feasible": 6, "infeasible": 6}


def test_columns_that_differ_in_their_last_digits_prove_nothing_false():
    assert outcomes(with_offset(1.7e12))["feasible"] == 6


@pytest.mark.parametrize("rows", [ps.Linear([[1], [1]], [1e-9, -5e-9], [2e-9, -4e-9]), ps.Ball([5e-9], 1e-9)])
def test_sides_below_tol_get_a_warning_with_the_cure(rows):
    with pytest.warns(RuntimeWarning, match=r"absolute.*Give tol=\de-15"):
        assert "says little" in ps.feasible_point(rows).message
    with warnings.catch_warnings(action="error"):
        r = ps.feasible_point(rows, tol=1e-15)
    assert r.status == "infeasible" if isinstance(rows, ps.Linear) else abs(r.x[0] - 5e-9) <= 1.00001e-9
