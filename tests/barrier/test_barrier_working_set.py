"""The working set of `auto`: tall programs, wide ones, whole models, and what happens when HiGHS fails."""

import numpy as np
import pytest
import scipy.sparse as sp
from barrier_programs import LP, balls, clarabel_least, hold_few_rows, infeasible, tall, unbounded
from scipy.special import softmax
from support import SAMPLES

import parsolve as ps
from parsolve.barrier import vertex, working_set
from parsolve.linalg.small_lp import Outcome

INF = np.inf
PLAN = SAMPLES / "v1" / "minimize-plan.mps"
"""Maximize 3·chairs + 5·tables − 10: 26, at (2, 6)."""


def one_sided(c, A, upper):
    free = np.full(len(c), INF)
    return LP(np.asarray(c, dtype=float), A, np.full(len(A), -INF), upper, -free, free)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_fine_grid_takes_few_passes_in_any_order(shuffled):
    """The best fit of s¹⁰ by lower powers has the error 2⁻⁹ (Chebyshev)."""
    s = np.cos(np.linspace(0, np.pi, 50_001))
    s = np.random.default_rng(0).permutation(s) if shuffled else s
    V, ones = np.polynomial.chebyshev.chebvander(s, 9), np.ones((len(s), 1))
    lp = one_sided(np.eye(11)[-1], np.block([[V, -ones], [-V, -ones]]), np.append(s**10, -(s**10)))
    result = lp.solve()
    lp.check(result)
    assert abs(result.fun - 2.0**-9) <= result.gap + 1e-15 and result.passes <= 8
    assert result.max_violation == pytest.approx(max(0, (lp.A @ result.x - lp.upper).max()), abs=1e-15)


@pytest.mark.parametrize("sparse", [False, True])
def test_rare_rows_bound_what_the_sample_leaves_unbounded(sparse):
    """Only one row in 20,000 limits the last unknown, and then only one more contradicts it."""
    lp = tall(np.random.default_rng(0), 20_000, 3)
    lp = one_sided(np.append(lp.c, -1), np.pad(lp.A, ((0, 0), (0, 1))), lp.upper)
    free = lp.solve(sparse)
    lp.check(free)
    lp.A[12_345], lp.upper[12_345] = (0, 0, 0, 1e-3), 7
    limited = lp.solve(sparse)
    lp.check(limited)
    lp.A[777], lp.upper[777] = (0, 0, 0, -1), -7001
    refuted = lp.solve(sparse)
    lp.check(refuted)
    assert [free.status, limited.status, refuted.status] == ["unbounded", "converged", "infeasible"]
    assert limited.x[3] == pytest.approx(7000) and list(np.flatnonzero(refuted.certificate)) == [777, 12_345]


def test_very_many_equations_that_agree_or_do_not():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((20_000, 5)), rng.standard_normal(5)
    b = A @ x
    np.testing.assert_allclose(ps.minimize(np.ones(5), ps.Linear(A, equal=b)).x, x, atol=1e-12)
    b[4321] += 1e-4
    result = ps.minimize(np.ones(5), ps.Linear(A, equal=b))
    assert result.status == "infeasible" and result.certificate[4321] < 0


def test_the_layout_does_not_choose_among_equal_optima():
    lp = tall(np.random.default_rng(1), 30_000, 5)
    lp = one_sided(np.zeros(5), lp.A, lp.upper)
    one, three = (lp.solve(workers=workers) for workers in (1, 3))
    assert one.iterations > 1
    np.testing.assert_allclose(one.x, three.x, atol=1e-12)


@pytest.mark.parametrize("kind", [tall, infeasible, unbounded])
@pytest.mark.parametrize("fault", ["gives up", "is wrong"])
def test_the_barrier_takes_over_from_highs(kind, fault, monkeypatch):
    def faulty(lp, leading, should_stop):
        if fault == "gives up":
            return vertex.Vertex(Outcome.UNDECIDED)
        return vertex.solve_program(lp._replace(c=-lp.c, upper=lp.upper + 1), leading, should_stop)

    monkeypatch.setattr(working_set, "solve_program", faulty)
    lp = kind(np.random.default_rng(0))
    if fault == "gives up":
        hold_few_rows(monkeypatch)
    result = lp.solve()
    assert result.status == lp.highs()[0]
    lp.check(result)


def test_the_nearest_point_of_a_polytope():
    """The target lies along the normals of three rows that meet in x."""
    rng = np.random.default_rng(0)
    A, x, active = rng.standard_normal((20_000, 6)), rng.standard_normal(6), [5, 9000, 19_999]
    slacks = rng.uniform(0.01, 1, len(A))
    slacks[active] = 0
    p, rows = x + [1, 2, 3] @ A[active], ps.Linear(A, upper=A @ x + slacks)
    result = ps.minimize(lambda v: (v - p) @ (v - p) / 2, rows, jac=lambda v: v - p)
    assert result.status == "converged" and result.passes <= 5
    np.testing.assert_allclose(result.x, x, atol=1e-10)
    np.testing.assert_allclose(result.multipliers[active], [1, 2, 3])


def test_the_widest_margin_between_two_classes():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20_000, 4)), rng.choice([-1.0, 1.0], 20_000)
    X[:, 0], X[:, 3] = 3 + y * (0.5 + rng.exponential(1, len(y))), 1
    X[[7, 15_000], :3], y[[7, 15_000]] = [[3.5, 0, 0], [2.5, 0, 0]], [1, -1]
    weighed = np.array([1, 1, 1, 0])  # the intercept has no curvature
    rows = ps.Linear(X * y[:, None], lower=1)
    result = ps.minimize(lambda w: weighed @ w**2 / 2, rows, jac=lambda w: weighed * w)
    assert result.status == "converged" and result.passes <= 6
    np.testing.assert_allclose(result.x, [2, 0, 0, -6], atol=1e-7)


def test_a_cost_that_ends_at_its_bounds_is_never_called_there():
    prices, A = np.arange(5.0) * 2, np.random.default_rng(0).random((6000, 5))

    def slope(x):
        assert (x > 0).all()
        return np.log(x) + 1 + prices

    rows = [ps.Linear(A, upper=1), ps.Linear(np.ones((1, 5)), equal=1)]
    result = ps.minimize(lambda x: x @ (slope(x) - 1), rows, bounds=(0, None), jac=slope)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, softmax(-prices), atol=1e-7)


def test_many_balls_with_sparse_centres_and_one_that_is_apart(monkeypatch):
    hold_few_rows(monkeypatch)
    monkeypatch.setattr(working_set, "_SAMPLE", 40)
    c, centers, radii = balls(np.random.default_rng(1))
    result = ps.minimize(c, ps.Ball(sp.csr_array(centers), radii))
    assert result.iterations < 5 and result.fun == pytest.approx(clarabel_least(c, centers, radii), rel=1e-7)
    centers[123] += 50
    result = ps.minimize(c, ps.Ball(centers, radii))
    assert result.status == "infeasible" and result.certificate[123] > 0


def chain(n, last):
    """Maximize the last of n unknowns that rise by at most 1 each, from at most 0 to at least `last`."""
    steps = sp.eye_array(n, format="csr") - sp.eye_array(n, k=-1)
    lo = np.append(np.full(n - 1, -INF), last)
    return -np.eye(1, n, n - 1)[0], steps, np.minimum(np.arange(n), 1.0), (lo, None)


def test_a_wide_program_gets_each_verdict():
    n = 5001
    c, A, upper, bounds = chain(n, 0)
    result = ps.minimize(c, ps.Linear(A, upper=upper), bounds=bounds)
    assert (result.status, result.fun) == ("converged", 1 - n) and (result.multipliers == 1).all()
    result = ps.minimize(c, ps.Linear(A[1:], upper=upper[1:]), bounds=bounds)
    assert result.status == "unbounded" and result.ray[-1] > 0 and (A[1:] @ result.ray <= 0).all()
    result = ps.minimize(c, ps.Linear(A, upper=upper), bounds=chain(n, n)[3])
    assert result.status == "infeasible"
    np.testing.assert_allclose(result.certificate, 1)


def test_a_wide_program_heeds_costs_of_very_different_sizes():
    """Each pair of unknowns adds up to 1, and one of the two is cheaper."""
    rng, n = np.random.default_rng(0), 5200
    A, c = sp.kron(sp.eye_array(n // 2), np.ones((1, 2)), format="csr"), 10 ** rng.uniform(-7, 7, n)
    result = ps.minimize(c, ps.Linear(A, equal=1), bounds=(0, None))
    assert result.status == "converged"
    np.testing.assert_array_equal(result.x[::2], c[::2] < c[1::2])


def test_the_time_limit_reaches_into_highs(tmp_path):
    rng = np.random.default_rng(0)
    A = sp.random_array((2000, 3000), density=0.005, rng=rng, format="csr")
    rows = ps.Linear(A, equal=A @ rng.random(3000))  # HiGHS needs many seconds
    result = ps.minimize(rng.random(3000), rows, bounds=(0, None), time_limit=0.2, checkpoint=tmp_path / "c")
    assert (result.status, result.resumable) == ("limit", True) and result.iterations == 0


def test_a_whole_model_has_its_own_objective_and_takes_more_rows():
    seen = []
    for model in (PLAN, str(PLAN), ps.read_lp(PLAN)):
        result = ps.minimize(model, callback=lambda progress: seen.append(progress.fun))
        assert (result.status, result.fun, list(result.x), seen[-1]) == ("converged", 26, [2, 6], 26)
    assert ps.minimize(PLAN, ps.Linear([[0, 1]], upper=3)).fun == pytest.approx(17)
    with pytest.raises(ps.InputError, match="its own bounds"):
        ps.minimize(PLAN, bounds=(0, 1))
