"""Dask on real worker processes, which are killed, frozen and brought back."""

import gc
import os
import signal
import sys
import tracemalloc
from contextlib import ExitStack

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import support
from descent import A, assert_right, keep, solve, until
from distributed import Status

import parsolve as ps
from parsolve.backends import Sum, open_team
from parsolve.backends.dask import host
from parsolve.backends.dask.cluster import start_client
from parsolve.backends.dask.lines import SocketLine

HERE = os.path.dirname(__file__)
WORKER = [sys.executable, "-m", "parsolve.backends.dask.worker"]


@pytest.fixture
def cluster():
    """`cluster(n)` gives a client of n workers, and their process ids in the order that shards take them."""
    with ExitStack() as stack:

        def start(workers):
            client = start_client(workers, stack)
            return client, [pid for _, pid in sorted(client.run(os.getpid).items())]

        yield start


def signals_at(plan):
    """A callback that sends `plan[iteration]`, a list of (process id, signal)."""

    def callback(progress):
        for pid, number in plan.get(progress.iteration, ()):
            os.kill(pid, number)

    return callback


def test_killed_workers_change_the_answer_by_rounding_and_the_last_ends_the_solve(
    cluster, tmp_path, monkeypatch
):
    client, pids = cluster(3)
    np.save(tmp_path / "a.npy", A)  # one source is a file, the other in the client's memory
    kills = signals_at({5: [(pids[1], signal.SIGKILL)], 9: [(pids[0], signal.SIGKILL)]})
    assert_right(solve(tmp_path / "a.npy", steps=20, callback=kills, backend=client), steps=20)

    # The last one goes too, and a replacement joins a little later.
    def replace(progress):
        if progress.iteration == 5:
            os.kill(pids[2], signal.SIGKILL)
            late.append(
                support.start([*WORKER, client.scheduler.address, tmp_path], env={"PYTHONPATH": HERE})
            )

    late = []
    assert_right(solve(steps=20, callback=replace, backend=client), steps=20)

    monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "2")
    options = {"steps": 20, "checkpoint": tmp_path / "ck", "checkpoint_every": 0}
    with pytest.raises(ps.BackendError, match="no workers for 2 s"):
        solve(callback=signals_at({5: [(late[0].pid, signal.SIGKILL)]}), backend=client, **options)
    support.finish(late[0])
    assert_right(solve(**options), steps=20)


def test_a_frozen_worker_is_given_up_and_may_come_back(cluster, monkeypatch):
    client, (first, second) = cluster(2)
    monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "3")
    plan = {3: [(first, signal.SIGSTOP)], 6: [(first, signal.SIGCONT), (second, signal.SIGKILL)]}
    assert_right(solve(steps=12, callback=signals_at(plan), backend=client), steps=12)


def tally(start, block):
    return {"rows": len(block), "calls": 0}


def count_call(part, victim):
    if os.getpid() == victim:
        os.kill(victim, signal.SIGKILL)
    part["calls"] += 1
    return (part["calls"] * part["rows"],)


def test_sums_meet_in_a_tree_and_a_repeated_call_acts_once(cluster, monkeypatch):
    client, pids = cluster(6)
    monkeypatch.setattr(host, "FAN_OUT", 2)
    with open_team(client) as team, team.shard(tally, team.rows(A, "a")) as shards:
        called, send = [], SocketLine.send
        monkeypatch.setattr(SocketLine, "send", lambda line, *args: called.append(line) or send(line, *args))

        def count(victim=None):
            return shards.reduce(count_call, victim, into=[Sum()], changes=True)[0] / len(A)

        assert (count(), shards.count, len(called)) == (1, 6, 2)
        # A leaf dies in the middle of a pass, and then the head of a branch.
        assert [count(pids[5]), count(pids[0]), count()] == [2, 3, 4]


def test_a_dask_array_is_never_gathered_and_survives_a_lost_worker(cluster):
    client, pids = cluster(2)
    a = da.random.default_rng(0).normal(size=(60_000, 100), chunks=(10_000, 50))
    b = a @ np.ones(100)
    solve(a[:100], b[:100], steps=1, backend=client)  # so that imports are not counted
    tracemalloc.start()
    try:
        result = solve(a, b, steps=6, callback=signals_at({3: [(pids[0], signal.SIGKILL)]}), backend=client)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < a.nbytes / 12  # half a row of chunks
    assert_right(result, a.compute(scheduler="sync"), b.compute(scheduler="sync"), steps=6)


def unseeded(rows):
    return np.random.default_rng().normal(size=(rows, 6))


def count_chunks(dask_worker):
    return sum(isinstance(value, np.ndarray) for value in dask_worker.data.values())


def test_rows_that_come_back_different_or_not_at_all_are_refused(cluster, tmp_path):
    client, pids = cluster(3)

    def replace_the_file(progress):
        if progress.iteration == 3:
            np.save(tmp_path / "new.npy", A + 1e-9)
            os.replace(tmp_path / "new.npy", tmp_path / "a.npy")
            os.kill(pids[0], signal.SIGKILL)

    np.save(tmp_path / "a.npy", A)
    with pytest.raises(ps.BackendError, match="a.npy.* gave other rows"):
        solve(tmp_path / "a.npy", callback=replace_the_file, backend=client)

    def kill_a_holder(progress):
        if progress.iteration == 3:
            holder = max((held := client.run(count_chunks)), key=held.get)
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)

    chunks = [da.from_delayed(dask.delayed(unseeded, pure=False)(30), (30, 6), float) for _ in range(3)]
    sample = da.concatenate(chunks)

    # One loss spoils three solves: this one, and those inside whose callbacks it runs.
    def with_the_sample(progress):
        if progress.iteration == 3:
            with pytest.raises(ps.BackendError, match="a gave other rows"):
                solve(sample, callback=kill_a_holder, backend=client)

    def with_blocks(progress):
        if progress.iteration == 3:
            with pytest.raises(ps.BackendError, match="a gave other rows"):
                solve(ps.row_blocks(lambda _: unseeded(30), 3), callback=with_the_sample, backend=client)

    workers = list(client.nthreads())
    halves = [
        client.scatter(half, workers=w, hash=False) for half, w in zip(np.split(A, 2), workers, strict=True)
    ]
    scattered = da.concatenate([da.from_delayed(half, (45, 6), float) for half in halves])
    with pytest.raises(ps.BackendError, match="chunks of a are gone, and Dask cannot compute them again"):
        solve(scattered, callback=with_blocks, backend=client)
    with pytest.raises(ps.BackendError, match="chunks of a are gone"):
        solve(scattered, backend=client)

    # Without a loss, two arrays that come from one sample see the same draw.
    data = sample, sample @ np.arange(6.0)
    fitted = ps.least_squares(lambda x, a, b: a @ x - b, np.zeros(6), data=data, backend=client)
    np.testing.assert_allclose(fitted.x, np.arange(6.0), atol=1e-7)


def resident_megabytes(client):
    return sum(psutil.Process(pid).memory_info().rss for pid in client.run(os.getpid).values()) / 1e6


def test_closing_a_solve_or_a_hull_frees_the_workers_memory(client):
    def assert_freed():
        until(lambda: resident_megabytes(client) < before + 60, "the memory to be freed", 20)
        until(lambda: not any(client.run(count_actors).values()), "the actors to go", 20)

    def measure(_):
        assert 200 < resident_megabytes(client) - before < 1.3 * 240

    gc.collect()  # a hull that another test left open holds memory and actors until then
    rows, ones = da.ones((300_000, 100), chunks=(150_000, 100)) + 1, np.ones(300_000)
    with ps.Hull(A, backend=client) as hull:  # so that loading the kernels is not counted
        hull.contains(A[0])
    before = resident_megabytes(client)
    blocks = ps.row_blocks(lambda _: np.ones((50_000, 100)), 6)
    for source in (rows, np.ones(rows.shape), blocks):
        assert solve(source, ones, steps=1, callback=measure, backend=client)["iterations"] == 1
        assert_freed()
    with ps.Hull(rows, backend=client) as hull:
        assert resident_megabytes(client) > before + 200
    assert_freed()


def count_actors(dask_worker):
    return len(dask_worker.state.actors)


def test_passes_make_no_tasks(client):
    def transitions(_):
        counts.append(client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks))

    counts = []
    solve(steps=5, callback=transitions, backend=client)
    assert len(counts) == 5 and len(set(counts)) == 1


def fail(part):
    raise KeyError("planted fault")


def test_an_error_on_a_worker_reaches_the_caller_and_the_shards_live_on(client):
    with open_team(client) as team, team.shard(keep, team.rows(A, "a")) as shards:
        with pytest.raises(KeyError, match="planted fault"):
            shards.reduce(fail, into=[Sum()])
        np.testing.assert_array_equal(shards.collect(tuple)[0], A)


def test_a_loopback_cluster_listens_on_loopback_alone_and_leaves_the_environment_alone():
    environment, me, hosts = dict(os.environ), psutil.Process(), set()
    others = {connection.laddr for connection in me.net_connections()}
    earlier = set(me.children(recursive=True))  # the ranks and workers that other tests keep

    def look(_):
        started = set(me.children(recursive=True)) - earlier
        own = [c for c in me.net_connections() if c.laddr not in others]
        workers = [c for process in started for c in process.net_connections()]
        for connections in (own, workers):
            listening = {c.laddr.ip for c in connections if c.status == "LISTEN"}
            assert listening, "both the scheduler and the worker must have been seen"
            hosts.update(listening)

    assert_right(solve(steps=1, callback=look, backend="dask", workers=1), steps=1)
    assert hosts == {"127.0.0.1"} and dict(os.environ) == environment


def test_workers_that_cannot_take_a_shard_are_a_clear_failure(cluster, monkeypatch):
    client, _ = cluster(1)
    monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "1.5")
    client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
    with pytest.raises(ps.BackendError, match="paused for lack of memory"):
        solve(backend=client)
    client.run(lambda dask_worker: setattr(dask_worker, "status", Status.running))
    monkeypatch.delenv("PARSOLVE_DASK_TIMEOUT")
    client.run(exec, "import parsolve.backends.dask.host as module; module.get_worker = None")
    with pytest.raises(ps.BackendError, match="install the same version"):
        solve(backend=client)


def test_a_scheduler_that_is_gone_is_a_clear_failure(cluster, cli, tmp_path, monkeypatch):
    client, _ = cluster(1)
    address = client.scheduler.address
    monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "0.5")
    code, _, err = cli("doctor", "--scheduler", tmp_path / "absent.json")
    assert code == 2 and "absent.json does not exist" in err
    monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "2")
    with pytest.raises(ps.BackendError, match="scheduler no longer answers"):
        solve(callback=lambda _: client.cluster.close(), backend=client)
    monkeypatch.setenv("PARSOLVE_DASK_TIMEOUT", "0.5")
    code, _, err = cli("doctor", "--scheduler", address)
    assert code == 1 and f"no Dask scheduler answers at {address}" in err
    misspelt = support.parsolve("doctor", "--scheduler", address.replace("tcp", "tpc"), timeout=60)
    assert misspelt.returncode == 2 and "cannot use the Dask scheduler tpc://" in misspelt.stderr
