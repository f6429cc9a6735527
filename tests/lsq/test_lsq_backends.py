"""One call, the same fit on every layout; and checkpoints."""

import shutil

import numpy as np
import pytest
import scipy.sparse as sp
from lsq_cases import METHODS, SOLVERS, START, TIGHT, T, Y, decay, decay_jacobian, linear, linear_jacobian
from scipy.optimize import least_squares, nnls
from support import SAMPLES

import parsolve as ps

BOUNDS = (0, [9, 1.2, 9])
BEST = least_squares(decay, [1, 1, 1], decay_jacobian, BOUNDS, args=(T, Y), **TIGHT).x
A = sp.random_array((40, 12), density=0.3, rng=0, format="csr")
KINDS = {
    "gram": {},
    "tsqr": {"solver": "tsqr", "method": "mdiis", "jac": "3-point"},
    "cg": {"solver": "cg", "jac": "cs"},
}


def fit_decay(**options):
    return ps.least_squares(decay, START, **{"bounds": BOUNDS, "data": (T, Y)} | options)


def many_fits(**options):
    decays = [
        fit_decay(method=m, solver=s, **options) for m, s in zip(METHODS, ["cg", *SOLVERS], strict=True)
    ]
    decays.append(fit_decay(jac=decay_jacobian, covariance=True, **options))
    sparse = ps.least_squares(linear, np.zeros(12), linear_jacobian, (0, None), data=(A, Y[:40]), **options)
    one_row = ps.least_squares(lambda x, y: np.log(x) - y, [10], data=[-5.0], **options)
    no_data = ps.least_squares(lambda x: x**2 - 4, [1], **options)
    with pytest.raises(ps.InputError, match="row 49"):
        ps.least_squares(lambda x, t: x / (4 - t), [1], data=T, **options)
    robust = fit_decay(loss="huber", f_scale=0.01, jac_sparsity=np.ones((50, 3)), **options)
    return decays, sparse, one_row, no_data, robust


def test_every_backend_finds_the_same_fits_and_refuses_the_same_start(on_backend):
    decays, sparse, one_row, no_data, robust = on_backend(many_fits)
    assert all(fit.success for fit in (*decays, sparse, one_row, no_data, robust))
    for fit in decays:
        np.testing.assert_allclose(fit.x, BEST, rtol=1e-7)
    np.testing.assert_allclose(decays[-1].covariance, fit_decay(covariance=True).covariance, rtol=1e-6)
    np.testing.assert_allclose(sparse.x, nnls(A.toarray(), Y[:40])[0], atol=1e-10)
    huber = least_squares(decay, [1, 1, 1], bounds=BOUNDS, args=(T, Y), loss="huber", f_scale=0.01, **TIGHT)
    np.testing.assert_allclose(robust.x, huber.x, rtol=1e-6)
    assert one_row.x == pytest.approx(np.exp(-5))
    assert no_data.x == pytest.approx(2) and no_data.fun == pytest.approx(0, abs=1e-7)


def own_rows(backend):
    from mpi4py import MPI

    mine = [slice(0, 2), slice(0, 0), slice(2, None)][MPI.COMM_WORLD.rank]
    data = (ps.local_rows(T[mine]), ps.local_rows(Y[mine]))
    return [fit_decay(data=data, backend=backend, **settings).x for settings in KINDS.values()]


def test_each_rank_may_bring_its_own_rows(on_ranks):
    first, *others = on_ranks(3, own_rows)
    np.testing.assert_allclose(first, [BEST] * len(KINDS), rtol=1e-7)
    np.testing.assert_array_equal(others, [first, first])


@pytest.mark.parametrize("settings", [*KINDS.values(), {"method": "diis"}, {"damping": "e9"}])
def test_a_resumed_run_has_the_bits_of_an_unbroken_one(settings, tmp_path):
    whole = fit_decay(**settings)
    for stop in range(whole.iterations + 1):
        fit = fit_decay(max_iter=stop, checkpoint=tmp_path / "state", **settings)
    assert (fit.status, fit.nfev, fit.njev) == ("converged", whole.nfev, whole.njev)
    np.testing.assert_array_equal(fit.x, whole.x)


def resume(folder, **options):
    found = []
    for kind, settings in KINDS.items():
        seen = []
        fit = fit_decay(checkpoint=folder / f"lsq-{kind}.npz", callback=seen.append, **settings, **options)
        found.append((seen[0].iteration, fit))
    return found


def test_released_checkpoints_finish_on_every_backend(on_backend, tmp_path):
    for kind in KINDS:
        shutil.copy(SAMPLES / "v1" / f"lsq-{kind}.npz", tmp_path)
    for first_iteration, fit in on_backend(resume, tmp_path):
        assert (first_iteration, fit.status) == (3, "converged")
        np.testing.assert_allclose(fit.x, BEST, rtol=1e-7)


@pytest.mark.parametrize("change", [{"data": (T, Y + 1)}, {"bounds": (0, 9)}, {"args": (2,)}])
def test_a_checkpoint_is_tied_to_its_problem(change, tmp_path):
    given = {"x0": START, "data": (T, Y), "args": (1,), "checkpoint": tmp_path / "state", "max_iter": 1}
    ps.least_squares(lambda x, t, y, c: decay(x, c * t, y), **given)
    with pytest.raises(ps.InputError, match="different"):
        ps.least_squares(lambda x, t, y, c: decay(x, c * t, y), **given | change)
