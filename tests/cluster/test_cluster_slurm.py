"""Generated scripts on a real Slurm of one node, which .ci/with-slurm starts for this module."""

import json
import os
import pty
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir, suppress
from importlib.util import find_spec
from pathlib import Path

import descent
import numpy as np
import pytest
import support
from descent import assert_right, records, until

from parsolve.cluster.profiles import read_profile
from parsolve.cluster.scripts import job_script

pytestmark = pytest.mark.xdist_group("slurm")


class Slurm:
    def __init__(self, conf):
        self.env = {"SLURM_CONF": conf}

    def __call__(self, *command, cwd=None, env=None):
        done = support.run(command, cwd=cwd, env=self.env | (env or {}), timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, folder, profile, *command, env=None, **keys):
        site = read_profile(profile, tuple(f"{key}={value}" for key, value in keys.items()))
        with chdir(folder):
            Path("job.sh").write_text(job_script(site, command))
        return Job(self, self("sbatch", "--parsable", "job.sh", cwd=folder, env=env).strip(), folder)


class Job:
    def __init__(self, slurm, number, folder):
        self.slurm, self.number, self.folder = slurm, number, folder

    def log(self):
        return "".join(path.read_text() for path in self.folder.glob("*.out"))

    def end(self, task=""):
        """Its state, exit code and number of restarts, once it is over."""

        def over():
            words = self.slurm("scontrol", "show", "job", self.number + task).split()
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
INTEL = ("Intel's mpirun", "--signal=USR1 --batch")
# The last task has the number of the whole array. It stops once, when task 0 is done and task 1 is running.
ARRAY = """
echo run >> "runs-$SLURM_ARRAY_TASK_ID"
case $SLURM_ARRAY_TASK_ID-${SLURM_RESTART_COUNT:-0} in
  1-*) until [[ -e resumed ]]; do sleep 0.5; done ;;
  2-0) until [[ -e runs-0 && -e runs-1 && -z $(squeue -h -j "${SLURM_ARRAY_JOB_ID}_0") ]]; do sleep 0.5; done
       [[ $SLURM_JOB_ID == "$SLURM_ARRAY_JOB_ID" ]] && exit 75 ;;
  2-*) touch resumed ;;
esac
"""
COMPILING = """
import numba.core.event, parsolve as ps, parsolve.jit

@parsolve.jit.kernel
def double(x):  # which is new, even if other tests have compiled the solver
    return 2 * x

with numba.core.event.install_recorder("numba:compile") as compiled:
    result = ps.feasible_point(ps.Linear([[1.0, 2], [3, -1]], upper=double(-1)), method="pps")
print(result.status, "after compiling" if compiled.buffer else "at once")
"""


@pytest.fixture(scope="module")
def jobs(slurm, tmp_path_factory):
    """All jobs, by name, by profile or by (profile, options of the scancel that hit it in mid-solve).

    They run side by side, since each spends seconds waiting for Slurm.
    """

    def new_folder():
        (folder := tmp_path_factory.mktemp("job") / "it's a $folder").mkdir()
        return folder

    jobs, alone = {}, {"backend": "local", "tasks_per_node": 1}
    for profile, options in WARNED + CANCELLED:
        command = sys.executable, descent.__file__, BACKENDS[profile]
        jobs[profile, options] = slurm.submit(new_folder(), profile, *command, interface="lo")
    with suppress(pytest.skip.Exception):
        intel, command = support.mpi_library("impi-rt"), (sys.executable, descent.__file__, "mpi")
        mpirun = shlex.join([*support.mpirun(2, **intel)[:-2], "-bootstrap", "fork"])
        jobs[INTEL] = slurm.submit(new_folder(), "slurm", *command, env=intel, launcher=mpirun)
    unsignalled = dict(jobs)
    jobs["array"] = slurm.submit(
        new_folder(), "slurm", "bash", "-c", ARRAY, directives="[--array=0-2]", **alone
    )
    ((folder := new_folder()) / "compiling.py").write_text(COMPILING)
    for name in ("first", "second"):
        after = f"[--dependency=afterok:{jobs['first'].number}]" if name == "second" else "[]"
        jobs[name] = slurm.submit(
            folder,
            "slurm",
            sys.executable,
            "compiling.py",
            setup="unset NUMBA_CACHE_DIR",
            directives=after,
            **alone,
        )
    for profile in BACKENDS:
        np.save((folder := new_folder()) / "a matrix.npy", descent.A)
        np.save(folder / "$upper.npy", UPPER)
        solve = "feasible", "a matrix.npy", "--upper", "$upper.npy", "--checkpoint", "ck", "--json"
        jobs[profile] = slurm.submit(folder, profile, "parsolve", *solve, interface="lo")

    def signal_those_that_run():
        for case, job in list(unsignalled.items()):
            if (job.folder / "running").exists():
                slurm("scancel", *case[1].split(), unsignalled.pop(case).number)
        return not unsignalled

    until(signal_those_that_run, lambda: [job.log() for job in unsignalled.values()], 200)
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


def test_a_second_job_starts_without_compiling(jobs):
    assert jobs["second"].end() == ("COMPLETED", "0:0", 0), jobs["second"].log()
    logs = [
        (jobs[name].folder / f"parsolve-{jobs[name].number}.out").read_text() for name in ("first", "second")
    ]
    assert logs == ["feasible after compiling\n", "feasible at once\n"]


def test_a_task_of_an_array_requeues_itself_alone(jobs):
    job = jobs["array"]
    assert [job.end(f"_{task}") for task in range(3)] == [("COMPLETED", "0:0", n) for n in (0, 0, 1)], (
        job.log()
    )
    assert [(job.folder / f"runs-{task}").read_text().count("run") for task in range(3)] == [1, 1, 2]


@pytest.mark.parametrize("case", [*WARNED, INTEL], ids=" ".join)
def test_a_warned_job_saves_requeues_and_finishes(case, jobs):
    if case == INTEL:
        support.mpi_library("impi-rt")  # which skips without it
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


def test_a_command_in_an_interactive_shell_runs_alone_and_a_step_from_there_does_not(slurm, tmp_path):
    np.save(tmp_path / "a.npy", descent.A)
    solve = shlex.join([*support.PARSOLVE, "feasible", "a.npy", "--upper", "1", "--json"])
    count = shlex.join([sys.executable, "-c", "import parsolve.backends as b; print(b.launched_tasks())"])
    terminal, shells_end = pty.openpty()
    os.write(terminal, f"{solve} >solved; srun --overlap -n 2 {count} >counted </dev/null; exit\n".encode())
    shell = ["srun", "--mpi=pmi2", "-n", "2", "--pty", "bash", "--norc", "--noediting"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), shells_end)
    with open(terminal), open(shells_end):
        subprocess.run(shell, cwd=tmp_path, env=support.environment(**slurm.env), timeout=100, **streams)
    result = json.loads((tmp_path / "solved").read_text())
    assert (result["status"], result["backend"]) == ("feasible", "local")
    assert (tmp_path / "counted").read_text().split() == ["2", "2"]
