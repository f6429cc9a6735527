"""Thread caps, and the cache of compiled kernels when it is shared, unwritable, full or damaged."""

import json
import sys
from contextlib import closing

import pytest
import support
from descent import solve
from ranks import Ranks
from threadpoolctl import threadpool_info, threadpool_limits

from parsolve.backends.threads import BLAS_VARIABLES, allowed_cores

KERNEL = """
import json, resource, sys
from parsolve.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))

if "ranks" in sys.argv:
    from mpi4py import MPI
    MPI.COMM_WORLD.Barrier()
if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
sys.stdout.write(json.dumps([quadruple(3.0), len(quadruple.stats.cache_misses)]) + "\\n")
"""


@pytest.fixture
def compile_kernel(tmp_path):
    """Runs a kernel in a new process, or on ranks. Gives how many of them had to compile it."""
    (tmp_path / "module.py").write_text(KERNEL)

    def run(*words, ranks=None, **env):
        env = {"NUMBA_CACHE_DIR": tmp_path / "cache"} | env
        done = support.run([sys.executable, tmp_path / "module.py", *words], ranks=ranks, env=env)
        assert done.returncode == 0, done.stderr
        values, misses = zip(*map(json.loads, done.stdout.splitlines()), strict=True)
        assert values == (12.0,) * (ranks or 1)
        return sum(misses)

    return run


def test_one_rank_compiles_for_all_and_a_damaged_cache_heals(compile_kernel, tmp_path):
    assert compile_kernel("ranks", ranks=3) == 1
    indexes = list((tmp_path / "cache").rglob("module.*.nbi"))
    assert len(indexes) == 2
    for index in indexes:
        index.write_bytes(index.read_bytes()[:40])
    assert compile_kernel("ranks", ranks=2) == 1


def test_kernels_run_where_no_cache_can_be_made(compile_kernel, tmp_path):
    (blocked := tmp_path / "__pycache__").touch()  # permissions would not stop root
    assert compile_kernel(NUMBA_CACHE_DIR=blocked, HOME=blocked, XDG_CACHE_HOME=blocked) == 1
    assert not list(tmp_path.rglob("*.nbi"))


def test_kernels_run_when_the_cache_is_full(compile_kernel):
    assert compile_kernel("full") == 1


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
