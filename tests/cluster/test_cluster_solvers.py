"""The real solvers on Dask: shards that are rebuilt in mid-solve, and what travels and is kept for that."""

import os
import signal
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.sparse as sp
from descent import A, B
from scipy.sparse.linalg import aslinearoperator

import parsolve as ps
from parsolve.backends import open_team
from parsolve.backends.dask import journal
from parsolve.backends.dask.cluster import start_client
from parsolve.backends.dask.lines import SocketLine

UPPER = A @ np.arange(6.0) + 1e-3
QUERIES = np.random.default_rng(7).normal(size=(4, 6)) * [[0.1], [0.5], [1], [3]]


def feasible(method, upper=UPPER):
    return lambda **options: ps.feasible_point(ps.Linear(A, None, upper), method=method, **options).x


def hull(method):
    def solve(backend, **options):
        with ps.Hull(A, backend=backend) as points:
            return points.contains(QUERIES, method=method, **options).distance_upper

    return solve


def residuals(x, a, b):
    return np.tanh(a @ x) - b


def in_blocks(kind):
    rows = ps.Linear(ps.row_blocks(lambda i: kind(A[30 * i : 30 * i + 30]), 3), None, UPPER)
    return lambda **options: ps.feasible_point(rows, method="ppsa", **options).x


N = 40_000
BAND = sp.diags_array([1.0, -2.0, 0.5], offsets=[0, 97, 194], shape=(N - 300, N), format="csr")
WAVE = BAND @ np.sin(0.37 * np.arange(N))


def band(method):
    rows = ps.Linear(BAND, WAVE - 0.01, WAVE + 0.01)
    return lambda **options: ps.feasible_point(rows, method=method, **options).x


SOLVES = {
    "matrix blocks": in_blocks(np.asarray),
    "operator blocks": in_blocks(aslinearoperator),
    "band": band("cav"),
    "ppsa": feasible("ppsa"),
    "feasible": feasible("auto"),
    "infeasible": feasible("auto", B - 3),
    "hull": hull("auto"),
    "hull spg": hull("spg"),
    "least squares": lambda **options: ps.least_squares(residuals, np.zeros(6), data=(A, B), **options).x,
    "minimize": lambda **options: ps.minimize(np.ones(6), ps.Linear(A, None, UPPER), **options).x,
    "mixture": lambda **options: ps.fit_mixture(3 * B, **options).weights,
}


@pytest.mark.parametrize("name", SOLVES)
def test_rebuilt_shards_give_the_same_bits(name, client):
    """Dropping the hosts is what the loss of every worker does, and keeps the layout."""
    with open_team(client) as team:
        dropped = []

        def drop(progress):
            if progress.iteration in (1, 4, 11):
                dropped.append(team.hosts.clear())

        unbroken = SOLVES[name](backend=team, max_iter=12)
        np.testing.assert_array_equal(SOLVES[name](backend=team, max_iter=12, callback=drop), unbroken)
        assert dropped


def test_every_solver_survives_a_killed_worker():
    """Each solve starts the next from its callback, so that one worker's death meets all in mid-solve."""

    def start(name, *later):
        def callback(progress):
            if progress.iteration == 1:
                start(*later) if later else os.kill(victim, signal.SIGKILL)

        found[name] = SOLVES[name](backend=client, max_iter=12, callback=callback)

    with ExitStack() as stack:
        client, found = start_client(2, stack), {}
        unbroken = {name: solve(backend=client, max_iter=12) for name, solve in SOLVES.items()}
        victim = min(client.run(os.getpid).items())[1]
        start(*SOLVES)
        assert len(client.nthreads()) == 1
    np.testing.assert_equal(found, unbroken)


def thin_wedge(**options):
    """First-order stages make no headway here, so the Newton stage runs."""
    rows = A @ np.linalg.qr(A[:6])[0] @ np.diag(np.logspace(0, -7, 6)) @ np.linalg.qr(A[6:12])[0]
    return ps.feasible_point(ps.Linear(rows, None, rows @ (1e6 * np.arange(6.0)) + 1e-3 * B**2), **options).x


def long_spg(backend, **options):
    with ps.Hull(A, backend=backend) as points:
        return points.contains(QUERIES, method="spg", tol=1e-7, **options).distance_upper


@pytest.mark.parametrize("solve", [thin_wedge, long_spg, SOLVES["mixture"]], ids=["newton", "spg", "mixture"])
def test_snapshots_bound_the_journal_and_rebuild_the_same_bits(solve, client, monkeypatch):
    lengths, record = [], journal.Journal.record

    def measured(kept, *entry):
        record(kept, *entry)
        if lengths and len(kept) <= lengths[-1]:
            snapshots.append(len(lengths))
        lengths.append(len(kept))

    def drop_after_snapshots(_):
        if len(snapshots) > len(dropped) and len(dropped) < 3:
            dropped.append(team.hosts.clear())

    snapshots, dropped = [], []
    with open_team(client) as team:
        unbroken = solve(backend=team)
        monkeypatch.setattr(journal, "SNAPSHOT_EVERY", 8)
        monkeypatch.setattr(journal.Journal, "record", measured)
        np.testing.assert_array_equal(solve(backend=team, callback=drop_after_snapshots), unbroken)
    assert len(dropped) == 3 and len(lengths) > 40 and max(lengths) < 25


@pytest.mark.parametrize("method", ["auto", "ppsa"])
def test_a_worker_gets_and_returns_only_the_columns_that_it_touches(method, client, monkeypatch):
    sent, received, marks = [], [], []
    send, receive = SocketLine.send, SocketLine.receive

    def counted(message, sizes):
        sizes.append(sum(map(len, message)))
        return message

    def mark(progress):
        marks.append([progress.passes, sum(sent), sum(received)])

    monkeypatch.setattr(SocketLine, "send", lambda line, what, check: send(line, counted(what, sent), check))
    monkeypatch.setattr(SocketLine, "receive", lambda line, check: counted(receive(line, check), received))
    x = band(method)(backend=client, max_iter=8, callback=mark)
    np.testing.assert_allclose(x, band(method)(workers=2, max_iter=8), rtol=0, atol=1e-10)
    passes, out, back = np.subtract(marks[-1], marks[0])
    # Each of the two workers touches half of the columns, and 194 more.
    assert 0.9 < out / (passes * 8 * N) < 1.05 and 0.9 < back / (passes * 8 * N) < 1.05
