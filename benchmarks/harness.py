"""Timing contestants in processes of their own, in turn, and printing ratios beside their targets.

A contestant is a function at the top level of a benchmark module. It builds its problem, warms up (so that
compilation is left out), times the part that counts, and returns a dict of numbers with "seconds" in it.
"""

import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "benchmarks" / ".data"
"""Generated and downloaded inputs are kept here between runs."""


@dataclass
class Contestant:
    """`function(**arguments)`, under mpirun if `ranks` is given. BLAS gets `threads` threads."""

    function: Callable[..., dict[str, Any]]
    arguments: dict[str, Any] = field(default_factory=dict)
    ranks: int | None = None
    threads: int = 1

    def run(self) -> dict[str, Any]:
        module = Path(str(sys.modules[self.function.__module__].__file__)).stem
        command = [sys.executable, "-m", "benchmarks.harness", module, self.function.__name__]
        if self.ranks:
            wheel = Path(sys.executable).with_name("mpirun")
            command = [str(wheel) if wheel.exists() else "mpirun", "-n", str(self.ranks), *command]
        caps = dict.fromkeys(
            ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), str(self.threads)
        )
        done = subprocess.run(
            [*command, json.dumps(self.arguments)],
            cwd=ROOT,
            env=os.environ | caps,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        return json.loads(done.stdout.splitlines()[-1])


def race(contestants: dict[str, Contestant], rounds: int = 3) -> dict[str, dict[str, Any]]:
    """Run the contestants in turn, `rounds` times; print and return the median of each figure."""
    runs = [{name: contestant.run() for name, contestant in contestants.items()} for _ in range(rounds)]
    medians = {
        name: {figure: statistics.median_low(run[name][figure] for run in runs) for figure in runs[0][name]}
        for name in contestants
    }
    for name, figures in medians.items():
        shown = (f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items())
        print(f"    {name}: {', '.join(shown)}", flush=True)
    return medians


def report(what: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    """Print one figure, and whether it meets its target."""
    verdict = ""
    if at_least is not None:
        verdict = f"(target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'})"
    elif at_most is not None:
        verdict = f"(target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'})"
    print(f"  {what:<66} {value:9.4g}  {verdict}", flush=True)


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of `action`, and its last value. Under MPI the ranks start together."""
    seconds = []
    for _ in range(repeats):
        if "mpi4py.MPI" in sys.modules:
            sys.modules["mpi4py.MPI"].COMM_WORLD.Barrier()
        began = perf_counter()
        value = action()
        seconds.append(perf_counter() - began)
    return statistics.median(seconds), value


def peak_bytes() -> int:
    """The largest resident size that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _contend(module: str, function: str, arguments: str) -> None:
    figures = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**json.loads(arguments))
    if "mpi4py.MPI" in sys.modules:  # the slowest and the largest rank count
        ranks = sys.modules["mpi4py.MPI"].COMM_WORLD.gather(figures)
        if ranks is None:
            return
        figures = {name: max(rank[name] for rank in ranks) for name in figures}
    print(json.dumps(figures, default=lambda number: number.item()))


if __name__ == "__main__":
    _contend(*sys.argv[1:])
