"""Running things the way users do: as commands, under mpirun, and on the reference data."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
SAMPLES = TESTS / "samples"
REFERENCE = ROOT.parent / "shared" / "data"
BIN = Path(sys.executable).parent
PARSOLVE = [sys.executable, "-m", "parsolve"]
MPI_SETTINGS = {
    "openmpi": {
        "OMPI_ALLOW_RUN_AS_ROOT": 1,
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1,
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "self,sm",
        "OMPI_MCA_mpi_yield_when_idle": 1,
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    },
    "impi-rt": {"I_MPI_FABRICS": "shm", "I_MPI_PIN": "off"},
}
"""They keep to this machine, and allow root and more ranks than cores."""


def reference(relative):
    """A path in the reference data, which is not part of the project. Skips the test if it is absent."""
    if not (REFERENCE / relative).exists():
        pytest.skip(f"the reference data ../shared/data/{Path(relative).parts[0]} is absent")
    return REFERENCE / relative


def environment(**extra):
    paths = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(TESTS)}
    # Tests start more ranks than there are cores, so a waiting rank should sleep and not spin.
    paths["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    return os.environ | paths | {name: str(value) for name, value in extra.items()}


def mpirun(ranks, **env):
    launcher = shutil.which("mpirun", path=environment(**env)["PATH"])
    if launcher is None:
        pytest.skip("no mpirun: install the mpich extra")
    return [*(loopback_only() if "other-mpi" in launcher else []), launcher, "-n", str(ranks)]


@cache
def loopback_only():
    """What runs a launcher in a network of its own, if that is allowed. Some listen on every interface."""
    prefix = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    allowed = (
        shutil.which("unshare") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    )
    return prefix if allowed else []


def mpi_library(wheel):
    """The variables that select an MPI wheel. All but MPICH have a folder of their own; see .ci/other-mpi."""
    if wheel == "mpich":
        return {}
    if not (home := Path(sys.prefix, "other-mpi", wheel)).exists():
        pytest.skip(f"{wheel} is absent: run `python3 dev.py .ci/other-mpi {wheel}`")
    found = {"PATH": f"{home / 'bin'}{os.pathsep}{environment()['PATH']}", "MPI4PY_LIBMPI": home / "lib"}
    return found | MPI_SETTINGS[wheel]


def start(command, *, ranks=None, cwd=None, env=None):
    """Start a command in a process group of its own."""
    command = [*(mpirun(ranks, **env or {}) if ranks else []), *map(str, command)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        command, cwd=cwd, env=environment(**env or {}), text=True, start_new_session=True, **pipes
    )


def finish(process, timeout=200):
    """Wait for a started command. One that hangs is killed, and fails the test."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{process.args} hung for {timeout} s:\n{process.communicate(timeout=20)[1]}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(command, *, timeout=200, **how):
    return finish(start(command, **how), timeout)


def parsolve(*args, **how):
    """Run the command line in a new process, or with `ranks=` under mpirun."""
    return run([*PARSOLVE, *args], **how)


def parsolve_json(*args, code=0, **how):
    done = parsolve(*args, "--json", **how)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)
