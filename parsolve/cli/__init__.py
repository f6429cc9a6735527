"""The `parsolve` command. A command's module imports NumPy and the solvers only when it runs."""

import sys
import warnings
from importlib import import_module

import click

from parsolve import __version__
from parsolve.errors import BackendError, InputError

_COMMANDS = "feasible hull classify lsq minimize mixture verify convert launch doctor demo".split()  # noqa: SIM905


class _Commands(click.Group):
    """Each command is the function of its name in the module of its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name) if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="parsolve")
def commands() -> None:
    """Distributed solvers, on threads, under mpirun or on a Dask cluster.

    Exit codes: 0 a verdict, 1 a failure, 2 bad input, 3 no verdict, 75 stopped with a checkpoint to resume.
    """


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"parsolve: warning: {message}\n"
    try:
        commands(prog_name="parsolve")
    except (InputError, BackendError, OSError, MemoryError) as error:
        from parsolve.backends.launcher import launched_rank
        from parsolve.backends.mpi.abort import abort_unless_agreed, is_agreed

        status = 2 if isinstance(error, InputError | MemoryError) else 1
        notes = getattr(error, "__notes__", []) if isinstance(error, MemoryError) else []
        if not is_agreed(error) or launched_rank() == 0:
            click.echo(
                f"parsolve: error: {': '.join([*notes, str(error) or type(error).__name__])}", err=True
            )
        abort_unless_agreed(error, status)
        sys.exit(status)
