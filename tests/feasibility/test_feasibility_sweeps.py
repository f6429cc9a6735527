"""The sweeps of `auto`, and the compiled rows beneath every method."""

import numpy as np
import pytest
import scipy.sparse as sp
from feasibility_checks import assert_evidence

import parsolve as ps
from parsolve.data import standard
from parsolve.feasibility import compiled
from parsolve.feasibility.compiled import CompiledRows
from parsolve.feasibility.numbering import find_stride
from parsolve.problems.tomography import phantom, ray_matrix


def scan(side, angles):
    A = ray_matrix(side, angles)
    data = A @ phantom(side).ravel()
    return A, data - 0.02, data + 0.02


def one_sided(m=6000, n=300):
    rng = np.random.default_rng(0)
    A = sp.random_array((m, n), density=25 / n, format="csr", rng=rng, data_sampler=rng.standard_normal)
    inside = rng.normal(size=n)
    return (A, np.full(m, -np.inf), A @ inside + 0.1 * rng.random(m)), inside


@pytest.mark.parametrize("workers", [1, 3])
def test_no_sweep_moves_away_from_a_feasible_point(workers):
    (system, inside), seen = one_sided(), []
    r = ps.feasible_point(ps.Linear(*system), workers=workers, callback=seen.append)
    assert_evidence(*system, (-np.inf, np.inf), r, "feasible")
    assert {progress.stage for progress in seen} == {"sweeps"}
    assert (np.diff([np.linalg.norm(progress.x - inside) for progress in seen]) < 0).all()


@pytest.mark.parametrize("tol", [1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4])
def test_the_last_progress_report_does_not_claim_an_exact_point(tol):
    """It is measured, or is the last sweep's estimate."""
    (A, lower, upper), seen = scan(40, 60), []
    r = ps.feasible_point(ps.Linear(A, lower, upper), tol=tol, workers=1, callback=seen.append)
    violation = np.maximum(lower - A @ r.x, A @ r.x - upper).max()
    assert violation > 0 and seen[-1].max_violation == pytest.approx(violation, rel=0.5)


@pytest.mark.parametrize(("bounds", "share"), [((-np.inf, np.inf), 0.75), ((0, 1), 1)])
def test_sweeps_need_fewer_passes_than_quasi_newton_steps(bounds, share):
    A, lower, upper = system = scan(40, 60)
    swept, parallel = (
        ps.feasible_point(ps.Linear(*system), bounds=bounds, workers=1, weights=weights)
        for weights in (None, np.ones(A.shape[0]))
    )
    assert_evidence(*system, bounds, swept, "feasible")
    assert swept.passes < share * parallel.passes


def test_an_infeasible_system_is_handed_over_soon():
    (A, lower, upper), _ = one_sided(600, 30)
    system, stages = (A, lower, upper - 0.2), []
    r = ps.feasible_point(ps.Linear(*system), callback=lambda progress: stages.append(progress.stage))
    assert_evidence(*system, (-np.inf, np.inf), r, "infeasible")
    assert 0 < stages.count("sweeps") <= 20


def test_a_feasible_start_is_returned_as_it_is():
    system, inside = one_sided()
    r = ps.feasible_point(ps.Linear(*system), inside, max_iter=0)
    assert r.status == "feasible" and np.array_equal(r.x, inside)


def test_screening_changes_no_bit_of_the_sweeps(monkeypatch):
    rows = ps.Linear(*one_sided()[0])
    screened = ps.feasible_point(rows, tol=1e-12, workers=1)
    monkeypatch.setattr(compiled, "_SCREENED_ROW_BYTES", np.inf)
    np.testing.assert_array_equal(ps.feasible_point(rows, tol=1e-12, workers=1).x, screened.x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_grid_is_found_and_its_numbering_changes_no_pass(dtype):
    A, lower, upper = scan(70, 24)
    A, rng = standard(A.astype(dtype), "A"), np.random.default_rng(0)
    assert abs(find_stride(A.indptr, A.indices, 70 * 70) - 70) <= 2
    x, metric, norms = rng.random(70 * 70), 1 + rng.random(70 * 70), np.empty(len(lower))
    renumbered, plain = CompiledRows(A, lower, upper), CompiledRows(A, lower, upper)
    plain._grid = None
    ends = [x.copy(), x.copy()]
    for rows, y in zip((renumbered, plain), ends, strict=True):
        rows.squared_norms(metric, norms)
        rows.sweep(np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0), y, 1.0)
    np.testing.assert_allclose(*ends, atol=1e-12)
    beta, _, _ = renumbered.proximity(np.ones(len(lower)), x, v := np.zeros(len(x)))
    excess = A @ x - np.clip(A @ x, lower, upper)
    assert renumbered._grid is not None and beta == pytest.approx(excess @ excess)
    np.testing.assert_allclose(v, A.T @ excess)


def test_random_columns_are_no_grid():
    A = sp.random_array((2000, 5000), density=0.01, format="csr", rng=np.random.default_rng(0))
    assert find_stride(A.indptr, A.indices, 5000) is None


def test_unsorted_rows_are_not_copied_unless_a_column_repeats():
    A = sp.csr_array(np.arange(1.0, 7).reshape(2, 3))[:, [2, 0, 1]]
    assert np.shares_memory(standard(A, "A", any_order=True).data, A.data)
    A.indices[0] = A.indices[2]
    assert standard(A, "A", any_order=True).nnz == 5
