"""A MODEL of one iteration of `feasible_point` on up to 1,024 ranks. Only its constants are measured.

    time = nonzeros / ranks × seconds per nonzero           the pass, which divides
         + unknowns × seconds per unknown                   the replicated iterate, which does not
         + ⌈log₂ ranks⌉ × (latency + bytes / bandwidth)     one Allreduce by recursive doubling

`--plot FILE` draws it.
"""

import sys
from typing import Any

import numpy as np

import parsolve as ps
from benchmarks.harness import Contestant, race, timed
from benchmarks.systems import load
from parsolve.backends import Max, Sum
from parsolve.backends.fields import Layout

LATENCY, BANDWIDTH = 2e-6, 12.5e9  # the stated network: 2 µs and 100 Gbit/s for each rank
PROBLEMS = {"ineq": (1e7, 2e4), "ineq x 100 rows": (1e9, 2e4), "ct at 1024²": (1.9e9, 1024**2)}
PACKED_NUMBERS = 2**18  # as in parsolve.backends.mpi.messages, whose import would start MPI
RANKS = 2 ** np.arange(11)


def constants() -> dict[str, Any]:
    """From `ct`: its passes, the rest of its iterations, and the merge of two ranks' buffers."""
    from parsolve.feasibility.problem import Problem

    system, spent, pull = load("ct"), [], Problem.proximity

    def timed_pull(self: Problem, x: np.ndarray) -> Any:
        seconds, value = timed(lambda: pull(self, x))
        spent.append(seconds)
        return value

    Problem.proximity = timed_pull
    for _ in range(2):
        spent.clear()
        result = ps.feasible_point(ps.Linear(*system), tol=1e-4, workers=1)
    n = system.A.shape[1]
    layout = Layout((Sum(n), Sum(), Max(), Sum()))
    mine, theirs = np.zeros((2, layout.size))
    return {
        "seconds": sum(spent) / len(spent) / system.A.nnz,
        "per unknown": (result.seconds - sum(spent)) / result.iterations / n,
        "merge per unknown": timed(lambda: layout.merge(mine, theirs), repeats=99)[0] / n,
    }


def terms(measured: dict[str, float], nonzeros: float, n: float) -> np.ndarray:
    """Seconds of the pass, the iterate and the Allreduce, for each of `RANKS`."""
    rounds, transfer = np.log2(RANKS), n * (8 / BANDWIDTH + measured["merge per unknown"])
    # A long vector goes by reduce-scatter and gather, then scatter and allgather: four times its length.
    volume = rounds if n <= PACKED_NUMBERS else 4 * (1 - 1 / RANKS)
    collective = rounds * LATENCY + volume * transfer
    return np.array(
        [nonzeros / RANKS * measured["seconds"], np.full(len(RANKS), n * measured["per unknown"]), collective]
    )


def main() -> None:
    load("ct")
    measured = race({"seconds per nonzero": Contestant(constants)})["seconds per nonzero"]
    curves = {name: terms(measured, *sizes) for name, sizes in PROBLEMS.items()}
    print(f"  MODEL, ms per iteration; ranks {RANKS[::2].tolist()}")
    for name, (work, iterate, collective) in curves.items():
        shown = " ".join(f"{1e3 * t:8.3g}" for t in (work + iterate + collective)[::2])
        print(f"  {name:>16} {shown}   the iterate equals the pass at {work[0] / iterate[0]:.0f} ranks")
    if "--plot" in sys.argv:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 4), dpi=100, layout="constrained")
        axes = figure.subplots()
        axes.loglog(RANKS, RANKS, ":", color="gray", label="ideal", base=2)
        for name, parts in curves.items():
            axes.loglog(RANKS, parts.sum(axis=0)[0] / parts.sum(axis=0), "o-", label=name, base=2)
        axes.set(xlabel="ranks", ylabel="speed-up of an iteration", title="A model, not a measurement")
        axes.set_xticks(RANKS[::2], RANKS[::2])
        axes.set_yticks(RANKS[::2], RANKS[::2])
        axes.legend()
        figure.savefig(sys.argv[sys.argv.index("--plot") + 1])


if __name__ == "__main__":
    main()
