"""Profiles and job scripts. PBS and LSF are stood in for by small shell scripts."""

import json
import os
import shutil
import signal
import sys

import pytest
import support
from descent import until

from parsolve.cluster.profiles import read_profile, shipped

BATCH = ("slurm", "pbs", "lsf")
SHIPPED = sorted(path.stem for path in shipped("cluster_configs").glob("*.yaml"))
AWKWARD = [
    "two words", "it's", '"quoted"', "$HOME", "$(touch planted)", "`touch planted`", "a\\b\\", "*", "~", "",
    "!x", "; touch planted", "--submit", "cr\r\tx", "{{ 1 }}{% x %}", "é€", "\udcffa",
    "line\n#BSUB -q planted\n#SBATCH -p planted\n#PBS -q planted",
]  # fmt: skip


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def script(cli):
    def write(profile, *command, **keys):
        changes = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
        code, out, err = cli("launch", profile, *changes, "--", *command)
        assert code == 0, err
        return out

    return write


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """`stand_in(name, body)` puts a shell script on PATH."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def put(name, body):
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    return put


@pytest.fixture
def jobqueue():
    on_interrupt = signal.getsignal(signal.SIGINT)
    module = pytest.importorskip("dask_jobqueue")
    signal.signal(signal.SIGINT, on_interrupt)  # which the import has replaced
    return module


def start_job(text, tmp_path, **env):
    (tmp_path / "job.sh").write_text(text)
    ids = dict.fromkeys(("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"), 7)
    return support.start(["bash", tmp_path / "job.sh"], cwd="/", env=ids | env)


def directives(text, prefix):
    return [line.removeprefix(prefix + " ") for line in text.splitlines() if line.startswith(prefix)]


@pytest.mark.skipif(shutil.which("shellcheck") is None, reason="shellcheck is not installed")
def test_every_kind_of_script_passes_shellcheck(script, tmp_path):
    texts = [script(name, "parsolve", "doctor") for name in SHIPPED]
    for scheduler in BATCH:
        for backend in ("mpi", "dask", "dask-jobqueue", "local"):
            keys = {"backend": backend, "memory": "2G", "tasks_per_node": 1, "threads": 2}
            texts.append(script(scheduler, "program", *AWKWARD, **keys))
    for i, text in enumerate(texts):
        (tmp_path / f"{i}.sh").write_text(text)
    done = support.run(["shellcheck", *tmp_path.glob("*.sh")])
    assert done.returncode == 0, done.stdout


def test_the_resources_are_asked_for_in_each_systems_words(script):
    keys = {"nodes": 3, "tasks_per_node": 4, "threads": 2, "memory": "16G", "time": "1-02:30:10"}
    keys |= {"account": "007", "queue": "long", "name": "ct", "directives": "[-x]"}
    slurm, pbs, lsf = (script(name, "program", **keys) for name in BATCH)
    assert directives(slurm, "#SBATCH") == [
        "--job-name=ct", "--account=007", "--partition=long", "--nodes=3", "--ntasks-per-node=4",
        "--cpus-per-task=2", "--mem=16G", "--time=26:30:10", "--signal=B:USR1@300", "--requeue",
        "--output=ct-%j.out", "--open-mode=append", "-x",
    ]  # fmt: skip
    assert "srun --ntasks=12 --cpus-per-task=2 --mpi=pmi2 --kill-on-bad-exit=1" in slurm
    assert directives(pbs, "#PBS") == [
        "-N ct", "-A 007", "-q long", "-l select=3:ncpus=8:mpiprocs=4:ompthreads=2:mem=16gb",
        "-l place=scatter", "-l walltime=26:30:10", "-r y", "-j oe", "-S /bin/bash", "-V", "-x",
    ]  # fmt: skip
    assert directives(lsf, "#BSUB") == [
        "-J ct", "-P 007", "-q long", "-n 12", '-R "span[ptile=4] affinity[core(2)] rusage[mem=16GB]"',
        "-W 26:31", "-r", '-Q "75"', "-o ct-%J.out", "-x",
    ]  # fmt: skip
    assert "mpiexec -n 12" in pbs and "mpirun -n 12" in lsf


@pytest.mark.parametrize("scheduler", [*BATCH, "laptop"])
def test_arguments_paths_and_variables_stay_text(scheduler, script, tmp_path, monkeypatch):
    folder = tmp_path / "a 'b\" $(touch planted)\n#BSUB -q planted"
    folder.mkdir()
    monkeypatch.chdir(folder)
    show = "import json, os, sys; print(json.dumps([sys.argv[1:], os.getcwd(), os.environ['NOTE']]))"
    keys = {"launcher": "mpirun", "tasks_per_node": 1, "environment": json.dumps({"NOTE": AWKWARD[4]})}
    support.mpirun(1)
    text = script(scheduler, sys.executable, "-c", show, *AWKWARD, **keys)
    done = support.finish(start_job(text, tmp_path))
    assert json.loads(done.stdout) == [AWKWARD, str(folder), AWKWARD[4]], done.stderr
    assert not list(tmp_path.rglob("planted"))
    assert not [line for line in text.splitlines() if line.startswith("#") and "planted" in line]


def test_threads_are_capped_unless_set_and_the_job_leaves_no_folder(script, tmp_path, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    text = script("pbs", "env", backend="local", tasks_per_node=1, threads=4)
    out = support.finish(start_job(text, tmp_path, MKL_NUM_THREADS=3)).stdout
    seen = dict(line.partition("=")[::2] for line in out.splitlines())
    assert [seen[f"{name}_NUM_THREADS"] for name in ("OMP", "OPENBLAS", "NUMBA", "MKL")] == list("4113")
    assert os.path.dirname(seen["PARSOLVE_JOB_FOLDER"]) == str(tmp_path)
    assert not os.path.exists(seen["PARSOLVE_JOB_FOLDER"])


STOPPABLE = ("bash", "-c", "trap 'exit 75' USR1; touch running; while :; do sleep 0.05; done")
ONE_TASK = {"backend": "local", "tasks_per_node": 1}


def test_a_pbs_job_warns_itself_and_submits_a_bounded_number_of_successors(script, stand_in, tmp_path):
    stand_in("qsub", 'echo "$@" >> submitted')
    text = script("pbs", *STOPPABLE, time="00:00:03", warning="00:00:02", requeues=2, **ONE_TASK)
    assert support.finish(start_job(text, tmp_path), 30).returncode == 75
    text = script("pbs", "bash", "-c", "exit 75", requeues=2, **ONE_TASK)
    for count in (1, 2):
        support.finish(start_job(text, tmp_path, PARSOLVE_REQUEUED=count, PBS_ARRAY_INDEX=4), 30)
    assert (tmp_path / "submitted").read_text().splitlines() == [
        f"-v PARSOLVE_REQUEUED=1 {tmp_path / 'job.sh'}",
        f"-v PARSOLVE_REQUEUED=2 -J 4-5:2 {tmp_path / 'job.sh'}",
    ]


@pytest.mark.parametrize(("saves", "status"), [("true", 75), ("false", 137)])
def test_a_task_that_is_killed_after_the_warning_is_requeued_only_if_it_saved(
    saves, status, script, stand_in, tmp_path
):
    """The program does not catch the signal, so it must not be sent one."""
    stand_in("scontrol", "touch submitted")
    program = f"""touch running; cd "$PARSOLVE_JOB_FOLDER"; until [[ -e stop ]]; do sleep 0.05; done
        sleep 0.1; {saves} && touch saved; kill -KILL $$"""
    job = start_job(script("slurm", "bash", "-c", program, **ONE_TASK), tmp_path)
    until((tmp_path / "running").exists, "the command")
    job.send_signal(signal.SIGUSR1)
    assert support.finish(job, 30).returncode == status
    assert (tmp_path / "submitted").exists() == (status == 75)


def test_an_lsf_job_ends_with_the_requeue_status_a_bounded_number_of_times(script, tmp_path):
    text = script("lsf", "bash", "-c", "exit 75", requeues=2, **ONE_TASK)
    runs = (start_job(text, tmp_path, LSB_JOBINDEX=task) for task in (1, 2) * 3)
    assert [support.finish(run).returncode for run in runs] == [75, 75, 75, 75, 3, 3]
    assert not list(tmp_path.glob(".parsolve*"))


@pytest.mark.parametrize(("scheduler", "status"), [("slurm", 75), ("pbs", 75), ("lsf", 3)])
def test_a_cancelled_job_saves_but_is_not_requeued(scheduler, status, script, stand_in, tmp_path):
    for program in ("qsub", "scontrol"):
        stand_in(program, "touch submitted")
    job = start_job(script(scheduler, *STOPPABLE, **ONE_TASK), tmp_path)
    until((tmp_path / "running").exists, "the command")
    job.terminate()
    assert support.finish(job, 30).returncode == status
    assert not (tmp_path / "submitted").exists()


@pytest.mark.parametrize(("scheduler", "program"), [("slurm", "sbatch"), ("pbs", "qsub"), ("lsf", "bsub")])
def test_submit_hands_over_the_printed_script(scheduler, program, cli, script, stand_in, tmp_path):
    stand_in(program, "cat > submitted")
    assert cli("launch", scheduler, "--submit", "--", "program")[0] == 0
    assert (tmp_path / "submitted").read_text() == script(scheduler, "program")
    stand_in(program, "exit 4")
    code, _, err = cli("launch", scheduler, "--submit", "--", "program")
    assert code == 1 and f"{program} refused" in err


@pytest.mark.parametrize("scheduler", ["pbs", "lsf"])
def test_dask_jobqueue_accepts_the_options_that_a_script_gives_it(scheduler, script, jobqueue):
    text = script(scheduler, "program", backend="dask-jobqueue", memory="2G", queue="long", account="ct")
    options = json.loads(text.split("<<'JSON'\n")[1].split("\nJSON\n")[0])
    kind, _ = getattr(jobqueue, options.pop("kind")), options.pop("jobs")
    job = kind.job_cls("tls://127.0.0.1:1", name="w", **options).job_script()
    assert "-q long" in job and "ct" in job and "--nworkers 2" in job


def test_a_dask_job_whose_workers_are_refused_ends_at_once(script, stand_in, jobqueue, tmp_path):
    stand_in("sbatch", "echo no such account >&2; exit 1")
    text = script("slurm-jobqueue", "program", interface="lo", tls="false")
    done = support.finish(start_job(text, tmp_path), 60)
    assert done.returncode == 1 and "no such account" in done.stderr.partition("could not start")[2]
    assert not list(tmp_path.glob(".parsolve*"))


def test_the_laptop_profile_runs_at_once():
    support.mpirun(2)
    done = support.parsolve("launch", "laptop", "--submit", "--", "parsolve", "doctor", "--json")
    found = json.loads(done.stdout)
    assert (found["backend"], found["workers"], found["launched_tasks"]) == ("mpi", 2, 2)
    assert sum(found["hosts"].values()) == 2 and os.path.isfile(found["mpi_library"]["file"])
    assert all(0 < seconds < 10 for seconds in found["reduction_seconds"].values())


def test_the_profile_of_a_running_scheduler_uses_its_workers(client):
    address = f"address={client.scheduler.address}"
    done = support.parsolve("launch", "dask-scheduler", "--set", address, "--submit", "--", "doctor")
    assert "backend dask workers 2 hosts" in " ".join(done.stdout.split()), done.stderr


def test_a_scheduler_off_this_machine_means_tls():
    def address(text, *more):
        return read_profile("dask-scheduler", (f"address={text}", *more)).address

    assert address("head.invalid:8786") == "tls://head.invalid:8786"
    assert address("head.invalid:8786", "tls=false") == "tcp://head.invalid:8786"
    assert address("localhost:8786") == "tcp://localhost:8786"


def test_a_solve_without_a_checkpoint_gets_a_warning(script):
    with pytest.warns(UserWarning, match="cannot be resumed"):
        script("slurm", "parsolve", "feasible", "model.mps")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("scheduler: slurm\nnode: 2", "unknown key 'node'; did you mean nodes?"),
        ("scheduler: slurm\nnodes: 2\nnodes: 3", "sets nodes twice"),
        ("scheduler: slurm\nnodes: 0", "nodes must be a whole number"),
        ("scheduler: slurm\nnodes: [1]", "nodes must be a whole number"),
        ("scheduler: slurm\ntime: 1:30", "time must be HH:MM:SS"),
        ("scheduler: slurm\ntime: 00:01:00\nwarning: 00:02:00", "warning must be shorter"),
        ('scheduler: slurm\nqueue: "a\\ntouch planted"', "queue must be one word"),
        ('scheduler: slurm\ndirectives: ["-x\\ntouch planted"]', "one line each"),
        ("scheduler: slurm\nenvironment: {a b: 1}", "environment must be names"),
        ("scheduler: slurm\nbackend: dask-jobqueue", "memory is missing"),
        ("scheduler: local\nbackend: dask\naddress: tcp://head.invalid:1", "without TLS"),
        ("scheduler: sge", "one of slurm, pbs, lsf, local"),
        ("nodes: 2", "scheduler is missing"),
        ("scheduler: [", "not valid YAML"),
        ("", "key: value"),
    ],
)
def test_a_bad_profile_is_refused_by_name(text, complaint, cli, tmp_path):
    (tmp_path / "site.yaml").write_text(text)
    code, out, err = cli("launch", "site.yaml", "--", "program")
    assert (code, out) == (2, "") and "site.yaml" in err and complaint in err


@pytest.mark.parametrize("command", [[], ["mpirun", "-n", "2", "program"], ["program", ":", "another"]])
def test_a_command_that_would_not_run_as_written_is_refused(command, cli):
    assert cli("launch", "slurm", "--", *command)[:2] == (2, "")


def test_a_shipped_profile_can_be_copied_and_an_unknown_one_lists_them(cli, tmp_path):
    (tmp_path / "site.yaml").write_text(cli("launch", "pbs", "--show-profile")[1])
    assert read_profile("site.yaml") == read_profile("pbs")
    code, _, err = cli("launch", "nowhere", "--", "program")
    help_text = cli("launch", "--help")[1].replace("-\n  ", "-")
    assert code == 2 and all(name in err and name in help_text for name in SHIPPED)
