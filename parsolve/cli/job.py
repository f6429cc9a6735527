"""What every solving command does around its solve: check paths, open the team, report and write."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import click
import numpy as np

from parsolve.backends import Team, open_team
from parsolve.backends.launcher import under_mpi_launcher
from parsolve.cli.inputs import dropped_rows, settled
from parsolve.data import File, is_glob, parts_of, replacing, require_writable, split_path
from parsolve.errors import InputError
from parsolve.run import Outcome
from parsolve.run.result_files import ResultFile, jsonable, public_fields, write_result, write_table
from parsolve.run.results import NO_VERDICT
from parsolve.run.signals import stop_requests
from parsolve.run.summary import Table, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXIT_NO_VERDICT, _EXIT_RESUMABLE = 3, 75  # 75 is EX_TEMPFAIL of sysexits.h: try again


@dataclass
class Job:
    """Call `begin`, solve with `options`, then call `finish`."""

    method: str | None
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    checkpoint: str | None
    checkpoint_every: float | None
    backend: str
    workers: int | None
    scheduler: str | None
    out: str | None
    plot: str | None
    json: bool
    progress: bool | None
    exit_code: int = 1

    def __enter__(self) -> Self:
        self._inputs: dict[str, object] = {}
        self._own_outputs: list[tuple[str, str | None, tuple[str, ...]]] = []
        self._began, self._stack = perf_counter(), ExitStack()
        self._stack.enter_context(stop_requests())  # a signal during the reading waits for the loop
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if isinstance(error, MemoryError) and (paths := dict.fromkeys(_input_paths(self._inputs))):
            error.add_note(f"the problem of {' and '.join(paths)} does not fit in memory")
        self._stack.__exit__(kind, error, trace)

    def will_write(self, flag: str, path: str | None, endings: tuple[str, ...]) -> None:
        """Have `begin` check the path of an output that only this command has."""
        self._own_outputs.append((flag, path, endings))

    def begin(self, **inputs: object) -> Team:
        """Open the team and check the output paths.

        `inputs` is what `parsolve verify` needs to state the problem again: JSON values and `File`s. The
        solve reads them as `self.inputs` has them, which knows the rows to drop.
        """
        self._inputs = inputs
        self.team = self._stack.enter_context(open_backend(self.backend, self.workers, self.scheduler))
        self.team.once(self._check_outputs)
        self.inputs = self.team.once(lambda: settled(inputs))
        return self.team

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments for the solve. `method` and `tol` are there only if they were given."""
        limit = self.time_limit
        if limit is not None and limit > 0:
            limit = max(0.0, limit - (perf_counter() - self._began))
        given = {name: value for name in ("method", "tol") if (value := getattr(self, name)) is not None}
        return given | {
            "backend": self.team,
            "max_iter": self.max_iter,
            "time_limit": limit,
            "checkpoint": self.checkpoint,
            "checkpoint_every": self.checkpoint_every,
            "progress": sys.stderr.isatty() if self.progress is None else self.progress,
        }

    def finish(
        self,
        result: Outcome,
        *,
        table: Mapping[str, Any],
        draw: Callable[[Figure], None],
        notes: Iterable[str] = (),
        extra: Mapping[str, object] | None = None,
    ) -> None:
        """Print the summary or the JSON, and write the files: `table` is the CSV, `draw` fills a Figure.

        `notes` adds lines to the summary, and `extra` fields to the JSON and the .npz. The arguments are used
        on the root alone.
        """
        team = self.team
        fields = public_fields(result) | dict(extra or {}) | {"backend": team.name, "workers": team.size}
        fields |= dropped_rows(self.inputs)

        def publish() -> None:
            # Printing comes first: if the disk is full, the answer is not lost.
            if self.json:
                success = {"success": result.success} if hasattr(result, "success") else {}
                click.echo(json.dumps(jsonable(fields | success), allow_nan=False))
            else:
                *details, effort = result._summary()
                is_cut = any(isinstance(one, Table) and one.size > one.shown for one in details)
                hint = ["--out or --json gives them all"] if is_cut and not self.out else []
                click.echo(as_text([*details, *hint, *notes, f"{effort} on {team.name} x {team.size}"]))
            if self.out and self.out.lower().endswith(".csv"):
                write_table(self.out, table)
            elif self.out:
                command = str(click.get_current_context().command.name)
                write_result(self.out, ResultFile(command, self._inputs, fields))
            if self.plot:
                _write_plot(self.plot, draw)

        team.once(publish)
        undecided = np.isin(np.asarray(fields["status"], dtype=str), NO_VERDICT).any()
        without_verdict = _EXIT_RESUMABLE if result.resumable else _EXIT_NO_VERDICT
        self.exit_code = without_verdict if undecided else 0

    def _check_outputs(self) -> None:
        taken = dict.fromkeys(_input_paths(self._inputs), "an input")
        for flag, path, endings in (
            ("--checkpoint", self.checkpoint, ("",)),
            ("--out", self.out, (".npz", ".csv")),
            ("--plot", self.plot, (".png", ".svg", ".pdf")),
            *self._own_outputs,
        ):
            if path is None:
                continue
            for other, use in taken.items():
                if same_file(path, other):
                    raise InputError(f"{flag} {path} would overwrite {use}; choose another name")
            if not path.lower().endswith(endings):
                raise InputError(f"{flag} {path} must end in {' or '.join(endings)}")
            require_writable(path, flag)
            taken[path] = f"the file of {flag}"
        if self.plot and find_spec("matplotlib") is None:
            raise InputError("--plot needs Matplotlib: run `pip install matplotlib`")


def open_backend(backend: str, workers: int | None, scheduler: str | None) -> Team:
    """The team that the command line asks for."""
    if scheduler is not None:
        if backend not in ("auto", "dask"):
            raise InputError(f"--scheduler is for Dask; drop it or --backend {backend}")
        from parsolve.backends.dask.team import DaskTeam

        return DaskTeam.start(workers, scheduler)
    if backend == "auto":
        backend = "mpi" if under_mpi_launcher() else "local"
    return open_team(backend, workers)


def same_file(a: str, b: str) -> bool:
    if os.path.exists(a) and os.path.exists(b):
        return os.path.samefile(a, b)
    return os.path.realpath(a) == os.path.realpath(b)


def _input_paths(value: object) -> Iterator[str]:
    if isinstance(value, File):
        path, _ = split_path(value.path)
        yield from parts_of(path) if is_glob(path) else [path]
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _input_paths(item)


def _write_plot(path: str, draw: Callable[[Figure], None]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), dpi=120, layout="constrained")
    draw(figure)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower())
