"""Generated scripts on a real Slurm of one node, which .ci/with-slurm starts for this module."""

import json
import os
import shutil
import subprocess
import sys

import descent
import numpy as np
import pytest
import support
from descent import assert_right, records, until

pytestmark = pytest.mark.xdist_group("slurm")

# An empty NUMBA_CACHE_DIR lets the jobs use the kernels that other tests have compiled.
WARM = {"NUMBA_CACHE_DIR": os.environ.get("NUMBA_CACHE_DIR", "")}


class Slurm:
    def __init__(self, conf):
        self.env = {"SLURM_CONF": conf, **WARM}

    def __call__(self, *command, cwd=None):
        done = support.run(command, cwd=cwd, env=self.env, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, folder, profile, *command, **keys):
        changes = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
        said = self(*support.PARSOLVE, "launch", profile, "--submit", *changes, "--", *command, cwd=folder)
        return Job(self, said.split()[-1], folder)


class Job:
    def __init__(self, slurm, number, folder):
        self.slurm, self.number, self.folder = slurm, number, folder

    def log(self):
        return "".join(path.read_text() for path in self.folder.glob("*.out"))

    def end(self):
        """Its state, exit code and number of restarts, once it is over."""

        def over():
            words = self.slurm("scontrol", "show", "job", self.number).split()
            facts = dict(word.partition("=")[::2] for word in words)
            return facts["JobState"] in ("COMPLETED", "FAILED", "CANCELLED") and facts

        facts = until(over, self.log, 120)
        return facts["JobState"], facts["ExitCode"], int(facts["Restarts"])


@pytest.fixture(scope="module")
def slurm():
    path = f"{os.environ['PATH']}:/usr/sbin"
    if os.geteuid() or not all(
        shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "sbatch", "munged")
    ):
        pytest.skip("a real Slurm needs root and the packages slurmctld, slurmd, slurm-client and munge")
    support.mpirun(2)
    command = [support.ROOT / ".ci" / "with-slurm", "bash", "-c", 'echo "$SLURM_CONF"; cat']
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=support.environment(), text=True, **pipes) as keeper:
        conf = keeper.stdout.readline().strip()
        assert conf, "Slurm did not start"
        yield Slurm(conf)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "it's a $folder").mkdir()
    return folder


@pytest.mark.parametrize(
    ("profile", "backend"), [("slurm", "mpi"), ("slurm-dask", "dask"), ("slurm-jobqueue", "dask")]
)
def test_a_generated_job_finds_a_feasible_point(profile, backend, slurm, folder):
    if backend == "dask":
        pytest.importorskip("dask_jobqueue")
    upper = descent.A @ np.arange(6.0) + 0.01
    np.save(folder / "a matrix.npy", descent.A)
    np.save(folder / "$upper.npy", upper)
    command = (
        "parsolve",
        "feasible",
        "a matrix.npy",
        "--upper",
        "$upper.npy",
        "--checkpoint",
        "ck",
        "--json",
    )
    job = slurm.submit(folder, profile, *command, interface="lo")
    assert job.end() == ("COMPLETED", "0:0", 0), job.log()
    result = json.loads(next(line for line in job.log().splitlines() if line.startswith("{")))
    assert (result["status"], result["backend"], result["workers"]) == ("feasible", backend, 2)
    assert (descent.A @ result["x"] - upper).max() <= 1e-6
    assert ("tls://" in job.log()) == (backend == "dask") and "PRIVATE KEY" not in job.log()
    assert not list(folder.glob(".parsolve*"))
    until(lambda: not slurm("squeue", "--noheader"), "the workers' jobs to end")


def test_signalled_jobs_save_requeue_and_finish(slurm, tmp_path):
    # The jobs run side by side, since Slurm holds a requeued job back for some seconds.
    cases = {
        "the warning to MPI": ("slurm", "mpi", ["--batch"]),
        "a signal to the ranks": ("slurm", "mpi", []),
        "a signal to the workers": ("slurm-dask", "dask", []),
    }
    jobs = {}
    for case, (profile, backend, target) in cases.items():
        (folder := tmp_path / case).mkdir()
        job = jobs[case] = slurm.submit(
            folder, profile, sys.executable, descent.__file__, backend, interface="lo"
        )
        until((folder / "running").exists, job.log)
        slurm("scancel", "--signal=USR1", *target, job.number)
    for case, job in jobs.items():
        assert job.end() == ("COMPLETED", "0:0", 1), f"{case}: {job.log()}"
        stopped, *_, finished = records(job.folder)
        assert stopped["status"] == "interrupted" and finished["passes"] == descent.STEPS
        assert_right(finished)


@pytest.mark.parametrize(("profile", "backend"), [("slurm", "mpi"), ("slurm-dask", "dask")])
def test_a_cancelled_job_saves_and_stays_cancelled(profile, backend, slurm, folder):
    job = slurm.submit(folder, profile, sys.executable, descent.__file__, backend, interface="lo")
    until((folder / "running").exists, job.log)
    slurm("scancel", job.number)
    assert job.end()[::2] == ("CANCELLED", 0), job.log()
    assert [record["resumable"] for record in records(folder)][:1] == [True], job.log()
    assert_right(descent.solve(checkpoint=folder / "walk.ck"))


def test_two_copies_of_rank_zero_are_caught_before_anything_is_written(slurm, tmp_path):
    np.save(tmp_path / "a.npy", descent.A)
    solve = [*support.PARSOLVE, "feasible", "a.npy", "--upper", "1", "--out", "r.npz", "--checkpoint", "ck"]
    done = support.run(["srun", "--mpi=none", "-n", "2", *solve], cwd=tmp_path, env=slurm.env, timeout=60)
    assert done.returncode == 2 and "started 2 tasks, but MPI sees 1" in done.stderr
    assert list(tmp_path.iterdir()) == [tmp_path / "a.npy"]
