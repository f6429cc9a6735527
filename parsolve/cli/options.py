"""The options that the solving commands share."""

from __future__ import annotations

import functools
import gc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from parsolve.errors import InputError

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


drop_missing_option = click.option(
    "--drop-missing", is_flag=True, help="Leave out the rows that lack a value, and say which."
)


def choice_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that `chosen_table` takes."""
    for option in (
        drop_missing_option,
        click.option("--exclude-columns", metavar="A,B,...", help="The columns to leave out."),
        click.option(
            "--columns", metavar="A,B,...", help="The numeric columns, by name or position.  [default: all]"
        ),
    ):
        command = option(command)
    return command


def chosen_table(
    path: str,
    columns: str | None,
    exclude_columns: str | None,
    drop_missing: bool,
    label: str | None = None,
    id: str | None = None,
) -> File:
    """The table at `path`, with the columns and rows that the options choose."""
    from parsolve.data import File

    if columns and exclude_columns:
        raise InputError("give either --columns or --exclude-columns")
    chosen, excluded = (
        tuple(map(str.strip, text.split(","))) if text else () for text in (columns, exclude_columns)
    )
    return File(path, chosen or None, label, id, without=excluded, drop_missing=drop_missing)


def number_or_file(text: str | None, table: File | None = None) -> float | File | None:
    """The value of an option that takes a number, the path of a vector, or a column of `table`."""
    from parsolve.data import File

    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        if table is None:
            return File(text)
        path = text if names_a_file(text, in_doubt=True) else f"{table.path}:{text}"
        return File(path, drop_missing=table.drop_missing)


def names_a_file(text: str, *, in_doubt: bool) -> bool:
    """A file looks like a path and exists; a column does neither. If only one holds, `in_doubt` decides."""
    from parsolve.data import is_present, split_path

    path, _ = split_path(text)
    looks_like_path = any(mark in text for mark in "./:")
    return looks_like_path if looks_like_path == is_present(path) else in_doubt
