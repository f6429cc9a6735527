"""The package as users get it: installed outside the checkout, and on a machine without MPI."""

import json
import sys

import numpy as np
import pytest
from support import ROOT, parsolve, parsolve_json, run

PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]
A, TARGET = np.array([[1.0, 2], [3, -1], [4, 1]]), np.array([5.0, 1, 6])
SOLVE = ["feasible", "A.npy", "--equal", "b.npy"]


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", TARGET)
    return tmp_path


def succeed(command, **how):
    done = run(command, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(source, folder):
    if source == "wheel":
        succeed([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT])
        (requirement,) = folder.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = folder / "site"
    succeed([*PIP, "install", *OFFLINE, "--target", site, requirement])

    there, command = {"cwd": folder, "env": {"PYTHONPATH": site}}, site / "bin" / "parsolve"
    if source == "git":  # the same files again, so they need not be compiled again
        there["env"]["NUMBA_DISABLE_JIT"] = 1
    assert str(site) in succeed([sys.executable, "-c", "import parsolve; print(parsolve.__file__)"], **there)
    answer = json.loads(succeed([command, *SOLVE, "--method", "ppsa", "--json"], ranks=2, **there))
    assert (answer["backend"], answer["workers"]) == ("mpi", 2)
    assert answer["x"] == pytest.approx([1, 2], abs=1e-5)
    assert "#SBATCH" in succeed([command, "launch", "slurm", "--", "parsolve", "demo"], **there)


def test_without_an_mpi_library(folder):
    there = {"cwd": folder, "env": {"MPI4PY_LIBMPI": folder / "absent.so"}}
    for backend in ("local", "dask"):
        answer = parsolve_json(*SOLVE, "--backend", backend, "--workers", 1, **there)
        assert answer["x"] == pytest.approx([1, 2], abs=1e-5)
    refused = parsolve(*SOLVE, "--backend", "mpi", **there)
    assert refused.returncode == 2
    assert "pip install mpich" in refused.stderr and "Traceback" not in refused.stderr


def test_the_import_and_the_help_load_nothing_heavy():
    code = "import sys, parsolve.cli as c; c.commands(['--help'], standalone_mode=False); print(*sys.modules)"
    words = set(succeed([sys.executable, "-c", code]).split())
    assert {"feasible", "minimize", "parsolve.cli.hull"} <= words
    assert not words & {"numpy", "scipy", "numba", "distributed", "mpi4py"}
