"""The cost of a PPSA iteration: beside SupPy's and SciPy's, on two cores, on Dask; and a rank's memory."""

from typing import Any

import numpy as np

import parsolve as ps
from benchmarks.feasibility import PLAIN, suppy
from benchmarks.harness import DATA, Contestant, peak_bytes, race, report, timed
from benchmarks.systems import TOLERANCES, load


def iteration(name: str, **backend: Any) -> dict[str, Any]:
    """The mean over the first 200. Early iterations cost more, since more rows are violated."""
    system, clock = ps.Linear(*load(name)), []
    options = {"method": "ppsa", "tol": TOLERANCES[name], **backend}
    ps.feasible_point(system, max_iter=2, **options)
    ps.feasible_point(
        system, max_iter=200, callback=lambda progress: clock.append(progress.seconds), **options
    )
    steps = np.diff(clock)
    return {"seconds": steps.mean(), "first ten": steps[:10].mean(), "iterations": len(clock)}


def product(name: str) -> dict[str, Any]:
    A = load(name).A
    x = np.ones(A.shape[1])
    return {"seconds": timed(lambda: A @ x, repeats=50)[0]}


def memory(path: str) -> dict[str, Any]:
    ps.feasible_point(ps.Linear(np.random.default_rng(0).random((999, 50)), 1), backend="mpi")
    before = peak_bytes()
    seconds, result = timed(lambda: ps.feasible_point(ps.Linear(path, 1), backend="mpi"))
    assert result.status == "feasible"
    return {"seconds": seconds, "bytes": peak_bytes() - before}


def main() -> None:
    for name in TOLERANCES:
        load(name)
        print(f"{name}: seconds per PPSA iteration")
        given = {"name": name}
        found = race(
            {
                "one core": Contestant(iteration, given | {"workers": 1}),
                "two threads": Contestant(iteration, given | {"workers": 2}),
                "two ranks": Contestant(iteration, given | {"backend": "mpi"}, ranks=2),
                "two workers": Contestant(iteration, given | {"backend": "dask", "workers": 2}),
                "A @ x": Contestant(product, given),
                "SupPy": Contestant(suppy, given | {"method": PLAIN, "patience": 5}),
            }
        )
        seconds = {who: figures["seconds"] for who, figures in found.items()}
        one, theirs = seconds["one core"], seconds["SupPy"] / found["SupPy"]["iterations"]
        report(f"{name}: SupPy's iteration / ours", theirs / one, at_least=3)
        report(f"{name}: our iteration / A @ x", one / seconds["A @ x"], at_most=1.3)
        report(f"{name}: one of our first ten / A @ x", found["one core"]["first ten"] / seconds["A @ x"])
        for team in ("two threads", "two ranks"):
            report(f"{name}: one core / {team}", one / seconds[team], at_least=1.7)
        report(f"{name}: Dask − MPI, in ms", 1e3 * (seconds["two workers"] - seconds["two ranks"]), at_most=4)

    print("a .npy file of 1,000,000 x 50 on two ranks")
    path = DATA / "dense.npy"
    np.save(path, np.random.default_rng(0).normal(0.3, 1, (1_000_000, 50)) + np.eye(50)[0] * 9)
    used = Contestant(memory, {"path": str(path)}, ranks=2).run()["bytes"]
    report("a rank's peak memory / its share of the file", used / (path.stat().st_size / 2), at_most=1.3)
    path.unlink()


if __name__ == "__main__":
    main()
