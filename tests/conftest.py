import gc
import os
import signal
import sys
import warnings
from contextlib import ExitStack

import cloudpickle
import dask
import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the limit is set)
from ranks import Ranks
from threadpoolctl import threadpool_limits

from parsolve.backends.dask.cluster import start_client
from parsolve.cli import main

# An idle Dask process watches itself with 3% of a core, and the tests keep several.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "1s"
dask.config.refresh()

FIRST = ("ranks", "dask", "slurm", "cluster", "product")
"""Groups and folders whose tests take long or wait. They go first, so that all processes end together."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """In a parallel run, what several tests share is set up in one process only."""
    if not hasattr(config, "workerinput"):
        return
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(_shared_by(item)))
    items.sort(key=_turn)


def _shared_by(item):
    """The ranks or the Dask cluster that a test uses, or else its module, which has fixtures and imports."""
    if "on_backend" in item.fixturenames:
        return {"mpi": "ranks", "dask": "dask"}.get(item.callspec.params["on_backend"], item.path.stem)
    if "on_ranks" in item.fixturenames:
        return "ranks"
    return "dask" if "client" in item.fixturenames else item.path.stem


def _turn(item):
    names = (item.get_closest_marker("xdist_group").args[0], item.path.parent.name)
    return next((turn for turn, name in enumerate(FIRST) if name in names), len(FIRST))


def pytest_collection_finish():
    gc.freeze()  # the tests' imports are so many objects that each search for garbage would be slow


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Idle BLAS threads spin, on cores that the ranks and workers of other tests need."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts background jobs with SIGINT ignored, which the processes of a test would inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def client():
    """Two Dask worker processes on loopback. A test that kills workers starts a cluster of its own."""
    with ExitStack() as stack:
        yield start_client(2, stack)


@pytest.fixture(scope="session")
def on_ranks():
    """`on_ranks(n, f, *args)` is each rank's value of `f(*args, backend="mpi")`.

    Later tests get the same processes, so `f` must undo what it changes in them.
    """
    teams = {size: Ranks(size) for size in (2, 3)}
    yield lambda size, *call: teams[size](*call)
    for team in teams.values():
        team.close()


@pytest.fixture(params=["threads", "mpi", "dask"])
def on_backend(request, on_ranks):
    """`on_backend(f, *args)` is `f(*args, backend=...)` on three threads, on two ranks and on two workers.

    `f` stands at the top level of its module and passes its keyword arguments on to the solves.
    """

    def call(function, *args):
        if request.param == "threads":
            return function(*args, backend="local", workers=3)
        if request.param == "dask":
            cloudpickle.register_pickle_by_value(module := sys.modules[function.__module__])
            try:
                return function(*args, backend=request.getfixturevalue("client"))
            finally:
                cloudpickle.unregister_pickle_by_value(module)
        return on_ranks(2, function, *args)[0]

    return call


@pytest.fixture
def cli(capsys, monkeypatch):
    """`cli(*args)` runs the command line in this process, and gives its exit code, output and errors."""

    def call(*args):
        monkeypatch.setattr(sys, "argv", ["parsolve", *map(str, args)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return call
