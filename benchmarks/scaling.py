"""Spread vectors on `band` and `ct-512`: a rank's memory, bytes and CPU time, and the speed-up on two cores.

Memory and bytes are exact however many ranks share the cores. So is, nearly, a rank's CPU time outside MPI.
Two independent processes are the control for a speed-up, since they too compete for the memory.
"""

import json
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from time import perf_counter, sleep, thread_time
from typing import Any

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import DATA, Contestant, peak_bytes, race, report
from benchmarks.systems import band, load

NAMES, RANKS = ("band", "ct-512"), (1, 2, 4, 8, 16, 32)
ITERATIONS = 12
MEASURED = DATA / "scaling.json"
"""The figures for each number of ranks, which `benchmarks.model` builds on."""


def own_rows(name: str, backend: str) -> ps.Linear:
    if backend != "mpi":
        return ps.Linear(*load(name))
    from mpi4py import MPI

    return ps.Linear(*map(ps.local_rows, load(name, MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size)))


class Stopwatch:
    """Times each step of a feasibility method: on the clock, and in this thread's CPU time outside MPI."""

    def __init__(self, backend: str, folder: str = "") -> None:
        from parsolve.feasibility.method import Feasibility

        self.seconds: list[float] = []
        self.cpu: list[float] = []
        self.inside_mpi, self.sent, step = 0.0, 0, Feasibility.step

        def timed_step(method: Feasibility, state: Any) -> Any:
            clock, cpu = perf_counter(), thread_time() - self.inside_mpi
            state = step(method, state)
            self.seconds.append(perf_counter() - clock)
            self.cpu.append(thread_time() - self.inside_mpi - cpu)
            self.sent = getattr(method.space, "sent_in_a_pass", 0)
            return state

        Feasibility.step = timed_step
        if backend == "mpi":
            from parsolve.backends.mpi import in_step, spread

            in_step.allreduce = self.apart(in_step.allreduce, folder)
            spread.MpiSpace._exchange = self.apart(spread.MpiSpace._exchange)

    def apart(self, function: Callable[..., None], folder: str = "") -> Callable[..., None]:
        """With a `folder`, ranks sleep until all have come. MPI's polling would slow those at work."""
        calls = count(1)

        def call(comm: Any, *args: Any) -> None:
            began = thread_time()
            if folder:
                with open(Path(folder) / "arrivals", "ab", buffering=0) as arrivals:
                    arrivals.write(b".")
                    due = next(calls) * comm.size
                    while os.fstat(arrivals.fileno()).st_size < due:
                        sleep(0.001 * comm.size)
            function(comm, *args)
            self.inside_mpi += thread_time() - began

        return call


def iteration(name: str, backend: str = "local", workers: int = 1, meet: str = "") -> dict[str, Any]:
    """An early iteration of `auto`. Two processes that are given one folder to `meet` in start together."""
    rows, watch = own_rows(name, backend), Stopwatch(backend)
    if meet:
        (Path(meet) / str(os.getpid())).touch()
        while len(os.listdir(meet)) < 2:
            sleep(0.01)
    ps.feasible_point(rows, max_iter=ITERATIONS, backend=backend, workers=workers)
    return {"seconds": statistics.median(watch.seconds[1:])}


def rank_figures(folder: str) -> dict[str, Any]:
    """Of a quasi-Newton iteration, the stage that serves any number of ranks."""
    from parsolve.feasibility import sweeps

    sweeps.suits, watch, figures = lambda problem: False, Stopwatch("mpi", folder), {}
    for name in NAMES:
        watch.cpu.clear()
        ps.feasible_point(own_rows(name, "mpi"), max_iter=ITERATIONS, backend="mpi")
        figures |= {f"{name} cpu": statistics.median(watch.cpu[2:]), f"{name} bytes": watch.sent}
    return figures


def added_memory(folder: str) -> dict[str, Any]:
    """The most that a solve of `band` adds to a rank, in vectors of n, while it also saves and resumes."""
    from mpi4py import MPI

    from parsolve.feasibility import sweeps

    def solve(rows: ps.Linear, name: str) -> None:
        for stop in (6, 7):
            ps.feasible_point(rows, max_iter=stop, checkpoint=Path(folder) / name, backend="mpi")

    small = ps.Linear(*map(ps.local_rows, band(MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size, 64_000)))
    rows, most = own_rows("band", "mpi"), 0
    for stage in ("sweeps", "quasi-Newton"):
        sweeps.suits = lambda problem, wanted=stage == "sweeps": wanted
        solve(small, f"{stage}, small")
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from the present size
        before = peak_bytes()
        solve(rows, stage)
        most = max(most, peak_bytes() - before)
    return {"vectors": most / (8 * rows.A.part.shape[1])}


def product(name: str) -> dict[str, Any]:
    A: sp.csr_array = load(name).A
    x, seconds = np.ones(A.shape[1]), []
    for _ in range(5):
        began = perf_counter()
        A @ x
        seconds.append(perf_counter() - began)
    return {"seconds": statistics.median(seconds)}


def two_cores() -> None:
    for name in NAMES:
        print(f"{name}: seconds of an early iteration of auto")
        given = {"name": name}
        contestants = {
            "one core": Contestant(iteration, given),
            "two threads": Contestant(iteration, given | {"workers": 2}),
            "two ranks": Contestant(iteration, given | {"backend": "mpi"}, ranks=2),
            "A @ x": Contestant(product, given),
        }
        seconds = {who: figures["seconds"] for who, figures in race(contestants, rounds=1).items()}
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
            pair = pool.map(Contestant.run, [Contestant(iteration, given | {"meet": folder})] * 2)
            control = sum(seconds["one core"] / figures["seconds"] for figures in pair)
        report(
            f"{name}: an iteration / A @ x",
            seconds["one core"] / seconds["A @ x"],
            at_most=1 if "ct" in name else None,
        )
        report(f"{name}: speed-up of two independent processes", control)
        for team in ("two threads", "two ranks"):
            report(
                f"{name}: speed-up of {team}, over that",
                seconds["one core"] / seconds[team] / control,
                at_least=0.85,
            )


def memory() -> None:
    for ranks in (2, 4, 8):
        with tempfile.TemporaryDirectory() as folder:
            found = Contestant(added_memory, {"folder": folder}, ranks=ranks).run()
        report(
            f"band: vectors that a solve adds to each of {ranks} ranks",
            found["vectors"],
            at_most=3 + 28 / ranks,
        )


def many_ranks() -> None:
    print("the greatest CPU time and bytes sent of a rank, in a quasi-Newton iteration")
    found = {}
    for ranks in RANKS:
        with tempfile.TemporaryDirectory() as folder:
            found |= race(
                {f"{ranks} ranks": Contestant(rank_figures, {"folder": folder}, ranks=ranks)}, rounds=1
            )
    MEASURED.write_text(json.dumps(dict(zip(RANKS, found.values(), strict=True))))
    for name in NAMES:
        share = found["16 ranks"][f"{name} cpu"] / found["1 ranks"][f"{name} cpu"]
        report(f"{name}: CPU time at 16 ranks / at one", share, at_most=0.1)


if __name__ == "__main__":
    os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "0"
    load("ct-512", 0, 1000)
    for section in (two_cores, memory, many_ranks):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
        os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # from here on, ranks outnumber the cores
