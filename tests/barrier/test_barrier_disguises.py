"""Units, offsets, shuffles and nearly parallel columns change no answer, and a gap bounds the real error."""

from functools import partial

import numpy as np
import pytest
from barrier_disguises import DISGUISES, any_verdict_on_parallel_columns, uniform_fit
from barrier_programs import hold_few_rows
from scipy.optimize import Bounds

import parsolve as ps

SECONDS = np.linspace(0, 10, 101)
TIMESTAMPS = np.column_stack((1.7e9 + SECONDS, np.ones(101)))


def minimax(columns, y):
    """The cost, matrix and upper sides of the fit with the least largest error."""
    ones = np.ones((len(y), 1))
    return np.eye(columns.shape[1] + 1)[-1], np.block([[columns, -ones], [-columns, -ones]]), np.append(y, -y)


def fit_years(**options):
    s = np.linspace(0, 1, 500)
    c, A, b = minimax(np.vander(1990 + 30 * s, 4), np.sin(6 * s))
    return ps.minimize(c, ps.Linear(A, upper=b), bounds=(-1e12, 1e12), **options)


def nearest_on_disc(unit, **options):
    p = np.full(2, 3 * unit)
    return ps.minimize(
        lambda x: (x - p) @ (x - p), ps.Ball([0, 0], unit), jac=lambda x: 2 * (x - p), **options
    )


def has_linear_rows(case):
    """Few curved rows are held whole, and then go to the barrier."""
    return isinstance(case.solve.args[1], ps.Linear)


def solve_both(**options):
    return fit_years(**options), nearest_on_disc(1e-7, **options)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguise_changes_no_answer(disguise, monkeypatch):
    cases = [disguise(np.random.default_rng(seed)) for seed in range(4)]
    assert all(case.outcome(method="barrier") for case in cases)
    if "curved" not in disguise.__name__:  # on so few curved rows, auto is the barrier
        assert all(case.outcome() for case in cases)
    hold_few_rows(monkeypatch)
    assert all(case.outcome() for case in cases if "curved" not in disguise.__name__ or has_linear_rows(case))


@pytest.mark.parametrize("seed", [6, 12, 46, 58])
def test_a_vertex_decides_where_parallel_columns_leave_no_interior(seed):
    assert any_verdict_on_parallel_columns(np.random.default_rng(seed)).outcome()


def test_the_gap_bounds_the_error_at_a_limit_and_a_stall(monkeypatch):
    case = uniform_fit(np.random.default_rng(1))
    for options in ({"max_iter": 5}, {"max_iter": 15}, {"tol": 1e-18, "max_iter": 60}):
        assert not case.outcome(method="barrier", **options)
    hold_few_rows(monkeypatch)
    assert not case.outcome(max_iter=1)
    monkeypatch.undo()
    assert not case.outcome(tol=1e-18, max_iter=3)


@pytest.mark.parametrize("method", ["auto", "barrier"])
def test_a_line_through_timestamps(method):
    c, A, b = minimax(TIMESTAMPS, SECONDS / 5 - 1)
    result = ps.minimize(c, ps.Linear(A, upper=b), method=method)
    assert result.status == "converged" and abs(result.fun) <= result.gap < 1e-5


def test_years_and_small_units_on_every_backend(on_backend):
    years, disc = on_backend(solve_both)
    assert (years.status, years.fun) == ("converged", pytest.approx(0.10473, abs=1e-4))
    assert disc.status == "converged" and disc.x == pytest.approx(1e-7 * 0.5**0.5, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("method", ["auto", "2b"])
def test_a_disc_in_any_unit(unit, method):
    result = nearest_on_disc(unit, method=method)
    assert result.status == "converged" and result.x / unit == pytest.approx(0.5**0.5, rel=1e-6)


def test_a_solve_in_another_basis_resumes_with_the_same_bits(tmp_path):
    solve = partial(fit_years, method="barrier")
    assert solve(max_iter=5, checkpoint=tmp_path / "c.npz").status == "limit"
    np.testing.assert_array_equal(solve(checkpoint=tmp_path / "c.npz").x, solve().x)


@pytest.mark.parametrize("method", ["auto", "barrier"])
def test_a_rounding_error_does_not_hide_a_contradiction_of_equations(method):
    rows = ps.Linear([[1, -1], [0, 1], [1, 1]], [1, 0, 2], [1, 0, 2])
    assert ps.minimize([1, 1], rows, bounds=Bounds([1, 0], [1, np.inf]), method=method).status == "infeasible"


@pytest.mark.parametrize("offset", [1.7e9, 1.7e11])
def test_verify_refuses_multipliers_that_cancel_only_because_columns_are_parallel(cli, tmp_path, offset):
    """The level line has the error 1, and the ends' multipliers cancel but for the ninth digit or less."""
    c, A, b = minimax(np.column_stack((offset + SECONDS, np.ones(101))), SECONDS / 5 - 1)
    files = {name: tmp_path / f"{name}.npy" for name in "cAb"}
    for path, array in zip(files.values(), (c, A, b), strict=True):
        np.save(path, array)
    out, forged, y = tmp_path / "r.npz", tmp_path / "forged.npz", np.zeros(len(b))
    cli("minimize", files["A"], "--cost", files["c"], "--upper", files["b"], "--out", out)
    assert cli("verify", out)[0] == 0
    y[[0, -1]] = 0.5
    np.savez(forged, **dict(np.load(out)) | {"x": c, "fun": 1.0, "max_violation": 0.0, "multipliers": y})
    code, text, _ = cli("verify", forged)
    assert code == 1 and "can hide" in text
