"""`parsolve doctor`."""

import json
import platform
import shutil
from collections.abc import Iterator
from typing import Any

import click

from parsolve import __version__

_PACKAGES = ("numpy", "scipy", "numba", "mpi4py", "distributed")


@click.command()
@click.option(
    "--backend", type=click.Choice(["auto", "local", "mpi", "dask"]), default="auto", help="As for a solve."
)
@click.option("--workers", type=int, help="Threads or Dask workers to start.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS|FILE", help="Use this running Dask scheduler.")
@click.option("--json", "as_json", is_flag=True, help="Print the findings as one JSON object.")
def doctor(backend: str, workers: int | None, scheduler: str | None, as_json: bool) -> None:
    """Show the MPI library, ranks, hosts, threads and latency.

    Start it the way you would start a solve: `mpirun -n 2 parsolve doctor`, or through `parsolve launch`.
    """
    from parsolve.backends.launcher import launched_rank
    from parsolve.cli.job import open_backend
    from parsolve.cluster.health import examine

    # The installation is shown first: it is what explains a team that fails to start.
    found = _installation() if launched_rank() == 0 else {}
    if found and not as_json:
        _show(_installation_lines(found))
    with open_backend(backend, workers, scheduler) as team:
        health = examine(team)
    if team.is_root and as_json:
        click.echo(json.dumps(found | health))
    elif team.is_root:
        _show(_team_lines(health))


def _installation() -> dict[str, Any]:
    from importlib.metadata import version

    from parsolve.backends.launcher import launched_tasks
    from parsolve.backends.mpi.library import describe_library
    from parsolve.backends.threads import allowed_cores
    from parsolve.jit import cache_folder

    versions = {"parsolve": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {package: version(package) for package in _PACKAGES},
        "mpi_library": describe_library(),
        "mpirun": shutil.which("mpirun"),
        "launched_tasks": launched_tasks(),
        "cores": len(allowed_cores()),
        "kernel_cache": cache_folder(),
    }


def _installation_lines(found: dict[str, Any]) -> Iterator[tuple[str, object]]:
    library = found["mpi_library"]
    yield "versions", ", ".join(f"{name} {number}" for name, number in found["versions"].items())
    yield (
        "MPI library",
        "{name}, {file}".format(**library) if library else "none: load one, or `pip install mpich`",
    )
    yield "mpirun", found["mpirun"] or "not on PATH"
    yield "launcher", f"started {found['launched_tasks']} tasks" if found["launched_tasks"] else "none"
    yield "cores", f"{found['cores']} for this process"
    yield (
        "kernel cache",
        found["kernel_cache"] or "none is writable, so every run compiles; set NUMBA_CACHE_DIR",
    )


def _team_lines(health: dict[str, Any]) -> Iterator[tuple[str, object]]:
    members = {"local": "threads", "mpi": "ranks", "dask": "workers"}[health["backend"]]
    yield "backend", health["backend"]
    yield members, health["workers"]
    yield "hosts", ", ".join(f"{host} x {count}" for host, count in health["hosts"].items())
    yield "BLAS threads", f"{health['blas_threads']} each"
    times = health["reduction_seconds"].items()
    yield (
        "reduction latency",
        ", ".join(f"{1e3 * seconds:.3g} ms for length {int(n):,}" for n, seconds in times),
    )


def _show(lines: Iterator[tuple[str, object]]) -> None:
    click.echo("\n".join(f"{label:<19}{value}" for label, value in lines))
