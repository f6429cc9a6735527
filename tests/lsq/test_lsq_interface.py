"""What a user of SciPy's `least_squares` would try, and what is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from lsq_cases import (
    METHODS,
    START,
    TIGHT,
    T,
    Y,
    decay,
    decay_jacobian,
    linear,
    linear_jacobian,
    rosenbrock,
)
from scipy.optimize import Bounds, curve_fit, least_squares
from scipy.sparse.linalg import aslinearoperator

import parsolve as ps

BOUNDS = ([0, 0, 0.6], [9, 9, 9])
BEST = least_squares(decay, START, decay_jacobian, args=(T, Y), **TIGHT).x
JACOBIANS = {
    "dense": decay_jacobian,
    "sparse": lambda *given: sp.coo_matrix(decay_jacobian(*given)),
    "operator": lambda *given: aslinearoperator(decay_jacobian(*given)),
    **{kind: kind for kind in ("2-point", "3-point", "cs")},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jac", JACOBIANS)
@pytest.mark.parametrize("solver", ["auto", "tsqr", "cg"])
def test_the_fields_agree_with_scipy_and_fun_is_called_only_inside_the_bounds(method, jac, solver):
    def guarded(x, t, y):
        assert (x.real >= BOUNDS[0]).all() and (x.real <= BOUNDS[1]).all()
        return decay(x, t, y)

    theirs = least_squares(decay, [1, 1, 1], decay_jacobian, BOUNDS, args=(T, Y), **TIGHT)
    ours = ps.least_squares(guarded, START, JACOBIANS[jac], BOUNDS, method, args=(T, Y), solver=solver)
    assert ours.success and ours.x[2] == 0.6
    for field in ("x", "cost", "fun", "grad", "active_mask"):
        np.testing.assert_allclose(getattr(ours, field), theirs[field], atol=1e-7, err_msg=field)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("jac", JACOBIANS)
def test_robust_losses_agree_with_scipy(loss, jac):
    given = {"args": (T, Y + 3 * (np.arange(50) % 9 == 4)), "loss": loss, "f_scale": 0.1}
    theirs = least_squares(decay, START, decay_jacobian, **given, **TIGHT)
    ours = ps.least_squares(decay, START, JACOBIANS[jac], **given)
    assert ours.success
    for field in ("x", "cost", "fun"):
        np.testing.assert_allclose(getattr(ours, field), theirs[field], atol=1e-7, err_msg=field)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("n", [30, 10_000])
def test_a_sparsity_pattern_makes_differences_cheap(jac, n):
    calls = []

    def broyden(x):
        calls.append(x.real.max())
        return (3 - x) * x + 1 - np.convolve(x, (2, 0, 1), "same")

    pattern = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    fit = ps.least_squares(broyden, -np.ones(n), jac, (None, 0), jac_sparsity=pattern)
    assert fit.success and abs(broyden(fit.x)).max() < 1e-7
    assert len(calls) < 80 and max(calls) <= 0


def test_a_sparsity_pattern_follows_its_rows_to_their_shards():
    groups = np.arange(50) % 5
    pattern = np.repeat(np.eye(5)[groups], 2, axis=0)
    fit = ps.least_squares(
        lambda x, group, y: np.exp(x[group, None]) - y,
        np.zeros(5),
        data=(groups, np.column_stack((T, Y))),
        jac_sparsity=pattern,
        workers=3,
    )
    np.testing.assert_allclose(np.exp(fit.x), np.bincount(groups, T + Y) / 20, rtol=1e-7)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_sparsity_pattern_whose_indices_point_outside_it_is_refused(layout):
    pattern = sp.csr_array(np.ones((50, 3))).asformat(layout)
    (pattern.col if layout == "coo" else pattern.indices)[-1] = 10**8
    with pytest.raises(ps.InputError, match="jac_sparsity is not a valid"):
        ps.least_squares(decay, START, data=(T, Y), jac_sparsity=pattern)


def test_masked_residuals_do_not_count():
    fit = ps.least_squares(decay, START, args=(T, np.ma.masked_invalid(np.where(T > 3, np.nan, Y))))
    expected = least_squares(decay, START, args=(T[T <= 3], Y[T <= 3]), **TIGHT).x
    np.testing.assert_allclose(fit.x, expected, rtol=1e-7)


def test_scalars_keywords_and_kinds_of_bounds():
    assert ps.least_squares(lambda x, *, c: x[0] ** 2 - c, 1, kwargs={"c": 2}).x == pytest.approx(2**0.5)
    assert ps.least_squares(rosenbrock, [2, 2], bounds=Bounds(1.5, 3)).x == pytest.approx([1.5, 2.25])
    assert ps.least_squares(rosenbrock, [2, 2], bounds=([2, -9], [2, 9])).x == pytest.approx([2, 4])
    assert ps.least_squares(rosenbrock, [0, 0], bounds=(2, 2)).x.tolist() == [2, 2]
    assert ps.least_squares(rosenbrock, [-1.2, 1], x_scale=[1, 10]).x == pytest.approx([1, 1])


def test_kinds_of_data(tmp_path):
    table = pd.DataFrame({"t": T, "y": Y})
    table.to_csv(tmp_path / "decay.csv", index=False)
    for data in (table, tmp_path / "decay.csv", table.to_numpy().tolist(), table.to_numpy(np.float32)):
        fit = ps.least_squares(lambda x, rows: decay(x, *rows.T), START, data=data, workers=2)
        assert fit.fun is None
        np.testing.assert_allclose(fit.x, BEST, rtol=1e-6)
    np.testing.assert_allclose(ps.least_squares(decay, START, data=(table.t, table.y)).x, BEST, rtol=1e-7)


def test_a_function_in_single_precision():
    fit = ps.least_squares(lambda x: decay(*(np.float32(given) for given in (x, T, Y))), START)
    assert fit.success
    np.testing.assert_allclose(fit.x, BEST, rtol=1e-4)


def test_a_function_may_reuse_its_output_and_change_its_input():
    out, x0 = np.empty(len(T)), np.array(START)

    def untidy(x):
        out[:], x[:] = decay(x, T, Y), np.nan
        return out

    np.testing.assert_allclose(ps.least_squares(untidy, x0).x, BEST, rtol=1e-7)
    assert x0.tolist() == START


def test_the_whole_jacobian_is_never_held():
    t = np.linspace(-1, 1, 200_000)
    y, basis = np.cos(3 * t), np.polynomial.chebyshev
    tracemalloc.start()
    fit = ps.least_squares(
        lambda x, t, y: basis.chebval(t, x) - y,
        np.zeros(30),
        lambda x, t, y: basis.chebvander(t, 29),
        data=(t, y),
        workers=1,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success and fit.cost < 1e-20
    assert peak < 8 * 30 * len(t) / 4


def test_many_unknowns_are_solved_without_a_matrix():
    n = 20_000
    A = sp.vstack((sp.eye_array(n), sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)))).tocsr()
    b = np.random.default_rng(0).normal(size=2 * n - 1)
    fit = ps.least_squares(linear, np.zeros(n), linear_jacobian, (0, None), data=(A, b))
    assert (fit.status, fit.solver) == ("converged", "cg")
    assert abs(np.minimum(fit.x, linear(fit.x, A, b) @ A)).max() < 1e-6


def test_the_covariance_is_that_of_curve_fit():
    expected = curve_fit(lambda t, *x: decay(x, t, 0), T, Y, BEST)[1]
    fit = ps.least_squares(decay, START, data=(T, Y), covariance=True, workers=3)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-5)


def test_the_covariance_marks_held_and_undetermined_unknowns():
    A = np.column_stack((T, T, T**2, -np.ones(len(T))))
    bounds = ([-9, -9, -9, 0], 9)
    fit = ps.least_squares(linear, np.zeros(4), linear_jacobian, bounds, data=(A, Y), covariance=True)
    variance = 2 * fit.cost / (len(T) - 2) * np.linalg.inv(A[:, 1:3].T @ A[:, 1:3])[1, 1]
    np.testing.assert_allclose(fit.covariance.diagonal(), [np.inf, np.inf, variance, np.nan])


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"fun": lambda x, t, y: np.log(3 - t) * x[0]}, "fun is not finite at x0, for row 37"),
        ({"fun": lambda x: [1, np.nan], "data": None}, "fun is not finite at x0, for residual 1"),
        ({"data": (T, np.where(np.arange(50) == 7, np.nan, Y))}, r"data\[1\].* 7"),
        ({"jac": lambda *given: decay_jacobian(*given) / 0}, "jac is not finite at x0"),
        ({"jac": lambda *given: decay_jacobian(*given).T}, r"jac returned shape \(3, 50\)"),
        ({"jac": "4-point"}, "jac must be a function"),
        ({"jac": "cs", "fun": lambda x, t, y: decay(x.real, t, y)}, "imaginary part"),
        ({"fun": None}, "fun must be a function"),
        ({"fun": lambda x, t, y: None}, "real numbers, not NoneType"),
        ({"fun": lambda x, t, y: x[0] * t + 1j}, "real numbers, not complex"),
        ({"fun": lambda x, t, y: np.append(decay(x, t, y), x)}, "equally many residuals for each row"),
        ({"fun": lambda x: x[x != 0], "data": None}, "2 residuals at x0 but 3"),
        ({"fun": lambda x, t, y: 1e170 * decay(x, t, y)}, "overflow"),
        ({"fun": lambda x, t, y: 1e-170 * decay(x, t, y)}, "underflow"),
        ({"data": (T[:0], Y[:0])}, "no res|no rows"),
        ({"data": (T, Y[1:])}, "49"),
        ({"x0": [1, np.nan, 0]}, "x0"),
        ({"x0": []}, "x0"),
        ({"bounds": (1, 0)}, "no value for unknown 0"),
        ({"x_scale": 0}, "x_scale"),
        ({"tol": -1}, "tol"),
        ({"args": 3}, "args must be a tuple"),
        ({"solver": "svd"}, "solver must be one of"),
        ({"damping": "e11"}, "damping must be one of"),
        ({"data": [T, Y]}, "write a tuple"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "huber", "f_scale": 0}, "f_scale"),
        ({"loss": "huber", "covariance": True}, "covariance"),
        ({"jac_sparsity": "banded"}, "jac_sparsity must be"),
        ({"jac_sparsity": np.ones((50, 2))}, "a column for each of 3"),
        ({"jac_sparsity": np.ones((49, 3))}, "49 rows"),
        ({"method": "trf"}, "leave it out"),
        ({"ftol": 1e-9}, "use tol"),
        ({"max_nfev": 9}, "use max_iter"),
    ],
)
def test_bad_input_is_refused(change, text):
    with pytest.raises(ps.InputError, match=text):
        ps.least_squares(**{"fun": decay, "x0": START, "data": (T, Y)} | change)
