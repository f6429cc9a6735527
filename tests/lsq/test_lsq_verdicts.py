"""When a fit is called converged, and that neither this nor the answer depends on units."""

from itertools import product

import numpy as np
import pytest
from lsq_cases import (
    METHODS,
    SOLVERS,
    START,
    TIGHT,
    T,
    Y,
    conditioned,
    decay,
    decay_jacobian,
    linear,
    linear_jacobian,
    rosenbrock,
    rosenbrock_jacobian,
)
from scipy.optimize import least_squares, lsq_linear

import parsolve as ps

BEST = least_squares(decay, START, decay_jacobian, args=(T, Y), **TIGHT).x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_change_of_units_by_powers_of_two_changes_no_bit(method, solver):
    def solve(unit, units):
        return ps.least_squares(
            lambda x: unit * decay(x / units, T, Y),
            START * units,
            lambda x: unit * decay_jacobian(x / units, T, Y) / units,
            (0, [9, 1.2, 9] * units),
            method,
            solver=solver,
        )

    plain, units = solve(1.0, np.ones(3)), 2.0 ** np.array([-60, 45, 20])
    assert plain.success and plain.active_mask.tolist() == [0, 1, 0]
    for unit in (2.0**-100, 2.0**100):
        fit = solve(unit, units)
        assert (fit.status, fit.nfev, fit.optimality) == (plain.status, plain.nfev, plain.optimality)
        np.testing.assert_array_equal(fit.x / units, plain.x)


@pytest.mark.parametrize("x0", [START, [0, 1, 0]])
@pytest.mark.parametrize("seed", range(6))
def test_differences_find_their_steps_in_any_units(x0, seed):
    unit, *units = 10 ** np.random.default_rng(seed).uniform(-15, 15, 4)
    fit = ps.least_squares(lambda x: unit * decay(x / units, T, Y), np.multiply(x0, units))
    assert fit.success
    np.testing.assert_allclose(fit.x / units, BEST, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-14, 1e-7, 1e7, 1e14])
def test_an_unknown_at_zero_that_gains_its_effect_later_finds_its_step(unit):
    fit = ps.least_squares(lambda x: x[0] * np.exp(-x[1] / unit * T) - 2 * np.exp(-1.3 * T), [0, 0])
    assert fit.success
    np.testing.assert_allclose(fit.x, [2, 1.3 * unit], rtol=1e-7)


def test_mending_the_step_of_one_unknown_at_zero_spoils_no_other():
    A = np.random.default_rng(0).normal(size=(20, 2))
    for units in product(10.0 ** np.arange(-9, -5), (1e-12, 1e5)):
        fit = ps.least_squares(
            lambda x, u: np.exp(A @ (x / u)) - np.exp(A @ [0.3, -0.2]), [0, 0], args=[units]
        )
        assert fit.success
        np.testing.assert_allclose(fit.x / units, [0.3, -0.2], rtol=1e-7)


@pytest.mark.parametrize("condition", [1e2, 1e7, 1e10])
@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
@pytest.mark.parametrize("bounded", [False, True])
def test_an_ill_conditioned_fit_is_right_or_has_no_verdict(condition, solver, bounded):
    A = conditioned(60, 8, condition)
    b = A @ np.linspace(-1, 1, 8) + np.random.default_rng(1).normal(size=60) / condition
    bounds = (-0.5 if bounded else -np.inf, np.inf)
    least = lsq_linear(A, b, bounds, "bvls", tol=1e-30).cost
    fit = ps.least_squares(
        linear, np.zeros(8), linear_jacobian, bounds, data=(A, b), solver=solver, max_iter=60
    )
    assert fit.success or (solver in ("gram", "cg") and condition > 1e6)
    assert not fit.success or fit.cost <= least * (1 + 1e-5)
    if solver == "auto" and not bounded:
        assert fit.solver == ("gram" if condition < 1e5 else "tsqr")


@pytest.mark.parametrize(
    ("fun", "x0", "cost"),
    [
        (lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001], [0, 1], 0),
        (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
        (lambda x: [2 + 2 * i - np.exp(i * x).sum() for i in range(1, 11)], [0.3, 0.4], 124.362 / 2),
        (lambda x: x[0] + np.polyval([[-1, 1], [5, 1], [-2, -14], [-13, -29]], x[1]), [0.5, -2], 48.9842 / 2),
        (lambda x: [1e10 * (x[0] - x[1]), x.sum() - 2], [5, 5], 0),
        (lambda x: [x[0] - 1e20, np.exp(x[1]) - 2], [1e20, 3], 0),
        (lambda x: x**2 + 1, [1], 0.5),
        (lambda x: x @ x - 1, [1, 2, 3], 0),
    ],
    ids=["Powell", "Brown", "Jennrich", "Freudenstein", "weights", "sizes", "no slope", "underdetermined"],
)
def test_badly_scaled_and_singular_problems_reach_their_known_costs(fun, x0, cost):
    fit = ps.least_squares(fun, x0)
    assert fit.success and fit.cost == pytest.approx(cost, rel=1e-5, abs=1e-15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("wrong", [np.negative, np.transpose])
def test_a_wrong_jacobian_stalls(method, wrong):
    fit = ps.least_squares(rosenbrock, [2, 2], lambda x: wrong(rosenbrock_jacobian(x)), method=method)
    assert fit.status == "stalled" and "Check jac" in fit.message


def test_a_column_missing_from_the_jacobian_stalls():
    fit = ps.least_squares(decay, START, lambda *given: decay_jacobian(*given) * [1, 0, 1], data=(T, Y))
    assert fit.status == "stalled" and "zero for unknowns [1]" in fit.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("target", [3, -3])
@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_start_on_a_saddle_is_left(method, target, jac):
    fit = ps.least_squares(lambda x: (x[0] * x[1] - target) * T, [0, 0], jac, method=method)
    assert fit.success and fit.x.prod() == pytest.approx(target)


def test_an_unknown_without_effect_is_named_and_left_alone():
    fit = ps.least_squares(decay, [*START, 7], data=(T, Y))
    assert fit.success and "Unknown 3 has no effect" in fit.message
    np.testing.assert_allclose(fit.x, [*BEST, 7], rtol=1e-7)


def test_the_edge_of_the_domain_stalls_unless_it_is_a_bound():
    assert ps.least_squares(lambda x: np.sqrt(x) + 1, [1]).status == "stalled"
    fit = ps.least_squares(lambda x: np.sqrt(x) + 1, [1], bounds=(0, None))
    assert fit.success and fit.x == 0


def test_an_all_but_infinite_slope_does_not_pass_the_residuals_off_as_rounding():
    fit = ps.least_squares(lambda x: np.sqrt(x - 1) - 2, [1], lambda x: 0.5 / np.sqrt(x - 1 + 1e-40))
    assert fit.status == "stalled" and "steeper" in fit.message


def test_a_rough_function_stalls_near_its_minimizer_and_a_looser_tol_accepts_that():
    def rounded(x):
        return decay(x, T, 0).round(5) - Y

    fit = ps.least_squares(rounded, START)
    assert fit.status == "stalled"
    np.testing.assert_allclose(fit.x, BEST, rtol=1e-3)
    assert ps.least_squares(rounded, START, tol=1e-2).success


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jac", [None, lambda x: 1 / x])
@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_a_trial_point_where_fun_is_undefined_is_a_rejected_step(method, jac, undefined):
    tried = []

    def fun(x):
        tried.append(x[0])
        return np.log(x) + 5 if x[0] > 0 else [undefined]

    fit = ps.least_squares(fun, [10], jac, method=method)
    assert min(tried) <= 0 and fit.success
    assert fit.x == pytest.approx(np.exp(-5))


def test_the_limits_and_the_callback_give_no_verdict():
    for options, status in (
        ({"max_iter": 1}, "limit"),
        ({"time_limit": 0}, "limit"),
        ({"callback": lambda at: at.cost < 12}, "interrupted"),
    ):
        fit = ps.least_squares(rosenbrock, [-1.2, 1], **options)
        assert fit.status == status and not fit.success
        assert fit.cost == pytest.approx((rosenbrock(fit.x) ** 2).sum() / 2)
