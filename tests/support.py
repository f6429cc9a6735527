"""Running things the way users do: as commands, under mpirun, and on the reference data."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
SAMPLES = TESTS / "samples"
REFERENCE = ROOT.parent / "shared" / "data"
BIN = Path(sys.executable).parent
PARSOLVE = [sys.executable, "-m", "parsolve"]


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


def mpirun(ranks):
    launcher = shutil.which("mpirun", path=environment()["PATH"])
    if launcher is None:
        pytest.skip("no mpirun: install the mpich extra")
    return [launcher, "-n", str(ranks)]


def start(command, *, ranks=None, cwd=None, env=None):
    """Start a command in a process group of its own."""
    command = [*(mpirun(ranks) if ranks else []), *map(str, command)]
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
