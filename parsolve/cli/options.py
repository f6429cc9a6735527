"""The options that the solving commands share."""

from __future__ import annotations

import functools
import gc
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from parsolve.data import File

_SHARED = {
    "--method": {"metavar": "NAME", "help": "The method (see above for the names)."},
    "--tol": {"type": float, "help": "The tolerance."},
    "--max-iter": {"type": int, "help": "Stop after this many iterations."},
    "--time-limit": {"type": float, "metavar": "SECONDS", "help": "Stop after this long, reading included."},
    "--checkpoint": {"metavar": "FILE", "help": "Save the state here, and resume from it if it exists."},
    "--checkpoint-every": {"type": float, "metavar": "SECONDS", "help": "Time between saves.  [default: 60]"},
    "--backend": {
        "type": click.Choice(["auto", "local", "mpi", "dask"]),
        "default": "auto",
        "help": "auto: MPI under a launcher, Dask with --scheduler, and otherwise threads.",
    },
    "--workers": {"type": int, "help": "Threads or Dask workers to start.  [default: one per core]"},
    "--scheduler": {"metavar": "ADDRESS|FILE", "help": "Use this running Dask scheduler."},
    "--out": {"metavar": "FILE.npz|FILE.csv", "help": "Write the result; `parsolve verify` checks an .npz."},
    "--plot": {"metavar": "FILE.png", "help": "Draw the result."},
    "--json": {"is_flag": True, "help": "Print the result as one JSON object."},
    "--progress/--no-progress": {"default": None, "help": "Show progress.  [default: on a terminal]"},
}


def solving(command: Callable[..., None]) -> Callable[..., None]:
    """Add the shared options to `command`, and hand it a `Job` that holds them as its first argument."""

    @functools.wraps(command)
    def with_job(**given: Any) -> None:
        # Searching the objects of NumPy, SciPy and Numba for garbage would take a fifth of a small solve.
        gc.disable()
        from parsolve.cli.job import Job

        gc.freeze()
        gc.enable()
        names = (flag.partition("/")[0].removeprefix("--").replace("-", "_") for flag in _SHARED)
        with Job(**{name: given.pop(name) for name in names}) as job:
            command(job, **given)
        raise SystemExit(job.exit_code)

    for flag, details in reversed(_SHARED.items()):
        with_job = click.option(flag, **details)(with_job)  # type: ignore[arg-type]
    return with_job


def number_or_file(text: str | None, table: str | None = None) -> float | File | None:
    """The value of an option that takes a number, the path of a vector, or a column of `table`."""
    from parsolve.data import File

    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        return File(text if table is None or names_a_file(text, in_doubt=True) else f"{table}:{text}")


def names_a_file(text: str, *, in_doubt: bool) -> bool:
    """A file looks like a path and exists; a column does neither. If only one holds, `in_doubt` decides."""
    from parsolve.data import split_path

    path, _ = split_path(text)
    looks_like_path = any(mark in text for mark in "./:")
    return looks_like_path if looks_like_path == os.path.exists(path) else in_doubt
