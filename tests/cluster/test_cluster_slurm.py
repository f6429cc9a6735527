"""Generated scripts on a real Slurm of one node, which .ci/with-slurm starts for this module."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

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
    if not (find_spec("dask_jobqueue") and find_spec("cryptography")):
        pytest.skip("the Dask jobs need the jobqueue extra")
    command = [support.ROOT / ".ci" / "with-slurm", "bash", "-c", 'echo "$SLURM_CONF"; cat']
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=support.environment(), text=True, **pipes) as keeper:
        conf = keeper.stdout.readline().strip()
        assert conf, "Slurm did not start"
        yield Slurm(conf)


UPPER = descent.A @ np.arange(6.0) + 0.01
BACKENDS = {"slurm": "mpi", "slurm-dask": "dask", "slurm-jobqueue": "dask"}
WARNED = [("slurm", "--signal=USR1 --batch"), ("slurm", "--signal=USR1"), ("slurm-dask", "--signal=USR1")]
CANCELLED = [("slurm", ""), ("slurm-dask", "")]


@pytest.fixture(scope="module")
def jobs(slurm, tmp_path_factory):
    """All jobs, by profile or by (profile, options of the scancel that hit it in mid-solve).

    They run side by side, since each spends seconds waiting for Slurm.
    """

    def new_folder():
        (folder := tmp_path_factory.mktemp("job") / "it's a $folder").mkdir()
        return folder

    jobs = {}
    for profile, options in WARNED + CANCELLED:
        command = sys.executable, descent.__file__, BACKENDS[profile]
        jobs[profile, options] = slurm.submit(new_folder(), profile, *command, interface="lo")
    for (_, options), job in jobs.items():
        until((job.folder / "running").exists, job.log, 120)
        slurm("scancel", *options.split(), job.number)
    for profile in BACKENDS:
        np.save((folder := new_folder()) / "a matrix.npy", descent.A)
        np.save(folder / "$upper.npy", UPPER)
        solve = "feasible", "a matrix.npy", "--upper", "$upper.npy", "--checkpoint", "ck", "--json"
        jobs[profile] = slurm.submit(folder, profile, "parsolve", *solve, interface="lo")
    return jobs


@pytest.mark.parametrize("case", CANCELLED, ids=" ".join)
def test_a_cancelled_job_saves_and_stays_cancelled(case, jobs):
    job = jobs[case]
    assert job.end()[::2] == ("CANCELLED", 0), job.log()
    assert [record["resumable"] for record in records(job.folder)][:1] == [True], job.log()
    assert_right(descent.solve(checkpoint=job.folder / "walk.ck"))


@pytest.mark.parametrize("profile", BACKENDS)
def test_a_generated_job_finds_a_feasible_point(profile, jobs, slurm):
    job, backend = jobs[profile], BACKENDS[profile]
    assert job.end() == ("COMPLETED", "0:0", 0), job.log()
    result = json.loads(next(line for line in job.log().splitlines() if line.startswith("{")))
    assert (result["status"], result["backend"], result["workers"]) == ("feasible", backend, 2)
    assert (descent.A @ result["x"] - UPPER).max() <= 1e-6
    assert ("tls://" in job.log()) == (backend == "dask") and "PRIVATE KEY" not in job.log()
    assert not list(job.folder.glob(".parsolve*"))
    if profile == "slurm-jobqueue":
        until(lambda: not slurm("squeue", "--noheader", "--name=parsolve-workers"), "the workers to leave")


@pytest.mark.parametrize("case", WARNED, ids=" ".join)
def test_a_warned_job_saves_requeues_and_finishes(case, jobs):
    job = jobs[case]
    assert job.end() == ("COMPLETED", "0:0", 1), job.log()
    stopped, *_, finished = records(job.folder)
    assert stopped["status"] == "interrupted" and finished["seconds"] > stopped["seconds"]
    assert_right(finished)


def test_two_copies_of_rank_zero_are_caught_before_anything_is_written(slurm, tmp_path):
    np.save(tmp_path / "a.npy", descent.A)
    solve = [*support.PARSOLVE, "feasible", "a.npy", "--upper", "1", "--out", "r.npz", "--checkpoint", "ck"]
    done = support.run(["srun", "--mpi=none", "-n", "2", *solve], cwd=tmp_path, env=slurm.env, timeout=60)
    assert done.returncode == 2 and "started 2 tasks, but MPI sees 1" in done.stderr
    assert list(tmp_path.iterdir()) == [tmp_path / "a.npy"]
