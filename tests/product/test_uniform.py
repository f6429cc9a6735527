"""The five families take the same options, give the same fields, and guard their checkpoints alike."""

import numpy as np
import pytest

import parsolve as ps

A = np.random.default_rng(0).normal(size=(60, 4))


def feasible(number, **options):
    return ps.feasible_point(ps.Linear(A, -2, number), np.full(4, 9.0), **options)


def hull(number, **options):
    return ps.Hull(A).project(np.full(4, number), **options)


def lsq(number, **options):
    return ps.least_squares(lambda x, a, y: np.tanh(a @ x) - y, np.ones(4), data=A, args=(number,), **options)


def minimize(number, **options):
    """The lower side is the nearer one at the start, and has no part in the answer."""
    return ps.minimize([-1.0], ps.Linear([[1.0]], -1, number), **options)


def mixture(number, **options):
    return ps.fit_mixture(9 * A[:, 0], scale=number, **options)


each_solver = pytest.mark.parametrize("solve", [feasible, hull, lsq, minimize, mixture])


@each_solver
def test_common_options_and_fields(solve):
    seen = []
    defaults = dict.fromkeys(("tol", "max_iter", "time_limit", "checkpoint", "checkpoint_every"))
    result = solve(3.0, method="auto", callback=seen.append, progress=False, **defaults)
    assert result.status in ("feasible", "outside", "converged") and result.message and not result.resumable
    assert [progress.iteration for progress in seen] == [*range(1, result.iterations + 1)]
    assert result.passes >= seen[-1].passes and result.seconds >= seen[-1].seconds
    assert solve(3.0, max_iter=0).status == solve(3.0, time_limit=0).status == "limit"
    for name, value in {"tol": -1, "method": "best", "max_iter": 1.5, "time_limit": "soon"}.items():
        with pytest.raises(ps.InputError, match=name):
            solve(3.0, **{name: value})


@each_solver
def test_a_finished_checkpoint_is_no_answer_to_a_problem_with_another_number(solve, tmp_path):
    first = solve(3.0, checkpoint=tmp_path / "c")
    assert solve(3.0, checkpoint=tmp_path / "c").status == first.status
    with pytest.raises(ps.InputError, match="from another solve"):
        solve(2.5, checkpoint=tmp_path / "c")


def test_a_checkpoint_gives_no_verdict_for_a_function_that_changed_out_of_its_sight(tmp_path):
    def solve(edge):
        g, jac = lambda x: np.maximum(5 - x, x - edge), lambda x: np.where(5 - x > x - edge, -1.0, 1.0)
        return ps.feasible_point(ps.Convex(g, jac), [0.0], checkpoint=tmp_path / "c")

    assert solve(9).status == "feasible"
    assert (result := solve(4)).status == "stalled" and result.max_violation >= 0.5
