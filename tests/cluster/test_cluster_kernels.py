"""Thread caps, and the cache of compiled kernels when it is shared, unwritable, full or damaged."""

import json
import os
import resource
import sys
from contextlib import closing
from importlib import import_module
from types import ModuleType

import pytest
import support
from descent import solve
from ranks import Ranks
from threadpoolctl import threadpool_info, threadpool_limits

from parsolve.backends.threads import BLAS_VARIABLES, allowed_cores
from parsolve.jit.fingerprint import digest

ON_RANKS = """
import json, sys
from mpi4py import MPI
from parsolve.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))

MPI.COMM_WORLD.Barrier()
sys.stdout.write(json.dumps([quadruple(3.0), len(quadruple.stats.cache_misses)]) + "\\n")
"""
HELPER = "from parsolve.jit import inline\nSHIFT = {}\n@inline\ndef scaled(x): return {} * x"
CALLER = """
import kernel_helper
from kernel_helper import SHIFT
from parsolve.jit import kernel

@kernel
def line(x):
    return kernel_helper.scaled(x) + SHIFT
"""


def test_one_rank_compiles_for_all(tmp_path):
    (tmp_path / "module.py").write_text(ON_RANKS)
    done = support.run([sys.executable, tmp_path / "module.py"], ranks=2, env={"NUMBA_CACHE_DIR": tmp_path})
    assert sorted(map(json.loads, done.stdout.splitlines())) == [[12, 0], [12, 1]], done.stderr


@pytest.fixture
def line(tmp_path, monkeypatch):
    """Loads a kernel and its helper's module afresh. Gives its value at 10, and whether it was compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def load(slope=2, shift=1):
        for name, text in {"kernel_helper": HELPER.format(shift, slope), "kernel_caller": CALLER}.items():
            (path := tmp_path / f"{name}.py").write_text(text)
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            exec(compile(text, path, "exec"), vars(module))
        return module.line(10.0), bool(module.line.stats.cache_misses)

    return load


def test_a_changed_helper_or_constant_in_another_file_is_noticed(line):
    assert [line(), line(slope=3), line(shift=5), line()] == [(21, True), (31, True), (25, True), (21, False)]


def test_every_kernel_has_the_same_digest_in_another_process():
    """One that mentioned an object's address would be compiled by every job."""
    code = """if True:
        import importlib, pathlib, parsolve.jit.fingerprint as f
        root = pathlib.Path(f.__file__).parents[2]
        for path in sorted(root.glob("parsolve/**/*.py")):
            if "kernel\\ndef " in path.read_text():
                module = importlib.import_module(".".join(path.relative_to(root).with_suffix("").parts))
                for name, value in vars(module).items():
                    if hasattr(value, "py_func"):
                        print(module.__name__, name, f.digest(value))"""
    theirs = [line.split() for line in support.run([sys.executable, "-c", code]).stdout.splitlines()]
    assert len(theirs) > 20
    assert [
        [module, name, digest(getattr(import_module(module), name))] for module, name, _ in theirs
    ] == theirs


def test_each_kind_of_processor_keeps_its_own_kernels(line, tmp_path):
    assert line() == (21, True)
    code = "from kernel_caller import line; print(line(10.0), len(line.stats.cache_misses))"
    other = support.run([sys.executable, "-c", code], cwd=tmp_path, env={"NUMBA_CPU_NAME": "generic"})
    assert other.stdout.split() == ["21.0", "1"], other.stderr
    assert line() == (21, False) and len(list((tmp_path / "cache").rglob("*.kernel"))) == 2


def test_a_damaged_kernel_is_replaced_and_one_long_outdated_is_removed(line, tmp_path):
    line()
    (path,) = tmp_path.rglob("*.kernel")
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    assert [line(), line()] == [(21, True), (21, False)]
    os.utime(path, (0, 0))
    assert line(slope=3) == (31, True) and not path.exists()


def test_kernels_go_to_the_first_folder_that_can_be_made_or_to_none(line, tmp_path, monkeypatch):
    for blocked in ("cache", "__pycache__"):
        (tmp_path / blocked).touch()  # permissions would not stop root
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert line() == (21, True) and not list(tmp_path.rglob("*.kernel"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert [line(), line()] == [(21, True), (21, False)]


def test_kernels_run_when_the_cache_is_full(line, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        found = line()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == (21, True) and not list(tmp_path.rglob("*.kernel*"))


def blas_threads_in_a_solve(**options):
    seen = []
    with threadpool_limits(7):
        solve(steps=1, callback=lambda _: seen.extend(threadpool_info()), **options)
        after = threadpool_info()
    return [
        max(found["num_threads"] for found in both if found["user_api"] == "blas") for both in (seen, after)
    ]


@pytest.fixture
def openblas(monkeypatch):
    if {found["internal_api"] for found in threadpool_info() if found["user_api"] == "blas"} != {"openblas"}:
        pytest.skip("NumPy is not built on OpenBLAS")
    for variable in ("OMP_NUM_THREADS", *BLAS_VARIABLES.values()):
        monkeypatch.delenv(variable, raising=False)


def test_ranks_share_the_cores(openblas):
    with closing(Ranks(2)) as ranks:  # new ones, without the variables
        counts = ranks(blas_threads_in_a_solve)
    for during, after in counts:
        assert 1 <= during <= max(1, len(allowed_cores()) // 2) and after == 7


@pytest.mark.parametrize(
    ("variable", "threads"), [("OMP_NUM_THREADS", 7), ("OPENBLAS_NUM_THREADS", 7), ("MKL_NUM_THREADS", 1)]
)
def test_the_cap_yields_to_a_variable_that_the_library_obeys(variable, threads, openblas, monkeypatch):
    monkeypatch.setenv(variable, "7")
    assert blas_threads_in_a_solve() == [threads, 7]
