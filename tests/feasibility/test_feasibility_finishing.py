"""The finishing stage, short certificates, conflicts by name, and noisy data."""

import signal
import threading
from time import perf_counter

import numpy as np
import pytest
import scipy.sparse as sp
from feasibility_checks import assert_evidence, highs_status
from support import reference

import parsolve as ps
from parsolve.feasibility import finishing, gram, working_set
from parsolve.feasibility.elastic import Answer, Elastic
from parsolve.problems.random_systems import KINDS, random_system
from parsolve.problems.tomography import phantom, ray_matrix

FREE = (-np.inf, np.inf)


def solve(A, lower, upper, bounds, **options):
    stages = set()
    rows = ps.Linear(A, lower, upper)
    return ps.feasible_point(rows, bounds=bounds, callback=lambda p: stages.add(p.stage), **options), stages


@pytest.fixture
def finishing_first(monkeypatch):
    """Small systems go to the finishing stage at once, and in several rounds."""
    monkeypatch.setattr(gram, "MOST_UNKNOWNS", 0)
    for name, value in {"_ENTRY_COST": 0, "_OVERHEAD": 0, "_FEWEST_ROWS": 1, "_ROWS_PER_UNKNOWN": 1}.items():
        monkeypatch.setattr(finishing, name, value)


@pytest.mark.parametrize("kind", KINDS)
def test_a_growing_working_set_decides_random_systems_in_any_units(kind, finishing_first):
    for seed in range(4):
        system = random_system(kind, seed, decades=8 * (seed % 2))
        result, stages = solve(*system)
        assert_evidence(*system, result, "infeasible" if kind.endswith("infeasible") else "feasible")
        assert "refinement" not in stages


def smooth_curve(budget, n=5200):
    """Too many unknowns for the Newton stage, too ill-conditioned for the others, and one long row."""
    curve = 1e3 * (1 + np.sin(np.arange(n) / 500))
    bends = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    A, b = sp.vstack((bends, np.ones((1, n))), format="csr"), bends @ curve
    return A, np.append(b - 1e-4, -np.inf), np.append(b + 1e-4, budget), (0, np.inf)


def solve_curves(**options):
    A, lower, upper, bounds = smooth_curve(1e12)
    rising = np.where(np.arange(len(lower)) < 300, 1e-3, lower - 1), np.maximum(upper, 2e-3)
    bent = np.where(np.arange(len(lower)) < 300, lower, lower - 1), upper
    systems = (A, *bent, bounds), (A, *rising, (0, 5))
    return [(system, *solve(*system, **options)) for system in systems]


def test_a_wide_system_with_a_long_row_on_every_backend(on_backend):
    for (system, result, stages), status in zip(
        on_backend(solve_curves), ("feasible", "infeasible"), strict=True
    ):
        assert_evidence(*system, result, status)
        assert "finishing" in stages


@pytest.mark.parametrize("name", ["bnl2", "greenbea"])
def test_a_cost_cut_on_a_real_model_is_proved(name):
    lp, least = (
        ps.read_lp(reference(f"lp/{name}.mps.bz2")),
        {"bnl2": 1811.2365, "greenbea": -72555248.0}[name],
    )
    rows = lp.constraints
    A = sp.vstack((rows.A, lp.cost[None]), format="csr")
    system = A, np.append(rows.lower, -np.inf), np.append(rows.upper, least - abs(least) / 100), lp.bounds
    assert_evidence(*system, solve(*system)[0], "infeasible")


def test_a_false_proposal_gives_no_verdict(monkeypatch, finishing_first):
    def lie(elastic):
        return Answer(elastic.x, -np.ones(len(elastic.held.lower)), is_met=True)

    monkeypatch.setattr(finishing, "_APPROACHES", (lie,))
    result, stages = solve(*smooth_curve(1e12, n=200), max_iter=300)
    assert "finishing" in stages and (result.status, result.certificate) == ("limit", None)


@pytest.mark.parametrize("limit", ["MOST_ENTRIES", "_MOST_BYTES"])
def test_the_first_order_stage_goes_on_if_there_is_no_room(limit, monkeypatch, finishing_first):
    monkeypatch.setattr(finishing if limit == "MOST_ENTRIES" else working_set, limit, -1e12)
    monkeypatch.setattr(finishing, "_APPROACHES", (wait_for_stop,))
    result, _ = solve(*smooth_curve(1e12, n=200), max_iter=300)
    assert (result.status, result.iterations) == ("limit", 300)


def wait_for_stop(elastic):
    deadline = perf_counter() + 60
    while not elastic.should_stop() and perf_counter() < deadline:
        threading.Event().wait(0.01)
    assert elastic.should_stop()
    return Answer()


def test_a_signal_abandons_a_round_and_the_resumed_run_has_the_same_bits(
    monkeypatch, tmp_path, finishing_first
):
    def interrupted(elastic):
        signal.raise_signal(signal.SIGUSR1)
        return wait_for_stop(elastic)

    system = smooth_curve(1e12, n=200)
    whole, _ = solve(*system)
    with monkeypatch.context() as patch:
        patch.setattr(finishing, "_APPROACHES", (interrupted, Elastic.polished))
        stopped, _ = solve(*system, checkpoint=tmp_path / "state")
    assert (stopped.status, stopped.resumable) == ("interrupted", True)
    resumed, stages = solve(*system, checkpoint=tmp_path / "state")
    assert (stages, resumed.iterations) == ({"finishing"}, whole.iterations)
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_a_checkpoint_of_a_newton_stage_that_is_out_of_reach_goes_on(monkeypatch, tmp_path):
    """The first release had a sparse Gram matrix for many unknowns."""
    system, path = smooth_curve(1e12, n=200), tmp_path / "state"
    rows = ps.Linear(*system[:3])
    ps.feasible_point(rows, bounds=system[3], checkpoint=path, callback=lambda p: p.stage == "Newton")
    monkeypatch.setattr(gram, "MOST_UNKNOWNS", 0)
    result, stages = solve(*system, checkpoint=path)
    assert_evidence(*system, result, "feasible")
    assert stages == {"finishing"}


@pytest.mark.parametrize("seed", range(3))
def test_no_row_of_a_short_certificate_can_be_spared(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3000, 4)) * 10.0 ** rng.integers(-3, 4, 4)
    b = A @ rng.normal(size=4) + rng.normal(size=3000)
    result, _ = solve(A, b - 0.5, b + 0.5, FREE)
    assert_evidence(A, b - 0.5, b + 0.5, FREE, result, "infeasible")
    rows = np.flatnonzero(result.certificate)
    assert len(rows) == 5
    for rest in (np.delete(rows, i) for i in range(5)):
        assert highs_status(A[rest], b[rest] - 0.5, b[rest] + 0.5, FREE) == "feasible"


def named_conflict(**options):
    blocks = [
        ps.Linear([[0, 0, 1]], equal=4, name="aside"),
        ps.Linear([[0, 0, 1], [1, 1, 0]], lower=[0, 10], name="demand"),
        ps.Linear(np.eye(3), upper=[3, 5, 9]),
    ]
    return ps.feasible_point(blocks, **options)


def test_a_conflict_names_its_blocks_and_rows(on_backend):
    r = on_backend(named_conflict)
    demand, supply = r.conflict
    assert (demand.name, demand.rows.tolist()) == ("demand", [1])
    assert (supply.name, sorted(supply.rows)) == ("constraints[2]", [0, 1])
    assert (demand.least_easing, supply.least_easing) == pytest.approx((2, 1))
    assert (demand.missed_by, supply.missed_by) == pytest.approx(
        (10 - r.x[:2].sum(), (r.x[:2] - [3, 5]).max())
    )
    assert supply.violations == pytest.approx((r.x - [3, 5, 9])[supply.rows].clip(0))
    assert "In conflict: demand" in r.message and "aside" not in r.message
    assert "demand (1 row): 33% of the conflict" in repr(r)


def test_the_rows_of_one_block_are_grouped_by_their_names():
    names = [f"plant_{i}" for i in range(9)] + ["total"]
    A = np.vstack((np.eye(9), np.ones(9)))
    r = ps.feasible_point(ps.Linear(A, [-np.inf] * 9 + [10], [1] * 9 + [np.inf], names=names))
    assert "plant (9 rows), upper side: 90%" in repr(r) and "total, lower side: 10%" in repr(r)


def noisy_scan(size):
    A = ray_matrix(size, 2 * size)
    noise = 0.1 * np.random.default_rng(0).normal(size=A.shape[0]) * (A.sum(axis=1) > 0)
    return A, A @ phantom(size).ravel() + noise, np.linalg.norm(noise)


def test_a_discrepancy_out_of_reach_ends_when_the_residual_levels_off():
    A, data, noise = noisy_scan(64)
    r = ps.feasible_point(ps.Linear(A, equal=data), bounds=(0, None), discrepancy=noise / 2)
    norm = np.linalg.norm(A @ r.x - data)
    assert r.status == "stalled" and r.passes < 150 and norm < noise
    assert f"levelled off at {norm:.4g}" in r.message
    r = ps.feasible_point(ps.Linear(A, equal=data), bounds=(0, None), discrepancy=1.01 * norm)
    assert r.status == "converged"


@pytest.mark.parametrize("options", [{}, {"max_iter": 5}])
def test_inconsistent_data_without_a_discrepancy_are_told_of_it(options):
    A, data, _ = noisy_scan(8)
    assert "give a discrepancy" in ps.feasible_point(ps.Linear(A, equal=data), **options).message
