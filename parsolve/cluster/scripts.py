"""Job scripts: filling the templates in launch/ from a profile, and submitting the result."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from tempfile import TemporaryFile

import jinja2

from parsolve.cluster.dask_job import tls_variables
from parsolve.cluster.profiles import Profile, shipped
from parsolve.errors import BackendError, InputError

_SOLVING = ("feasible", "hull", "classify", "lsq", "minimize", "mixture")
_ON_A_BACKEND = (*_SOLVING, "demo", "doctor")
_SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub"}
_JOBQUEUE = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "lsf": "LSFCluster"}


class _Code(str):
    """Text that goes into a script as it is. Everything else is quoted."""


def job_script(profile: Profile, command: Sequence[str]) -> str:
    """The script that runs `command` in the current folder."""
    if profile.backend == "mpi" and ":" in command:
        raise InputError(
            "an MPI launcher takes the argument ':' to begin another program; write it another way"
        )
    if os.path.basename(command[0]) in ("mpirun", "mpiexec", "srun") and profile.backend == "mpi":
        raise InputError(f"leave {command[0]} out of the command: the script starts the ranks, by `launcher`")
    if profile.python == sys.executable:
        _require_packages(profile)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(shipped("launch")),
        undefined=jinja2.StrictUndefined,
        finalize=_shell,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["code"] = _Code
    return templates.get_template(f"{profile.scheduler}.sh.j2").render(
        vars(profile),
        tasks=profile.tasks,
        own_cluster=_has_own_cluster(profile),
        folder=os.getcwd(),
        programs=os.path.dirname(profile.python),
        variables=_variables(profile),
        caps=_thread_caps(profile),
        command=_command(profile, command),
        walltime=_walltime(profile),
        jobqueue=json.dumps(_jobqueue_options(profile), indent=2)
        if profile.backend == "dask-jobqueue"
        else "",
    )


def submit_script(profile: Profile, script: str) -> None:
    """Queue `script`; the batch system prints the job's number. Without one, become the script."""
    if profile.scheduler == "local":
        with TemporaryFile() as file:
            file.write(os.fsencode(script))
            file.seek(0)
            os.set_inheritable(file.fileno(), True)
            os.execvp("bash", ["bash", f"/dev/fd/{file.fileno()}"])
    program = _SUBMIT[profile.scheduler]
    if shutil.which(program) is None:
        raise InputError(
            f"{program} is not on PATH. Submit from a login node, or drop --submit to get the script"
        )
    if status := subprocess.run([program], input=os.fsencode(script)).returncode:
        raise BackendError(f"{program} refused the job (status {status}); drop --submit to see the script")


def _shell(value: object) -> str:
    """`value` as one word of bash, on one line, so that no line of it can pass for a directive."""
    if isinstance(value, _Code):
        return value
    if isinstance(value, list | tuple):
        return " ".join(map(_shell, value))
    text = str(value)
    if re.fullmatch(r"[\w@%+=:,./-]+", text, re.ASCII):
        return text
    if text.isprintable() and not re.search(r"['$`\\~]", text):
        return f"'{text}'"
    return "$'" + "".join(map(_escape, text)) + "'"


def _escape(character: str) -> str:
    if character.isprintable():
        return "\\" + character if character in "'\\" else character
    return "".join(f"\\x{byte:02x}" for byte in os.fsencode(character))


def _has_own_cluster(profile: Profile) -> bool:
    return profile.backend.startswith("dask") and profile.scheduler != "local" and not profile.address


def _require_packages(profile: Profile) -> None:
    needed = {
        "cryptography": _has_own_cluster(profile) and profile.tls,
        "dask_jobqueue": profile.backend == "dask-jobqueue",
    }
    if missing := [name.replace("_", "-") for name in needed if needed[name] and find_spec(name) is None]:
        raise InputError(f"this Dask job needs more packages: run `pip install {' '.join(missing)}`")


def _command(profile: Profile, command: Sequence[str]) -> list[str]:
    """A command of parsolve's gets this Python and the profile's backend. Any other stays as it is."""
    if command[0] in _ON_A_BACKEND:
        command = ["parsolve", *command]
    if command[0] != "parsolve":
        return list(command)
    name, arguments = command[1:2], command[2:]
    given = {argument.partition("=")[0] for argument in arguments}
    if name and name[0] in _SOLVING and profile.scheduler != "local" and "--checkpoint" not in given:
        warnings.warn("without --checkpoint, a job that runs out of time cannot be resumed", stacklevel=1)
    options = _backend_options(profile) if name and name[0] in _ON_A_BACKEND else []
    return [profile.python, "-Pm", "parsolve", *name, *options, *arguments]  # the user's options win


def _backend_options(profile: Profile) -> list[str]:
    if _has_own_cluster(profile):
        return ["--scheduler", _Code('"$folder/scheduler.json"')]
    if profile.address:
        return ["--scheduler", profile.address]
    if profile.backend == "mpi":
        return ["--backend", "mpi"]
    return ["--backend", profile.backend, "--workers", str(profile.tasks * profile.threads)]


def _variables(profile: Profile) -> dict[str, str]:
    variables = tls_variables(profile.tls_ca, profile.tls_cert, profile.tls_key) if profile.tls_key else {}
    if profile.address:
        variables["DASK_SCHEDULER_ADDRESS"] = profile.address
    return variables | dict(profile.environment)


def _thread_caps(profile: Profile) -> dict[str, int]:
    """An MPI rank gives its cores to BLAS. Elsewhere each core has a shard and a thread of its own."""
    inner = profile.threads if profile.backend == "mpi" else 1
    libraries = ("OPENBLAS", "MKL", "BLIS", "NUMBA")
    return {"OMP_NUM_THREADS": profile.threads} | {f"{name}_NUM_THREADS": inner for name in libraries}


def _walltime(profile: Profile) -> str:
    if profile.scheduler == "lsf":
        return "{}:{:02}".format(*divmod(-(-profile.time // 60), 60))
    return f"{profile.time // 3600:02}:{profile.time // 60 % 60:02}:{profile.time % 60:02}"


def _jobqueue_options(profile: Profile) -> dict[str, object]:
    """One job of workers for each node."""
    return {
        "kind": _JOBQUEUE[profile.scheduler],
        "jobs": profile.nodes,
        "job_name": f"{profile.name}-workers",
        "processes": profile.tasks_per_node,
        "cores": profile.tasks_per_node * profile.threads,
        "memory": f"{profile.memory}iB",
        "walltime": _walltime(profile),
        "queue": profile.queue or None,
        "project" if profile.scheduler == "lsf" else "account": profile.account or None,
        "job_extra_directives": profile.directives,
        "shebang": "#!/bin/bash -l",
    }
