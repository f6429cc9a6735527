"""One call, the same answer on every layout; and checkpoints of every stage."""

import shutil
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from feasibility_checks import assert_evidence
from scipy.sparse.linalg import LinearOperator
from support import SAMPLES

import parsolve as ps
from parsolve.problems.random_systems import random_system
from parsolve.problems.tomography import phantom, ray_matrix

SYSTEM = random_system("barely feasible", 4)


def first_iterates(**options):
    A, lower, upper, bounds = SYSTEM
    centres = np.random.default_rng(0).normal(size=(7, A.shape[1]))
    found = {}
    for name, rows in {
        "dense": ps.Linear(A, lower, upper),
        "sparse": ps.Linear(sp.csr_array(A), lower, upper),
        "mixed": [
            ps.Linear(A, lower, upper),
            ps.Ball(centres, 9.0),
            ps.Quadratic(np.eye(A.shape[1]), upper=40),
        ],
    }.items():
        for method in ("pps", "ppsa", "auto"):
            seen = found[name, method] = []
            settings = {"bounds": bounds, "method": method, "max_iter": 20, "tol": 0}
            if (
                method == "auto" and name != "mixed"
            ):  # weights rule out the sweeps, which depend on the shards
                settings["weights"] = np.ones(len(A))
            ps.feasible_point(rows, callback=lambda p, seen=seen: seen.append(p.x), **settings, **options)
    return found


def test_the_first_twenty_iterates_agree(on_backend):
    expected = first_iterates(workers=1)
    for run, iterates in on_backend(first_iterates).items():
        assert len(iterates) == 20
        np.testing.assert_allclose(iterates, expected[run], rtol=0, atol=1e-10, err_msg=str(run))


def small_and_cyclic(**options):
    A = ray_matrix(8, 12)
    data = A @ phantom(8).ravel()
    rays, methods = ps.Linear(A, data - 0.1, data + 0.1), ("pcs", "pcsa", "sirt", "cav", "drop")
    return (
        ps.feasible_point(ps.Linear([[3.0, 4.0]], 25, 25), method="ppsa", **options).x,
        [np.abs(A @ ps.feasible_point(rays, method=m, tol=0.01, **options).x - data) for m in methods],
        ps.feasible_point(ps.Ball([[0, 0], [5, 0], [1, 1]], 2), **options).status,
    )


def test_fewer_rows_than_shards_strings_and_proofs(on_backend):
    point, misses, status = on_backend(small_and_cyclic)
    np.testing.assert_allclose(point, [3, 4])
    assert np.max(misses) <= 0.11 + 1e-12
    assert status == "infeasible"


def own_rows(backend):
    from mpi4py import MPI

    A, lower, upper, bounds = random_system("infeasible", 2)
    mine = [slice(0, 5), slice(0, 0), slice(5, None)][MPI.COMM_WORLD.rank]
    rows = ps.Linear(ps.local_rows(A[mine]), ps.local_rows(lower[mine]), upper)
    return ps.feasible_point(rows, bounds=bounds, backend=backend)


def test_each_rank_may_bring_its_own_rows(on_ranks):
    for result in on_ranks(3, own_rows):
        assert_evidence(*random_system("infeasible", 2), result, "infeasible")


def test_a_dask_array(client):
    import dask.array as da

    A, lower, upper, bounds = SYSTEM
    rows = ps.Linear(da.from_array(A, chunks=(7, 5)), da.from_array(lower, chunks=9), upper)
    assert_evidence(*SYSTEM, ps.feasible_point(rows, bounds=bounds, backend=client), "feasible")


def staged_problem():
    """Small, without random numbers, and ill-conditioned enough to reach the Newton stage."""
    n = 40
    wave = np.sin(4 * np.arange(n) / n).round(3)
    A = np.vstack((np.diff(np.eye(n), 2, axis=0), np.eye(n)))
    return A, np.r_[np.zeros(n - 2), wave - 0.1], np.r_[np.full(n - 2, np.inf), wave + 0.1], (-2, 2)


def solve_staged(**options):
    A, lower, upper, bounds = staged_problem()
    return ps.feasible_point(ps.Linear(A, lower, upper), bounds=bounds, **options)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "cav"}, {"method": "pcsa"}, {"superiorize": ps.TotalVariation((40,))}]
)
def test_a_resumed_run_has_the_bits_of_an_unbroken_one(settings, tmp_path):
    whole = solve_staged(max_iter=90, **settings)
    for stop in range(0, 91, 3):
        r = solve_staged(max_iter=stop, checkpoint=tmp_path / "state", **settings)
    assert (r.status, r.iterations) == (whole.status, whole.iterations)
    np.testing.assert_array_equal(r.x, whole.x)


def test_a_signal_cuts_a_long_proof_short_and_the_resumed_run_has_the_same_bits(tmp_path):
    A = ray_matrix(12, 20)
    data = np.random.default_rng(0).random(A.shape[0]) * (A.sum(axis=1) > 0)

    def solve(signal_at=None, **options):
        products = []

        def times(x):
            products.append(x)
            if len(products) == signal_at:
                signal.raise_signal(signal.SIGUSR1)
            return A @ x

        rows = ps.Linear(LinearOperator(A.shape, times, lambda y: y @ A, dtype=float), data, data)
        return ps.feasible_point(rows, **options), len(products)

    whole, total = solve(checkpoint=tmp_path / "whole")
    stopped, count = solve(total - 40, checkpoint=tmp_path / "state")
    assert (stopped.status, stopped.iterations) == ("interrupted", whole.iterations - 1)
    assert count <= total - 38
    resumed, _ = solve(checkpoint=tmp_path / "state")
    assert (resumed.status, resumed.iterations) == ("infeasible", whole.iterations)
    np.testing.assert_array_equal(resumed.certificate, whole.certificate)


def resume(path, **options):
    stages = []
    return solve_staged(checkpoint=path, callback=lambda p: stages.append(p.stage), **options), stages[0]


@pytest.mark.parametrize("stage", ["quasi-Newton", "Newton"])
def test_released_checkpoints_finish_on_every_backend(stage, on_backend, tmp_path):
    path = shutil.copy(SAMPLES / "v1" / f"feasible-{stage.lower()}.npz", tmp_path)
    result, first_stage = on_backend(resume, path)
    assert first_stage == stage
    assert_evidence(*staged_problem(), result, "infeasible")


@pytest.mark.parametrize(
    ("name", "settings", "total"),
    [
        ("cav", {"method": "cav"}, 14.1176147993),
        ("superiorized", {"superiorize": ps.TotalVariation((40,))}, 14.6532394159),
    ],
)
def test_released_checkpoints_of_projections_go_on_as_the_release_did(name, settings, total, tmp_path):
    path = shutil.copy(SAMPLES / "v1" / f"feasible-{name}.npz", tmp_path)
    assert solve_staged(checkpoint=path, max_iter=12, **settings).x.sum() == pytest.approx(total, rel=1e-9)


def test_a_checkpoint_is_tied_to_sides_and_functions(tmp_path):
    def attempt(upper=1.0, power=2):
        rows = [ps.Linear([[1, 2]], 0, upper), ps.Convex(lambda x: x[0] ** power - 1, lambda x: [1, 0])]
        return ps.feasible_point(rows, [3, 3], checkpoint=tmp_path / "state", max_iter=1)

    attempt()
    for change, what in (({"upper": 2.0}, "sides"), ({"power": 4}, "functions")):
        with pytest.raises(ps.InputError, match=f"different {what}"):
            attempt(**change)
