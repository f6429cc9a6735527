"""Rows that may fail, checked by counting."""

import numpy as np
import pytest
import scipy.sparse as sp
from feasibility_checks import assert_farkas
from scipy.sparse.linalg import aslinearoperator
from support import reference

import parsolve as ps


def outliers(count, spoilt):
    rng = np.random.default_rng(count)
    A = rng.normal(size=(count, 3))
    return A, A @ [1, 2, 3] + rng.uniform(-0.05, 0.05, count) + 30 * (np.arange(count) % spoilt == 0)


def fit(may_fail, store=np.asarray, **options):
    A, b = outliers(300, 10)
    return ps.feasible_point(ps.Linear(store(A), b - 0.1, b + 0.1, may_fail=may_fail, name="data"), **options)


def test_a_fit_leaves_out_its_outliers(on_backend):
    (A, b), r = outliers(300, 10), on_backend(fit, 0.1)
    assert r.status == "feasible" and r.max_violation <= 1e-6
    assert np.flatnonzero(np.abs(A @ r.x - b) > 0.1 + 1e-6).tolist() == list(range(0, 300, 10))


@pytest.mark.parametrize("options", [{"store": aslinearoperator}, {"store": sp.csr_array, "method": "ppsa"}])
def test_operators_and_the_parallel_methods_take_it(options):
    assert fit(0.1, **options).status == "feasible"


def test_too_small_an_allowance_proves_nothing():
    (A, b), r = outliers(300, 10), fit(0.099)
    assert (r.status, r.certificate) == ("stalled", None) and "not convex" in r.message
    assert r.max_violation == pytest.approx(np.sort(np.abs(A @ r.x - b) - 0.1)[-30])


EXCESSES = np.random.default_rng(0).lognormal(0, 30, 4000)
CASES = [(EXCESSES, 0.29), (EXCESSES, 0.001), (np.ones(4000), 0.5), (np.arange(4000.0) % 3, 0.7)]
CASES += [(1 + np.arange(4000) * 1e-15, 0.6), (np.arange(100.0), 0.29)]


def first_counted(**options):
    blocks = [ps.Linear(np.ones((len(e), 1)), lower=e, may_fail=share) for e, share in CASES]
    return ps.feasible_point(blocks, max_iter=0, **options).block_violations


def test_the_shards_agree_on_the_greatest_excess_that_counts(on_backend):
    expected = [np.sort(e)[::-1][round(share * len(e))] for e, share in CASES]
    assert on_backend(first_counted).tolist() == expected


def test_a_proof_rests_on_the_other_blocks_alone():
    A = np.array([[1.0, 1], [1, 0], [0, 1], [1, 0], [0, 1], [0, 0]])
    lower, upper = np.array([3, -np.inf, -np.inf, 7, 7, 1]), np.array([np.inf, 1, 1, 8, 8, 2])
    blocks = [ps.Linear(A[:3], lower[:3], upper[:3]), ps.Linear(A[3:], lower[3:], upper[3:], may_fail=0.4)]
    r = ps.feasible_point(blocks)
    assert r.status == "infeasible" and not r.certificate[3:].any()
    assert_farkas(A, lower, upper, (-np.inf, np.inf), r.certificate)
    assert ps.feasible_point(blocks[1]).status == "feasible"  # the zero row is the one that fails


def test_the_goals_of_a_photon_plan_are_met():
    target, core, body = (sp.load_npz(reference(f"dose/photon-{n}.npz")) for n in ("target", "core", "body"))
    blocks = [
        ps.Linear(target, lower=50, may_fail=0.05),
        ps.Linear(target, upper=55, may_fail=0.1),
        ps.Linear(core, upper=25, may_fail=0.1),
        ps.Linear(body, upper=55),
    ]
    r = ps.feasible_point(blocks, bounds=(0, None))
    assert r.status == "feasible" and r.x.min() >= 0 and (body @ r.x).max() <= 55 + 1e-6
    assert (target @ r.x < 50 - 1e-6).mean() <= 0.05 and (target @ r.x > 55 + 1e-6).mean() <= 0.1
    assert (core @ r.x > 25 + 1e-6).mean() <= 0.1


def test_a_checkpoint_is_tied_to_the_allowance(tmp_path):
    whole = fit(0.1)
    fit(0.1, max_iter=3, checkpoint=tmp_path / "state")
    with pytest.raises(ps.InputError, match="different may_fail"):
        fit(0.2, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(fit(0.1, checkpoint=tmp_path / "state").x, whole.x)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: fit(1), "data.may_fail is a share"),
        (lambda: fit(-0.1), "may_fail"),
        (lambda: fit(0.1, method="pcs"), "with may_fail"),
        (lambda: ps.minimize([1], ps.Linear([[1], [2]], 0, may_fail=0.5)), "only feasible_point"),
        (lambda: ps.feasible_point(ps.Linear([[1]], 0, equal=1)), "either equal"),
        (lambda: ps.feasible_point(ps.Linear([[1]], 0, name=["a"])), "must be text"),
    ],
)
def test_bad_input(call, text):
    with pytest.raises(ps.InputError, match=text):
        call()
