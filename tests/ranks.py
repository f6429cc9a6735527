"""Calling a test's function on MPI ranks. They stay for the next call, since starting them takes seconds."""

import importlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest
import support


class Ranks:
    """Calls and answers are files in a folder, numbered in turn."""

    def __init__(self, size, **env):
        self.size, self.environment, self.process = size, support.environment(**env), None

    def __call__(self, function, *args, timeout=200):
        """Each rank's value of `function(*args, backend="mpi")`, for a function at a module's top level."""
        if self.process is None:
            self._start()
        call = Path(self.folder.name) / str(next(self.calls))
        where = Path(sys.modules[function.__module__].__file__).parent
        _write(call, (str(where), function.__module__, function.__name__, pickle.dumps(args)))
        answers = [call.with_suffix(f".{rank}") for rank in range(self.size)]
        deadline = time.monotonic() + timeout
        while not all(answer.exists() for answer in answers):
            if self.process.poll() is not None or time.monotonic() > deadline:
                log = (call.parent / "log").read_text()
                self.close()
                pytest.fail(f"the ranks ended, or hung for {timeout} s:\n{log}")
            time.sleep(0.02)
        return [pickle.loads(answer.read_bytes()) for answer in answers]

    def _start(self):
        command = [*support.mpirun(self.size, **self.environment), sys.executable, __file__]
        self.folder, self.calls = tempfile.TemporaryDirectory(), count()
        with open(Path(self.folder.name) / "log", "w") as log:
            pipes = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.process = subprocess.Popen(
                [*command, self.folder.name, str(os.getpid())],
                env=self.environment,
                cwd=self.folder.name,
                start_new_session=True,
                **pipes,
            )

    def close(self):
        if self.process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.folder.cleanup()
            self.process = None


def _write(path, value):
    (draft := Path(f"{path}.draft")).write_bytes(pickle.dumps(value))
    draft.rename(path)


def _serve(folder, parent):
    from mpi4py import MPI

    import parsolve.backends  # noqa: F401  (an uncaught error now ends all ranks)

    for call in (Path(folder) / str(number) for number in count()):
        while not call.exists():
            os.kill(int(parent), 0)  # raises once the tests are gone
            time.sleep(0.05)
        where, module, name, args = pickle.loads(call.read_bytes())
        sys.path.insert(0, where)
        value = getattr(importlib.import_module(module), name)(*pickle.loads(args), backend="mpi")
        _write(call.with_suffix(f".{MPI.COMM_WORLD.rank}"), value)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
