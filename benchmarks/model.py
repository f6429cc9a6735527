"""A MODEL of a quasi-Newton iteration on up to 1,024 ranks, built on what `benchmarks.scaling` has measured.

    time = divided / ranks + undivided       a rank's CPU time, fitted to the runs on 1 to 32 real ranks
         + bytes / bandwidth                 what a rank sends, which is counted
         + latency × (2 × partners + 6 × log₂ ranks)     two exchanges and six small reductions

For a larger image, `divided` grows with the nonzeros, and `undivided` and the bytes with the unknowns.
`--plot FILE` draws it.
"""

import json
import sys
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.scaling import MEASURED, many_ranks

LATENCY, BANDWIDTH = 2e-6, 12.5e9  # the assumed network: 2 µs and 100 Gbit/s for each rank
RANKS = 2 ** np.arange(11)


class Case(NamedTuple):
    measured: str
    nonzeros: float
    """As a multiple of the measured problem's, like `unknowns`."""
    unknowns: float
    touches_all: bool


CASES = {
    "band": Case("band", 1, 1, False),
    "ct-512": Case("ct-512", 1, 1, True),
    "ct at 1024², 360 angles": Case("ct-512", 8, 4, True),
}


def seconds(case: Case, runs: dict[str, dict[str, float]]) -> np.ndarray:
    ranks = np.array([int(count) for count in runs])
    cpu = np.array([run[f"{case.measured} cpu"] for run in runs.values()])
    (divided, undivided), _ = nnls(np.column_stack((1 / ranks, ranks**0)) / cpu[:, None], np.ones(len(cpu)))
    print(f"    {case.measured}: {1e3 * divided:.3g} ms divide, and {1e3 * undivided:.3g} do not")
    sent = runs[str(ranks.max())][f"{case.measured} bytes"] * case.unknowns
    if case.touches_all:
        sent, partners = sent * (1 - 1 / RANKS) / (1 - 1 / ranks.max()), RANKS - 1
    else:
        sent, partners = sent * (RANKS > 1), np.minimum(2, RANKS - 1)
    network = sent / BANDWIDTH + LATENCY * (2 * partners + 6 * np.log2(RANKS))
    return divided * case.nonzeros / RANKS + undivided * case.unknowns + network


def main() -> None:
    if not MEASURED.exists():
        many_ranks()
    curves = {name: seconds(case, json.loads(MEASURED.read_text())) for name, case in CASES.items()}
    print(f"  MODEL, ms per iteration; ranks {RANKS[::2].tolist()}")
    for name, curve in curves.items():
        print(f"  {name:>24}", *(f"{1e3 * t:8.3g}" for t in curve[::2]))
    if "--plot" in sys.argv:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 4), dpi=100, layout="constrained")
        axes = figure.subplots()
        axes.loglog(RANKS, RANKS, ":", color="gray", label="ideal", base=2)
        for name, curve in curves.items():
            axes.loglog(RANKS, curve[0] / curve, "o-", label=name, base=2)
        axes.set(xlabel="ranks", ylabel="speed-up of an iteration", title="A model, not a measurement")
        axes.set_xticks(RANKS[::2], RANKS[::2])
        axes.set_yticks(RANKS[::2], RANKS[::2])
        axes.legend()
        figure.savefig(sys.argv[sys.argv.index("--plot") + 1])


if __name__ == "__main__":
    main()
