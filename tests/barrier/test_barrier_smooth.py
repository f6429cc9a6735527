"""Curved costs and constraints with known answers, and bad input."""

import numpy as np
import pytest
import scipy.sparse as sp
from barrier_programs import balls, clarabel_least
from scipy.optimize import NonlinearConstraint, nnls, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator
from scipy.special import softmax

import parsolve as ps

DISC = ps.Ball([0, 0], 1)


def assert_at(result, x, atol=1e-7):
    assert result.status == "converged", result.message
    np.testing.assert_allclose(result.x, x, rtol=1e-7, atol=atol)


@pytest.mark.parametrize(
    ("rows", "x", "multipliers"),
    [
        (DISC, [-0.6, -0.8], [5]),
        (ps.Ball([1e6, 1e6], 1), [1e6 - 0.6, 1e6 - 0.8], [5]),
        (ps.Ball([0, 0], 1e9), [-6e8, -8e8], [5]),
        (ps.Quadratic(2 * sp.eye_array(2), upper=1), [-0.6, -0.8], [2.5]),
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 1), [-0.6, -0.8], [2.5]),
        ([DISC, ps.Linear([[1, 1]], 1, 1)], [1, 0], [1, -4]),
    ],
)
def test_a_linear_cost_on_a_disc(rows, x, multipliers):
    result = ps.minimize([3, 4], rows)
    assert_at(result, x)
    np.testing.assert_allclose(result.multipliers, multipliers, rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "bounds"),
    [
        (ps.Ball([[0, 0], [3, 0]], 1), None),
        ([DISC, ps.Linear([[1, 1]], lower=2)], None),
        ([DISC, ps.Linear([[1, 1]], 2, 2)], None),
        (DISC, (2, 3)),
        (ps.Quadratic(np.eye(2), upper=-1), None),
    ],
)
def test_disjoint_sets_are_infeasible(rows, bounds):
    result = ps.minimize([3, 4], rows, bounds=bounds)
    assert result.status == "infeasible" and result.certificate[0] > 0


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_many_balls_agree_with_clarabel(unit):
    c, centers, radii = balls(np.random.default_rng(1))
    result = ps.minimize(c / unit, ps.Ball(centers * unit, radii * unit))
    assert (result.status, result.fun) == (
        "converged",
        pytest.approx(clarabel_least(c, centers, radii), rel=1e-7),
    )


def test_no_proof_rests_on_a_constraint_that_may_not_be_convex():
    outside = NonlinearConstraint(lambda x: x @ x, 1, np.inf, jac=lambda x: 2 * x)
    assert ps.minimize([0, 0], outside, bounds=(-5, 5), max_iter=40).status != "infeasible"


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
def test_the_unit_of_a_cost_does_not_matter(factor):
    rows = ps.Linear([[1, 1]], upper=2)
    result = ps.minimize(lambda x: factor * (x - 3) @ (x - 3), rows, jac=lambda x: 2 * factor * (x - 3))
    assert_at(result, [1, 1])
    assert result.multipliers == pytest.approx([4 * factor], rel=1e-6, abs=0)


def test_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 10)), rng.standard_normal(30)
    derivatives = {"jac": lambda x: (A @ x - b) @ A, "hess": lambda x: A.T @ A}
    result = ps.minimize(lambda x: np.sum((A @ x - b) ** 2) / 2, None, np.zeros(10), (0, None), **derivatives)
    assert_at(result, nnls(A, b)[0])
    np.testing.assert_allclose(result.bound_multipliers, (b - A @ result.x) @ A, atol=1e-7)


def test_functions_are_called_inside_the_bounds_only():
    prices = np.arange(5.0)

    def slope(x):
        assert (x >= 0).all()
        return np.log(x) + 1 + prices

    simplex = ps.Linear(np.ones((1, 5)), 1, 1)
    result = ps.minimize(lambda x: x @ (np.log(x) + prices), simplex, bounds=(0, None), jac=slope)
    assert_at(result, softmax(-prices))


def test_singular_and_indefinite_hessians():
    assert_at(ps.minimize(lambda x: np.sum(x**4), None, [1, 2], jac=lambda x: 4 * x**3), [0, 0], atol=1e-3)
    assert_at(ps.minimize(rosen, None, [-1.2, 1], (-5, 5), jac=rosen_der, hess=rosen_hess), [1, 1])


def test_a_maximum_is_not_called_a_minimum():
    result = ps.minimize(lambda x: -x @ x, None, [0], (-2, 2), jac=lambda x: -2 * x)
    assert result.status == "stalled" and "not convex" in result.message


def test_a_convex_cost_with_kinks_is_called_not_smooth():
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((50, 2)), rng.standard_normal(50)

    def slopes(b):
        return np.where(y > X @ b, 0.9, -0.1)

    result = ps.minimize(lambda b: slopes(b) @ (y - X @ b), None, [0, 0], jac=lambda b: -slopes(b) @ X)
    assert result.status == "stalled" and "not smooth" in result.message


def test_a_curved_program_without_a_minimum_gets_no_verdict():
    result = ps.minimize([1, 0], ps.Quadratic(np.diag([2, 0]), [0, -1]))
    assert result.status == "stalled" and "no minimum" in result.message


def test_an_impossible_tolerance_stalls_at_the_best_point():
    result = ps.minimize([3, 4], DISC, tol=1e-18)
    assert (result.status, result.fun) == ("stalled", pytest.approx(-5, abs=1e-12))
    result = ps.minimize(lambda x: (x - 3) @ (x - 3), DISC, jac=lambda x: 2 * (x - 3), tol=1e-18)
    assert result.status == "stalled" and "Rounding" in result.message


SQUARE = {"cost": lambda x: x @ x, "x0": [1, 2], "jac": lambda x: 2 * x}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"cost": [1, 2, 3]}, "numbers of unknowns"),
        ({"cost": [1, np.nan]}, "cost"),
        ({"cost": np.ones(5001), "constraints": ps.Ball(np.zeros(5001), 1)}, "at most 5000 unknowns"),
        ({"cost": np.ones(5001), "constraints": None, "method": "barrier"}, "at most 5000 unknowns"),
        ({"method": "simplex"}, "method"),
        ({"tol": 0}, "tol"),
        ({"bounds": (1, 0)}, "bound"),
        ({"jac": np.ones_like}, "a vector needs neither"),
        ({"constraints": ps.Linear([[1, np.inf]], 0)}, "row 0"),
        ({"constraints": ps.Linear([[1, 1]], 1, 0)}, "no value meets both"),
        ({"constraints": ps.Linear(aslinearoperator(np.eye(2)), 0)}, "not an operator"),
        ({"constraints": ps.Projection(np.abs)}, "smooth"),
        ({"constraints": ps.Convex(np.log, np.diag)}, "not finite at the start"),
        (SQUARE | {"jac": None}, "needs jac"),
        (SQUARE | {"jac": lambda x: 1.0}, "jac must return"),
        (SQUARE | {"jac": lambda x: 2 * x - 1}, "jac is not the gradient"),
        (SQUARE | {"hess": lambda x: np.eye(3)}, "hess must return"),
        (SQUARE | {"cost": lambda x: x}, "one real number"),
        (SQUARE | {"cost": lambda x: np.nan}, "not finite at the start"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(ps.InputError, match=words):
        ps.minimize(**{"cost": [1, 1], "constraints": DISC} | arguments)
