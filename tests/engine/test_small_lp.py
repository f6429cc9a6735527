"""The small linear program: its answers in any units, its rays, and stopping it."""

import numpy as np
import pytest
import scipy.sparse as sp

from parsolve.linalg.small_lp import Outcome, SmallLP

FREE = np.full(2, np.inf)


@pytest.mark.parametrize("algorithm", ["dual simplex", "primal simplex", "interior"])
@pytest.mark.parametrize("spread", [0, 18])
def test_a_planted_optimum_is_found_in_any_units(algorithm, spread):
    rng = np.random.default_rng(0)
    A, x, y = rng.standard_normal((30, 5)), rng.standard_normal(5), np.zeros(30)
    y[::6] = 1 + rng.random(5)
    upper = A @ x + (y == 0)
    rows, units = 10 ** rng.uniform(-spread, spread, 30), 10 ** rng.uniform(-spread, spread, 5)
    A, upper, x, y = rows[:, None] * A / units, rows * upper, x * units, y / rows
    with SmallLP(-y @ A, -1e3 * units, 1e3 * units, units) as program:
        for half in slice(15), slice(15, 30):
            program.add_rows(A[half], np.full(15, -np.inf), upper[half])
            found = program.solve(algorithm)
    assert found.outcome is Outcome.OPTIMAL
    np.testing.assert_allclose(found.x, x, rtol=1e-8)
    np.testing.assert_allclose(found.y * rows, y * rows, atol=1e-8)


def test_rays_show_why_there_is_no_optimum():
    A = np.array([[1.0, -1], [-100, 100]])
    with SmallLP(-np.ones(2), np.zeros(2), FREE) as program:
        program.add_rows(A, -FREE, np.array([1.0, 100]))
        assert program.solve().outcome is Outcome.UNBOUNDED
        ray = program.descent_ray()
        assert ray[0] == pytest.approx(ray[1]) and ray[0] > 0
        program.set_sides(-FREE, np.array([1.0, -200]))
        assert program.solve().outcome is Outcome.INFEASIBLE
        y = program.farkas_ray()
        assert y[0] == pytest.approx(100 * y[1]) and y[1] > 0
        program.remove_rows(np.array([0]))
        program.set_cost(np.ones(2))
        np.testing.assert_allclose(program.solve().x, [2, 0])


def test_a_long_solve_can_be_stopped():
    A, ones = sp.random_array((3000, 3000), density=0.01, rng=0), np.ones(3000)
    with SmallLP(-ones, 0 * ones, ones, should_stop=lambda: True) as program:
        program.add_rows(A, -np.inf * ones, ones)
        assert program.solve().outcome is Outcome.STOPPED
    thread = program._thread
    del program  # HiGHS is still at work, and must find its callback whole
    thread.shutdown()
