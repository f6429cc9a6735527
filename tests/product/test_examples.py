"""The examples run as their users would run them, and print what they promise."""

import json
import re
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from support import ROOT, run


@pytest.fixture
def example(tmp_path):
    def output(name, *args, **how):
        done = run([sys.executable, ROOT / "examples" / f"{name}.py", *args], cwd=tmp_path, **how)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return output


def test_tomography(example):
    plain, steered = map(float, re.findall(r"converged .* error ([\d.]+)%", example("tomography")))
    assert steered < plain / 2 < 10


@pytest.mark.skipif(find_spec("astra") is None, reason="astra-toolbox is not installed")
def test_astra_blocks(example):
    out = example("astra_blocks", 48, ranks=2)
    assert float(re.fullmatch(r"converged after \d+ passes on 2 ranks, error ([\d.]+)%\n", out)[1]) < 5


def test_dose_bounds(example):
    out = example("dose_bounds")
    assert re.findall(r"Gy: (\w+)", out) == ["feasible", "infeasible", "feasible"]
    assert {"tumour", "cord"} <= set(re.findall(r"(\w+): \d+ voxels in conflict", out))
    tumour, cord, body = np.array(re.findall(r"([\d.]+) to ([\d.]+) Gy", out)[:3], dtype=float)
    assert 60 <= tumour[0] <= tumour[1] <= 66 and cord[1] <= 55 and body[1] <= 62


def test_dask_session(example):
    assert example("dask_session").splitlines() == ["hull: inside outside", f"slabs: feasible {[*range(10)]}"]


def test_mpi_script_resumes_on_another_number_of_ranks(example):
    out = example("mpi_script", ranks=2)
    assert float(re.fullmatch(r"feasible after \d+ passes, ([\d.]+) from the planted point\n", out)[1]) < 0.01
    assert example("mpi_script", ranks=3).split(",")[1] == out.split(",")[1]


@pytest.mark.parametrize("backend", ["local", "mpi", "dask"])
def test_a_new_solver_runs_unchanged(example, backend):
    lines = example("new_solver", backend, ranks=2 if backend == "mpi" else None)
    offsets = np.random.default_rng(0).standard_cauchy((100_000, 3)) + [1, 2, 3]
    offsets -= json.loads(re.search(r"converged (\[.*?\])", lines)[1])
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    assert np.abs(directions.mean(axis=0)).max() < 1e-6  # the condition for a geometric median


@pytest.mark.parametrize("page", ["README.md", "docs/evidence.md", "docs/feasibility.md"])
def test_the_python_in_the_manual_runs_and_its_assertions_hold(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(block, names)
    assert names["r"].status in ("feasible", "infeasible")
