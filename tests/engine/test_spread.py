"""Spread vectors give the iterates of whole ones, and checkpoints move between the two."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import parsolve as ps
from parsolve.backends import spread
from parsolve.backends.columns import Columns
from parsolve.engine import Run

METHODS = ("auto", "pps", "ppsa", "sirt", "cav", "drop", "pcsa")


@contextmanager
def spreading(wanted):
    usual, spread.SPREAD_FROM = spread.SPREAD_FROM, 1 if wanted else 10**9
    try:
        yield
    finally:
        spread.SPREAD_FROM = usual


def banded(n):
    """Equations in awkward units, whose rows touch few columns, and none of the 30 in the middle."""
    rng, m = np.random.default_rng(n), 2 * n + 5
    columns = (np.arange(m)[:, None] * n // m + rng.integers(7, size=(m, 4))) % n
    columns += 30 * (columns >= n // 2) * (n > 2)
    A = sp.coo_array((rng.normal(size=4 * m), (np.arange(4 * m) // 4, columns.ravel()))).tocsr()
    units = 10 ** rng.uniform(-2, 2, A.shape[1])
    b = A @ rng.random(A.shape[1])
    return ps.Linear(sp.csr_array(A * units), b, b), (0, 1 / units)


def iterates(n, method, weighted=False, **options):
    (rows, bounds), seen = banded(n), []
    weights = np.ones(len(rows.lower)) if weighted else None
    settings = {"bounds": bounds, "method": method, "tol": 0, "weights": weights, "max_iter": 20} | options
    r = ps.feasible_point(rows, callback=lambda p: seen.append(p.x), **settings)
    return np.array([*seen, r.x]) / bounds[1]


def both_ways(**backend):
    runs = [(n, method) for n in (2, 200) for method in METHODS] + [(200, "auto", True)]
    found = {}
    for run in runs:
        for wanted in (False, True):
            with spreading(wanted):
                found.setdefault(run, []).append(iterates(*run, **backend, max_iter=20 if run[0] > 2 else 2))
    return found


def assert_equal_pairs(found):
    for run, (whole, spread_out) in found.items():
        assert len(whole) == 21 or run[0] == 2
        np.testing.assert_allclose(spread_out, whole, rtol=0, atol=1e-10, err_msg=str(run))


def test_the_first_twenty_iterates_agree_on_more_ranks_than_unknowns_too(on_ranks):
    for found in on_ranks(3, both_ways):
        assert_equal_pairs(found)


def test_the_first_twenty_iterates_agree_on_threads():
    assert_equal_pairs(both_ways(workers=3))


def resumed_in_turn(folder, **backend):
    found = {}
    for run in [("auto", False), ("auto", True), ("sirt", False)]:
        solve, path = partial(iterates, 200, *run, **backend), folder / f"{run}"
        for stop, wanted in ((4, True), (8, False), (12, True), (20, True)):
            with spreading(wanted):
                last = solve(max_iter=stop, checkpoint=path)
        found[run] = solve()[-1], last[-1]
    return found


def test_a_checkpoint_moves_between_spread_and_whole_vectors(on_ranks, tmp_path):
    for unbroken, resumed in on_ranks(3, resumed_in_turn, tmp_path)[1].values():
        np.testing.assert_allclose(resumed, unbroken, rtol=0, atol=1e-10)
    assert len(iterates(200, "sirt", max_iter=23, checkpoint=tmp_path / str(("sirt", False)))) == 4


def later_stages(**backend):
    rows, bounds = banded(60)
    conflict = ps.Linear(rows.A[:2].sum(axis=0)[None], lower=rows.upper[:2].sum() + 1)
    A, b = rows.A[:, :30], np.cos(np.arange(rows.A.shape[0]))
    with spreading(True):
        verdicts = [ps.feasible_point(r, bounds=bounds, **backend) for r in (rows, [rows, conflict])]
        fit = ps.least_squares(
            lambda x, A, b: A @ x - b,
            np.zeros(30),
            jac=lambda x, A, b: A,
            data=(A, b),
            bounds=(-0.1, 0.1),
            solver="cg",
            **backend,
        )
    return verdicts, fit, lsq_linear(A.toarray(), b, (-0.1, 0.1), method="bvls", tol=1e-14).cost


def test_proofs_and_least_squares_take_spread_vectors(on_ranks):
    (feasible, infeasible), fit, least_cost = on_ranks(3, later_stages)[2]
    rows, _ = banded(60)
    assert (feasible.status, infeasible.status, fit.status) == ("feasible", "infeasible", "converged")
    assert np.abs(rows.A @ feasible.x - rows.upper).max() <= 1e-6
    assert fit.cost == pytest.approx(least_cost, rel=1e-9)


def mark(block, mask):
    mask[block.indices] = True


def traffic(backend):
    with spreading(True), Run(backend=backend) as run:
        A = sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(899, 900), format="csr")
        return run.team.space(
            run.shard(lambda _, block: block, run.team.rows(A, "A")), 900, mark
        ).sent_in_a_pass


def test_neighbours_exchange_their_borders_alone(on_ranks):
    assert all(8 <= sent <= 16 for sent in on_ranks(3, traffic))


@pytest.mark.parametrize("share", [0, 0.003, 0.05, 1])
def test_columns_pack_and_add_what_is_marked(share):
    rng = np.random.default_rng(0)
    mask, vector, total = rng.random(3000) < share, 1 + rng.random(3000), np.zeros(3000)
    columns = Columns.marked(mask)
    columns.add(columns.take(vector), total)
    assert np.array_equal(total[mask], vector[mask]) and np.count_nonzero(total) == columns.size
    assert columns.size <= 3 * mask.sum()
