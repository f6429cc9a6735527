"""The problems and figures of Medeiros (2008)."""

from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pytest
from lsq_cases import METHODS, rosenbrock, rosenbrock_jacobian
from scipy.optimize import approx_fprime
from scipy.spatial.distance import pdist

import parsolve as ps
from parsolve.problems.mgh import PROBLEMS, as_published, boxed
from parsolve.problems.pairs import Airport, Cylinders, Spheres


def exact_jacobian(fun, x):
    return np.array([fun(stepped) for stepped in x + 1e-30j * np.eye(len(x))]).imag.T * 1e30


@pytest.mark.parametrize(
    ("number", "variant", "norm"), [(13, 2, 15.7995), (14, 2, 15.8469), (13, 3, 27.3793), (14, 3, 27.4067)]
)
def test_the_rank_one_problems_of_tables_4_4_and_4_6(number, variant, norm):
    problem = boxed(number, variant, 1000)
    J = np.column_stack([problem.fun(1j * unit).imag for unit in np.eye(1000)])
    fit = ps.least_squares(
        problem.fun, problem.x0, lambda x: J, problem.bounds, "mdiis", callback=lambda at: at.optimality == 0
    )
    assert np.linalg.norm(fit.fun) == pytest.approx(norm, abs=5e-5)


def test_bounds_with_zero_multipliers_do_not_keep_the_fit_going():
    problem = boxed(13, 2, 100)
    fit = ps.least_squares(**problem.arguments())
    assert fit.success and fit.iterations < 10
    assert 2 * fit.cost == pytest.approx(100 * 99 / 402, rel=1e-12)


def test_group_one_ranks_mdiis_then_diis_then_no_acceleration():
    jacobians = Counter()
    for number, variant in product(PROBLEMS, (1, 2, 3, 4)):
        problem = boxed(number, variant, 40)
        arguments = problem.arguments() | {"jac": partial(exact_jacobian, problem.fun)}
        for method in METHODS:
            fit = as_published(arguments, method)
            assert fit.status in ("converged", "interrupted")
            jacobians[method] += fit.njev
            slack = 1e-4 if number == 6 else 1e-6 * (1 + problem.cost)  # 6 has many low local minima
            assert fit.cost <= problem.cost + slack
    assert jacobians["auto"] < jacobians["mdiis"] < jacobians["diis"] < jacobians["lm"]
    assert jacobians["mdiis"] < 0.9 * jacobians["lm"]


@pytest.mark.parametrize(
    ("count", "dimension", "minima"), [(9, 2, [14.201]), (20, 2, [126.28, 128.22]), (20, 3, [65.671, 67.589])]
)
def test_the_minima_of_the_spheres_in_table_4_9(count, dimension, minima):
    problem, missing = Spheres(count, dimension), set(minima)
    for seed in (0, 2, 1, *range(3, 40)):  # in three dimensions, 1 is a slow way to the minimum of 0
        fit = ps.least_squares(**problem.arguments(seed))
        assert fit.cost == pytest.approx(((pdist(problem.points(fit.x)) + 0.01) ** -2).sum() / 2)
        if not (missing := missing - {float(f"{fit.cost:.5g}")}):
            break
    assert not missing


@pytest.mark.parametrize("method", METHODS)
def test_the_airport_ends_near_its_convex_optimum(method):
    problem = Airport(25)
    points = problem.centers
    for _ in range(100):
        way = points.mean(axis=0) - problem.centers
        points = problem.centers + way * np.minimum(1, problem.radii / np.linalg.norm(way, axis=1))[:, None]
    fit = ps.least_squares(**problem.arguments(), method=method)
    assert fit.success
    assert 1 - 1e-12 <= fit.cost / (pdist(points, "sqeuclidean").sum() / 2) <= 1.02


@pytest.mark.parametrize("method", METHODS)
def test_cylinders_are_packed(method):
    problem = Cylinders(40, 10, 10)
    fit = ps.least_squares(**problem.arguments(), method=method)
    assert fit.success and pdist(problem.points(fit.x)).min() >= 1 - 1e-9
    assert 0.5 <= fit.x.min() <= fit.x.max() <= 9.5


@pytest.mark.parametrize("problem", [Spheres(4, 2), Spheres(4, 4), Airport(4), Cylinders(6, 2, 3)])
def test_the_pair_problems_have_the_right_jacobians(problem):
    given = problem.arguments()
    expected = approx_fprime(given["x0"], lambda x: problem.fun(x, *given["data"]).ravel())
    np.testing.assert_allclose(problem.jac(given["x0"], *given["data"]).toarray(), expected, 1e-4, 1e-6)


@pytest.mark.parametrize("rule", range(1, 11))
def test_each_damping_rule_takes_its_published_first_step_and_converges(rule):
    x0, seen = np.array([1.1, 1.0]), []
    F, J = rosenbrock(x0), rosenbrock_jacobian(x0)
    g, norms = J.T @ F, np.linalg.norm(J, axis=0)
    guesses = [2 * g @ g / (F @ F), g @ g, (g @ g) ** 0.5, F @ F, (F @ F) ** 0.5, g @ norms]
    damping = [*guesses, 1e-12 * norms.max() ** 2, 0.01, 1, 1][rule - 1]
    fit = ps.least_squares(
        rosenbrock, x0, rosenbrock_jacobian, damping=f"e{rule}", x_scale=1, callback=seen.append
    )
    np.testing.assert_allclose(seen[0].x - x0, -np.linalg.solve(J.T @ J + damping * np.eye(2), g), 1e-7)
    assert fit.success
    np.testing.assert_allclose(fit.x, 1, rtol=1e-7)
