"""The same answers on every backend; and checkpoints."""

import shutil
from functools import partial

import numpy as np
import pytest
from barrier_programs import balls, clarabel_least, infeasible, mixed, tall, unbounded
from support import SAMPLES

import parsolve as ps
from parsolve.problems.hall import p1


def linear_programs():
    rng = np.random.default_rng(7)
    uneven = tall(rng, 6000, 6).rescaled(columns=10.0 ** np.arange(6))
    return uneven, mixed(rng, 3000), infeasible(rng, 3000), unbounded(rng, 3000)


def quadratic_program():
    """It has enough linear rows for a working set."""
    c, centers, radii = balls(rng := np.random.default_rng(8))
    A = rng.standard_normal((5500, len(c)))
    return c, centers, radii, A, A @ centers.mean(axis=0) + rng.uniform(0.2, 5, len(A))


def squares(x, centers, radii):
    return ((x - centers) ** 2).sum(axis=1) - radii**2


def slopes(x, centers, radii):
    return 2 * (x - centers)


def solve_all(**options):
    c, centers, radii, A, b = quadratic_program()
    curved = ps.Convex(squares, slopes, hess=lambda x, v, *_: 2 * v.sum() * np.eye(5), data=(centers, radii))
    return (
        [lp.solve(sparse=k == 1, **options) for k, lp in enumerate(linear_programs())],
        ps.minimize(c, [curved, ps.Linear(A, upper=b)], **options),
        ps.minimize([1, 2], ps.Linear([[1, 1]], lower=1), bounds=(0, None), method="barrier", **options),
    )


@pytest.fixture(scope="module")
def answers():
    return [lp.highs() for lp in linear_programs()], clarabel_least(*quadratic_program())


def test_programs_agree_with_highs_and_clarabel(on_backend, answers):
    (linear, quadratic, one_row), (of_highs, of_clarabel) = on_backend(solve_all), answers
    for lp, result, (status, least) in zip(linear_programs(), linear, of_highs, strict=True):
        assert result.status == status
        assert least is None or result.fun == pytest.approx(least, rel=1e-7)
        lp.check(result)
    assert quadratic.status == "converged"
    assert quadratic.fun == pytest.approx(of_clarabel, rel=1e-7)
    np.testing.assert_allclose(one_row.x, [1, 0], atol=1e-9)


def own_rows(backend):
    from mpi4py import MPI

    lp, rank = mixed(np.random.default_rng(0)), MPI.COMM_WORLD.rank
    mine = [slice(0, 5), slice(0, 0), slice(5, None)][rank]
    rows = ps.Linear(*(ps.local_rows(part[mine]) for part in (lp.A, lp.lower, lp.upper)))
    spoilt = ps.Linear(ps.local_rows(np.full((2, 2), np.nan if rank == 2 else 1.0)), 0)
    with pytest.raises(ps.InputError, match="row 4"):
        ps.minimize([1, 1], spoilt, backend=backend)
    solve = partial(ps.minimize, lp.c, rows, bounds=(lp.lo, lp.hi), backend=backend)
    return solve(), solve(method="barrier"), solve_hall(backend=backend)


def test_each_rank_may_bring_its_own_rows(on_ranks):
    for *results, hall in on_ranks(3, own_rows):
        for result in results:
            assert result.status == "converged"
            mixed(np.random.default_rng(0)).check(result)
        np.testing.assert_allclose(hall.x, p1().x, atol=1e-7)


def solve_polygon(**options):
    """The top of a regular polygon about (5, 5), whose rows are free of random numbers."""
    angles = np.arange(24) * np.pi / 12
    A = np.column_stack((np.cos(angles), np.sin(angles))).round(6)
    return ps.minimize([0, -1], ps.Linear(A, upper=(A @ [5, 5] + 1).round(6)), **options)


def solve_hall(**options):
    p = p1()
    return ps.minimize(p.cost, p.constraints, p.starts[0], jac=p.jac, hess=p.hess, method="2b", **options)


def solve_tall(**options):
    return tall(np.random.default_rng(2), 60_000, 20).solve(**options)


@pytest.mark.parametrize("solve", [partial(solve_polygon, method="barrier"), solve_hall, solve_tall])
def test_a_resumed_solve_ends_with_the_same_bits(solve, tmp_path):
    whole = solve()
    for stop in sorted({1, whole.iterations // 2, whole.iterations - 1}):
        assert solve(max_iter=stop, checkpoint=tmp_path / "c.npz").status == "limit"
    for _ in range(2):  # the second call finds the finished state
        result = solve(checkpoint=tmp_path / "c.npz")
        assert (result.status, result.iterations, result.gap) == ("converged", whole.iterations, whole.gap)
        np.testing.assert_array_equal(result.x, whole.x)


@pytest.mark.parametrize("method", ["auto", "barrier"])
def test_a_checkpoint_resumes_on_another_layout_but_not_for_another_problem(tmp_path, method):
    lp, path = linear_programs()[0], tmp_path / "c.npz"
    assert lp.solve(max_iter=1, checkpoint=path, workers=1, method=method).status == "limit"
    for other in (lp.rescaled(cost=2), type(lp)(**vars(lp) | {"upper": lp.upper + 1})):
        with pytest.raises(ps.InputError, match="checkpoint"):
            other.solve(checkpoint=path, method=method)
    assert lp.solve(checkpoint=path, workers=3, method=method).fun == pytest.approx(lp.highs()[1], rel=1e-7)


@pytest.mark.parametrize(
    ("name", "solve", "least"), [("path", solve_polygon, -6), ("hall", solve_hall, 1.00625)]
)
def test_released_checkpoints_resume(name, solve, least, tmp_path):
    path, seen = shutil.copy(SAMPLES / "v1" / f"minimize-{name}.npz", tmp_path), []
    result = solve(checkpoint=path, callback=lambda progress: seen.append(progress.iteration))
    assert (result.status, result.fun, seen[0]) == ("converged", pytest.approx(least), 7)
