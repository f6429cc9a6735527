"""Dask clusters that adapt, limit memory, run other people's tasks or stand behind a firewall."""

import time
import tracemalloc
import uuid
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
from descent import A, B, assert_right, solve, until
from distributed import Client, Event, LocalCluster, Security, get_client

import parsolve as ps
from parsolve.backends.dask.cluster import NO_DASHBOARD


@contextmanager
def own_cluster(**options):
    """A client of Dask's own `LocalCluster`, whose nannies are kept from changing our environment."""
    options = {"host": "127.0.0.1", "scheduler_kwargs": NO_DASHBOARD, "silence_logs": 50, **options}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": {}}),
        LocalCluster(dashboard_address=None, worker_dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def long_task(client, worker):
    def task(name):
        Event(f"{name} runs").set()
        Event(f"{name} may end").wait(120)

    future = client.submit(task, name := uuid.uuid4().hex, workers=[worker])
    assert Event(f"{name} runs", client).wait(60)
    try:
        yield future
    finally:
        Event(f"{name} may end", client).set()
        future.result(60)


def test_an_adaptive_cluster_grows_from_zero_and_a_memory_limit_is_named(monkeypatch):
    with own_cluster(n_workers=0, threads_per_worker=1, memory_limit="600MB") as client:
        adaptive = client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert_right(solve(steps=5, backend=client), steps=5)
        workers = client.nthreads()
        with pytest.raises(ps.BackendError, match="short of memory: a shard needs 606 MB"):
            solve(np.zeros((750_000, 100)), np.zeros(750_000), backend=client)
        assert client.nthreads() == workers

        # The size of a block is not known beforehand, so the nanny kills the worker. None takes its place.
        adaptive.stop()
        (nanny,) = client.cluster.workers.values()
        monkeypatch.setattr(nanny, "instantiate", nanny.close)
        monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "2")
        with pytest.raises(ps.BackendError, match="lost 1 Dask worker.* memory limit of 600 MB"):
            solve(ps.row_blocks(lambda _: (np.ones((750_000, 100)), time.sleep(60)), 1), backend=client)


def test_an_adaptive_cluster_keeps_its_workers_for_as_long_as_the_solve():
    """These workers are threads of this process, so they have no sockets, and calls go to the actor."""

    def adapt(progress):
        if progress.iteration == 2:
            until(lambda: all(w.long_running for w in client.cluster.scheduler.workers.values()), "the hosts")
            client.cluster.adapt(minimum=0, maximum=2, interval="20ms", wait_count=1)
            time.sleep(0.5)
        counts.append(len(client.nthreads()))

    counts = []
    with own_cluster(
        n_workers=2, threads_per_worker=2, processes=False, protocol="inproc://", host=None
    ) as client:
        assert_right(solve(steps=5, callback=adapt, backend=client), steps=5)
        assert counts == [2] * 5
        until(lambda: not client.nthreads(), "the workers to retire", 20)


def test_solves_inside_tasks_finish_though_they_fill_the_cluster(client):
    def task():
        return solve(da.from_array(A, chunks=(30, 6)), B, steps=5, backend=get_client())

    for future in [client.submit(task, workers=[worker], pure=False) for worker in client.nthreads()]:
        assert_right(future.result(120), steps=5)


def test_a_solve_passes_over_busy_workers_and_waits_for_one_until_its_time_limit(client):
    first, second = client.nthreads()
    with long_task(client, first) as task:
        result = solve(da.from_array(A, chunks=(15, 6)), steps=5, backend=client)
        assert_right(result, steps=5)
        assert result["team"] == 1 and not task.done()
        with (
            long_task(client, second),
            pytest.raises(ps.BackendError, match="time limit .* a free thread"),
        ):
            solve(backend=client, time_limit=0.1)
    assert solve(steps=1, backend=client)["team"] == 2


@pytest.mark.parametrize("direct", [True, False], ids=["direct", "through the scheduler"])
def test_a_worker_holds_its_rows_once_even_while_they_arrive(client, direct):
    a = np.ones((100, 200_000)).T  # in Fortran's order, which the kernels do not take
    with Client(client.scheduler.address, direct_to_workers=direct, set_as_default=False) as sender:
        assert_right(solve(steps=3, backend=sender), steps=3)
        client.run(tracemalloc.start)
        try:
            solve(a, np.ones(len(a)), steps=1, backend=sender)
            peaks = [peak for _, peak in client.run(tracemalloc.get_traced_memory).values()]
        finally:
            client.run(tracemalloc.stop)
    assert all(1 < peak / (a.nbytes / 2) < (1.1 if direct else 1.5) for peak in peaks)


def test_calls_travel_over_tls():
    pytest.importorskip("cryptography")
    a = np.tile(A, (600, 1))  # large enough to be sent apart from its message
    with own_cluster(
        n_workers=2, processes=False, protocol="tls://", security=Security.temporary()
    ) as client:
        assert_right(solve(a, np.tile(B, 600), steps=5, backend=client), a, np.tile(B, 600), steps=5)
