"""What a Dask job script runs: `drive` on the first node, and `work` once for each task.

They meet in a folder that only the user can read, on a file system that the nodes share. Scripts that users
have kept call these two commands, so their arguments must keep working.
"""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import click

from parsolve.run.job_folder import JobFolder

_STOPPING = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_POLL = 0.05  # seconds


def tls_variables(authority: str, certificate: str, key: str) -> dict[str, str]:
    """The environment that makes Dask insist on TLS with these files."""
    files = {"CA_FILE": authority}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        files |= {f"{role}__CERT": certificate, f"{role}__KEY": key}
    variables = {f"TLS__{name}": path for name, path in files.items()} | {"REQUIRE_ENCRYPTION": "True"}
    return {f"DASK_DISTRIBUTED__COMM__{name}": value for name, value in variables.items()}


def _keys_in(folder: Path) -> dict[str, str]:
    certificate, key = str(folder / "cert.pem"), str(folder / "key.pem")
    return tls_variables(certificate, certificate, key) if os.path.exists(key) else {}


@click.group()
def main() -> None:
    """The parts of a Dask job. See `parsolve launch`."""


@main.command()
@click.argument("folder", type=Path)
@click.option("--threads", type=int, default=1)
@click.option("--interface")
def work(folder: Path, threads: int, interface: str | None) -> None:
    """Be one worker of the cluster in FOLDER."""

    _pass_on_signals(JobFolder(folder))
    from parsolve.backends.dask.site import use_settings
    from parsolve.backends.dask.worker import serve

    while not (folder / "scheduler.json").exists():
        if not folder.exists():
            return
        time.sleep(_POLL)
    use_settings(_keys_in(folder))
    sys.path.append(os.getcwd())  # the user's own modules
    address = json.loads((folder / "scheduler.json").read_text())["address"]
    serve(address, threads, interface=interface, silence_logs="ERROR")


@main.command()
@click.argument("folder", type=Path)
@click.argument("command", nargs=-1, required=True)
@click.option("--workers", type=int, required=True, help="Start COMMAND once so many have joined,")
@click.option("--wait", type=float, required=True, help="or after so many seconds with those that have.")
@click.option("--interface")
@click.option("--tls/--no-tls", default=True)
def drive(
    folder: Path, command: tuple[str, ...], workers: int, wait: float, interface: str | None, tls: bool
) -> None:
    """Run a scheduler, and COMMAND beside it. With a jobqueue.json in FOLDER, submit the workers too."""
    _pass_on_signals(job := JobFolder(folder))
    try:
        cluster = _open_cluster(folder, interface, tls)
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(f"parsolve: error: could not start the Dask cluster: {error}")
    with cluster:
        deadline = time.monotonic() + wait
        while len(cluster.scheduler.workers) < workers and time.monotonic() < deadline:
            if job.stop_is_asked():
                sys.exit("parsolve: error: the job was stopped while it waited for its Dask workers")
            time.sleep(_POLL)
        if not (joined := len(cluster.scheduler.workers)):
            sys.exit(f"parsolve: error: no Dask worker joined in {wait:g} s; check wait and interface")
        click.echo(f"parsolve: {joined} of {workers} Dask workers at {cluster.scheduler_address}", err=True)
        variables = {"DASK_SCHEDULER_ADDRESS": cluster.scheduler_address, JobFolder.VARIABLE: str(folder)}
        status = subprocess.call(command, env=os.environ | variables)
    sys.exit(status if status >= 0 else 128 - status)


def _pass_on_signals(job: JobFolder) -> None:
    """The batch system may signal every task, but the solve needs its cluster until it has saved."""
    for number in _STOPPING:
        signal.signal(number, lambda *_: job.ask_to_stop())


def _open_cluster(folder: Path, interface: str | None, tls: bool) -> Any:
    from parsolve.backends.dask import site
    from parsolve.data import replacing

    if tls:
        site.make_keys(folder)
    site.use_settings(keys := _keys_in(folder))
    protocol = "tls" if tls else "tcp"
    if (folder / "jobqueue.json").exists():
        prologue = [f"source {shlex.quote(str(folder / 'prepare.sh'))}"]
        prologue += [f"export {name}={shlex.quote(value)}" for name, value in keys.items()]
        options = json.loads((folder / "jobqueue.json").read_text())
        cluster = site.open_jobqueue(protocol, interface, job_script_prologue=prologue, **options)
    else:
        cluster = site.open_scheduler(protocol, interface)
    with replacing(folder / "scheduler.json") as temporary:
        temporary.write_text(json.dumps({"address": cluster.scheduler_address}))
    return cluster


if __name__ == "__main__":
    main()
