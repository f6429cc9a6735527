"""Signals and the time limit stop every rank at one iteration, save, and give exit code 75."""

import json
import os
import signal
import sys

import descent
import numpy as np
import psutil
import pytest
import support
from descent import assert_right, records, solve, until

STOPPING = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1]


def running(folder, backend, ranks=None):
    process = support.start([sys.executable, descent.__file__, backend], ranks=ranks, cwd=folder)
    until(lambda: (folder / "running").exists() or process.poll() is not None, "the solve to start")
    return process


def assert_stopped_together(process, folder, count):
    done = support.finish(process, 60)
    assert done.returncode == 75 and "Traceback" not in done.stderr, done.stderr
    first, *others = stopped = records(folder)
    assert len(stopped) == count and first["status"] == "interrupted" and first["iterations"] >= 3
    assert all((other["iterations"], other["x"]) == (first["iterations"], first["x"]) for other in others)
    assert_right(solve(checkpoint=folder / "walk.ck"))


def gone(processes):
    return not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in processes)


@pytest.mark.parametrize("number", STOPPING, ids=lambda number: number.name)
def test_a_signal_to_mpirun(number, tmp_path):
    process = running(tmp_path, "mpi", ranks=2)
    process.send_signal(number)
    assert_stopped_together(process, tmp_path, 2)


def stopped_on_one_rank(**options):
    from mpi4py import MPI

    last, seen = MPI.COMM_WORLD.rank == 2, []

    def signal_once(part, x):
        seen.append(x)
        if last and len(seen) == 4:
            signal.raise_signal(signal.SIGTERM)
        return descent.gradient(part, x)

    results = (
        solve(gradient=signal_once, **options),
        solve(callback=(lambda progress: progress.iteration == 6) if last else None, **options),
        solve(steps=10**9, time_limit=0.3 if last else None, **options),
    )
    return [(result["status"], result["iterations"]) for result in results]


def test_one_ranks_signal_callback_or_clock_stops_all_at_the_same_iteration(on_ranks):
    first, *others = on_ranks(3, stopped_on_one_rank)
    assert others == [first, first]
    assert first[:2] == [("interrupted", 4), ("interrupted", 6)] and first[2][0] == "limit"


@pytest.mark.parametrize("number", STOPPING[:2], ids=lambda number: number.name)
def test_a_signal_to_the_group_of_a_loopback_dask_cluster(number, tmp_path):
    process = running(tmp_path, "dask")
    workers = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, number)
    assert_stopped_together(process, tmp_path, 1)
    assert len(workers) == 2 and gone(workers)


def test_dask_workers_do_not_outlive_a_killed_solve(tmp_path):
    process = running(tmp_path, "dask")
    workers = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    support.finish(process, 60)
    until(lambda: gone(workers), "the workers to end")


def test_a_second_ctrl_c_does_not_wait_and_the_handlers_are_put_back():
    before = list(map(signal.getsignal, STOPPING))
    with pytest.raises(KeyboardInterrupt):
        solve(callback=lambda _: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    assert list(map(signal.getsignal, STOPPING)) == before
    assert_right(solve())


def test_a_handler_of_the_programs_own_that_exits_runs_after_the_save(tmp_path):
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(9))
    try:
        with pytest.raises(SystemExit, match="9"):
            solve(checkpoint=tmp_path / "ck", callback=lambda _: signal.raise_signal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert solve(checkpoint=tmp_path / "ck", max_iter=0)["iterations"] == 1


@pytest.fixture
def endless(tmp_path):
    """A command that is feasible, but takes plain projections millions of iterations."""
    np.save(tmp_path / "a.npy", [[1.0, 0.0], [1.0, 1e-4]])
    np.save(tmp_path / "b.npy", [0.0, 1.0])
    problem = [tmp_path / "a.npy", "--equal", tmp_path / "b.npy", "--method", "pps", "--max-iter", 10**9]
    return ["feasible", *problem, "--json"]


def test_the_command_exits_with_75_and_resumes_by_itself(endless, cli, tmp_path):
    command = [*endless, "--checkpoint", tmp_path / "ck", "--checkpoint-every", 0.05]
    process = support.start([*support.PARSOLVE, *command], ranks=2)
    until(lambda: (tmp_path / "ck").exists() or process.poll() is not None, "the first save")
    process.terminate()
    done = support.finish(process, 60)
    assert done.returncode == 75, done.stdout + done.stderr
    first = json.loads(done.stdout)
    code, out, _ = cli(*command, "--time-limit", 0)
    assert (first["status"], code, json.loads(out)["status"]) == ("interrupted", 75, "limit")
    assert json.loads(out)["iterations"] == first["iterations"] > 0


def test_without_a_checkpoint_the_time_limit_is_just_no_verdict(endless, cli):
    code, _, log = cli(*endless, "--time-limit", 0, "--progress")
    assert code == 3 and log.startswith("iteration 0") and "\r" not in log
