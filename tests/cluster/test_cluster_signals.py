"""Signals and the time limit stop every rank at one iteration, save, and give exit code 75."""

import json
import os
import signal
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import descent
import numpy as np
import psutil
import pytest
import support
from descent import assert_right, records, solve, until

import parsolve as ps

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


STUCK = """
import os, time, descent
def gradient(part, x, calls=[]):
    calls.append(x)
    if len(calls) == 4 and os.environ["PMIX_RANK"] == "1":
        time.sleep(0.3)  # by when rank 0 waits in the reduction, where no handler of Python's runs
        open("running", "w").close()
        time.sleep(60)
    time.sleep(0.3)
    return descent.gradient(part, x)
descent.solve(gradient=gradient, backend="mpi", checkpoint="ck")
"""


def test_open_mpi_kills_the_ranks_in_a_slow_iteration_and_the_last_whole_one_is_saved():
    env = support.mpi_library("openmpi") | {"PYTHONPATH": Path(__file__).parent}
    with TemporaryDirectory(dir="/dev/shm") as name:  # a busy disk may take longer than Open MPI waits
        process, folder = support.start([sys.executable, "-c", STUCK], ranks=2, cwd=name, env=env), Path(name)
        until(lambda: (folder / "running").exists() or process.poll() is not None, "the slow iteration")
        assert process.poll() is None and not (folder / "ck").exists(), support.finish(process).stderr
        process.terminate()
        assert support.finish(process, 30).returncode != 75
        assert 1 <= solve(checkpoint=folder / "ck", max_iter=0)["iterations"] <= 3
        assert_right(solve(checkpoint=folder / "ck"))


@pytest.mark.parametrize("method", ["auto", "ppsa"])
def test_the_copy_that_a_signal_writes_is_untouched_by_later_steps(method, tmp_path, monkeypatch):
    """Only iteration 1 is copied, and the signal comes after iteration 3."""
    monkeypatch.setattr("parsolve.run.watch._WORK_PER_COPY", 1e9)
    system = ps.Linear(descent.A, upper=descent.A @ np.arange(6.0) + 1e-3)
    search = partial(ps.feasible_point, system, method=method, max_iter=6)

    def signal_and_abort(progress):
        if progress.iteration == 3:
            signal.raise_signal(signal.SIGINT)
            until((tmp_path / "ck").exists, "the rescue")
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        search(checkpoint=tmp_path / "ck", callback=signal_and_abort)
    steps = []
    np.testing.assert_array_equal(search(checkpoint=tmp_path / "ck", callback=steps.append).x, search().x)
    assert steps[0].iteration == 2 and signal.set_wakeup_fd(-1) == -1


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


def warned_by_the_job(folder, lead, **options):
    """Only the root is told the job's folder, as when a launcher passes no variables on to other nodes."""
    from mpi4py import MPI

    heard, variables = [], {"PARSOLVE_MPI_LEAD": lead}
    if MPI.COMM_WORLD.rank == 0:
        variables["PARSOLVE_JOB_FOLDER"] = str(folder)
    before = signal.signal(signal.SIGUSR1, lambda *_: heard.append((folder / "ck").exists()))
    with mock.patch.dict(os.environ, variables):
        result = solve(steps=10**9, checkpoint=folder / "ck", **options)
    signal.signal(signal.SIGUSR1, before)
    return result["status"], result["resumable"], heard


@pytest.mark.parametrize("lead", "01")
def test_the_jobs_warning_stops_all_ranks_and_reaches_their_own_handlers(lead, on_ranks, tmp_path):
    (tmp_path / "stop").touch()
    assert on_ranks(2, warned_by_the_job, tmp_path, lead) == [("interrupted", True, [True])] * 2
    assert (tmp_path / "saved").exists()


def test_a_warned_solve_without_a_checkpoint_reports_no_save(tmp_path, monkeypatch):
    monkeypatch.setenv("PARSOLVE_JOB_FOLDER", str(tmp_path))
    result = solve(steps=10**9, callback=lambda _: (tmp_path / "stop").touch())
    assert result["status"] == "interrupted" and not (tmp_path / "saved").exists()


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
