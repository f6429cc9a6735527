"""Other units, large offsets and shuffles leave the answer as it is: that of SciPy on the plain problem."""

from itertools import product
from math import comb

import numpy as np
import pytest
import scipy.sparse as sp
from lsq_cases import METHODS, SOLVERS, TIGHT
from scipy.optimize import least_squares, lsq_linear
from scipy.sparse.linalg import aslinearoperator

import parsolve as ps
from parsolve.evidence.lsq import check
from parsolve.lsq import verdicts

EPS, EPOCH = np.finfo(float).eps, 1.7e9
KINDS = ["units", "timestamps", "years", "parallel", "level"]
FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator, "differences": None}


def disguised_line(kind, rng):
    """A, b, upper bounds and the least cost. A is Z·T without rounding, for a well-conditioned Z."""
    m, n = rng.choice([12, 60, 300]), rng.integers(2, 6)
    Z, T = np.column_stack((np.ones(m), rng.integers(-500, 500, (m, n - 1)) / 512)), np.eye(n)
    if kind == "timestamps":
        T[0, 1:], T[1:, 1:] = EPOCH, T[1:, 1:] * rng.choice([1, 64, 4096])
    elif kind == "parallel":
        T[1, 1:], T[2:, 2:] = 1, T[2:, 2:] * 2.0 ** -rng.integers(15, 36)
    elif kind == "years":
        Z = np.vander(rng.integers(-15, 15, m).astype(float), n, increasing=True)
        T = np.array([[comb(j, i) * 2005.0 ** (j - i) for j in range(n)] for i in range(n)])
    level, sizes = 1e9 * (kind == "level"), abs(Z).max(axis=0)
    b = Z / sizes @ rng.normal(size=n) + rng.choice([1e-3, 0.1, 3]) * rng.normal(size=m) + level
    hi = np.full(n, np.inf)
    if rng.random() < 0.4:  # T is triangular, so a bound on the last unknown stays one
        hi[-1] = np.linalg.lstsq(Z, b - level)[0][-1] + rng.choice([-0.5, 0.5]) / sizes[-1]
    least = lsq_linear(Z, b - level, (-np.inf, hi), "bvls", tol=1e-15).cost
    powers = rng.uniform(-26.6, 26.6, n + 1)  # 1e-8 to 1e8
    unit, *units = 2 ** (powers if kind == "units" else powers.round())
    rows, columns = rng.permutation(m), rng.permutation(n)
    A = (Z @ T * unit / units)[np.ix_(rows, columns)]
    return A, unit * b[rows], (hi * units / T[-1, -1])[columns], unit**2 * least


def fit_line(A, b, hi, form="dense", **options):
    jac = FORMS[form] and (lambda x: FORMS[form](A))
    return ps.least_squares(lambda x: A @ x - b, np.zeros(len(hi)), jac, (None, hi), max_iter=150, **options)


def is_least(A, b, x, least):
    residuals, rounding = A.astype(np.longdouble) @ x - b, 10 * EPS * np.linalg.norm(A, axis=0) @ abs(x)
    return residuals @ residuals / 2 <= least * (1 + 1e-6) + rounding**2


def is_verified(A, b, hi, x):
    claim = {"x": x, "cost": ((A @ x - b) ** 2).sum() / 2, "status": "converged"}
    inputs = {"matrix": A, "equal": b, "bounds": (None, hi), "tol": 1e-8}
    return all(finding.holds for finding in check(inputs, claim))


@pytest.mark.parametrize("kind", KINDS)
def test_a_disguised_linear_fit_reaches_the_least_cost(kind):
    undecided = 0
    for seed, (form, method) in enumerate(product(FORMS, METHODS)):
        rng = np.random.default_rng([seed, KINDS.index(kind)])
        A, b, hi, least = disguised_line(kind, rng)
        fit = fit_line(A, b, hi, form, method=method, solver=rng.choice(["auto", "auto", *SOLVERS]))
        undecided += not fit.success
        assert not fit.success or (is_least(A, b, fit.x, least) and is_verified(A, b, hi, fit.x)), seed
    assert undecided <= 1


@pytest.mark.parametrize("kind", ["timestamps", "years"])
def test_a_fit_too_large_to_factor_follows_the_valley_by_products(kind, monkeypatch):
    monkeypatch.setattr(verdicts, "_SMALL_QR", 0)
    problems = [disguised_line(kind, np.random.default_rng(seed)) for seed in range(8)]
    fits = [fit_line(A, b, hi, "operator", solver="cg") for A, b, hi, _ in problems]
    for fit, (A, b, _, least) in zip(fits, problems, strict=True):
        assert not fit.success or is_least(A, b, fit.x, least)
    assert sum(not fit.success for fit in fits) <= 1


@pytest.mark.parametrize("form", FORMS)
def test_a_redundant_column_does_not_send_the_fit_along_the_null_space(form):
    rng = np.random.default_rng(0)
    Z, b, hi = rng.normal(size=(40, 3)), rng.normal(size=40), np.full(4, np.inf)
    A = np.column_stack((Z, Z @ [0.1, 0.7, 1 / 3]))
    fit = fit_line(A, b, hi, form)
    assert fit.success and is_verified(A, b, hi, fit.x)
    assert fit.cost == pytest.approx(np.linalg.lstsq(Z, b)[1][0] / 2, rel=1e-9)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("lowest_hi", [np.inf, 0.0])
def test_verify_refuses_a_flat_line_through_falling_data_at_timestamps(container, lowest_hi):
    t = np.linspace(-1, 1, 50)
    A, b, hi = np.column_stack((np.ones(50), EPOCH + t)), 5 - t + np.cos(9 * t), np.array([np.inf, lowest_hi])
    assert not is_verified(container(A), b, hi, np.array([b.mean(), 0]))
    assert is_verified(container(A), b, hi, fit_line(A, b, hi).x)


CURVES = {  # of a height, a place, a width and a level
    "peak": lambda p, t: p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
    "step": lambda p, t: p[0] * np.tanh((t - p[1]) / p[2]) + p[3],
    "wave": lambda p, t: p[0] * np.sin((t - p[1]) / p[2]) + p[3],
}


def fit_disguised_curve(rng, epoch, level, jac, **options):
    """A fit in disguise; its plain cost, less SciPy's; and how much of that rounding explains."""
    curve, truth = CURVES[rng.choice(list(CURVES))], np.array([2, 2, 0.7, 0.5])
    t = rng.uniform(0, 4, 40) + epoch
    y = curve(truth, t - epoch) + rng.choice([1e-3, 0.05]) * rng.normal(size=40) + level
    start, hi = truth * rng.uniform(0.85, 0.94, 4), np.array([rng.choice([1.9, np.inf]), *[np.inf] * 3])
    plain = {"fun": lambda p: curve(p, t - epoch) - (y - level), "loss": options["loss"], "f_scale": 0.2}
    least = least_squares(x0=start, jac="cs", bounds=(-np.inf, hi), **plain, **TIGHT).cost
    (unit, *units), offsets = 10 ** rng.uniform(-8, 8, 5), np.array([0, epoch, 0, level])

    def fun(x, t, y):
        return unit * (curve(x / units, t) - y)

    def exact(x, t, y):
        return np.column_stack([fun(x + 1e-40j * way, t, y).imag * 1e40 for way in np.eye(4)])

    x0, bounds = (start + offsets) * units, (None, hi * units)
    fit = ps.least_squares(fun, x0, jac or exact, bounds, data=(t, y), f_scale=0.2 * unit, **options)
    reached = least_squares(x0=fit.x / units - offsets, max_nfev=1, **plain).cost
    return fit, reached - least, 1e-8 * least + 40 * (100 * EPS * (epoch + level)) ** 2


@pytest.mark.parametrize(("epoch", "level"), [(0, 0), (2000, 0), (EPOCH, 0), (0, 1e9)])
def test_a_disguised_curve_fit_reaches_the_least_cost(epoch, level):
    undecided, losses = 0, ["linear", "soft_l1", "huber", "cauchy", "arctan"]
    for seed, (loss, jac) in enumerate(product(losses, [None, "2-point", "3-point", "cs"])):
        rng = np.random.default_rng(seed)
        fit, excess, rounding = fit_disguised_curve(
            rng, epoch, level, jac, loss=loss, method=rng.choice(METHODS)
        )
        undecided += not fit.success
        assert not fit.success or excess <= rounding, seed
    assert undecided <= 1


@pytest.mark.parametrize("seed", range(6))
def test_a_peak_is_found_from_a_start_that_is_far_too_wide(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 0.03, 100)
    truth = [1, rng.uniform(0.008, 0.022), rng.uniform(0.003, 0.008)] if seed else [1, 0.015, 0.0066]
    y = CURVES["peak"]([*truth, 0], t)
    fit = ps.least_squares(lambda p: CURVES["peak"]([*p, 0], t) - y, [1, 0, 1])
    assert fit.success and fit.iterations < 100
    np.testing.assert_allclose(abs(fit.x), truth, rtol=1e-7)
