"""Least squares: speed and memory beside SciPy's `trf`, NIST's regressions, and what acceleration gains."""

from collections import Counter
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, Contestant, peak_bytes, race, report, timed

ROWS = 2_000_000
NIST = ROOT.parent / "shared" / "data" / "nist"
METHODS = ("lm", "mdiis", "diis", "auto")


def peaks(x: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Six Gaussian peaks on a straight baseline: 20 unknowns."""
    residuals = x[0] + x[1] * t - y
    for height, center, width in x[2:].reshape(-1, 3):
        residuals += height * np.exp(-0.5 * ((t - center) / width) ** 2)
    return residuals


def peaks_jacobian(x: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    columns = np.empty((len(x), len(t)))
    columns[0], columns[1] = 1, t
    for k in range(2, len(x), 3):
        height, center, width = x[k : k + 3]
        z = (t - center) / width
        columns[k] = np.exp(-0.5 * z**2)
        columns[k + 1] = columns[k] * z * (height / width)
        columns[k + 2] = columns[k + 1] * z
    return columns.T


def fit_peaks(solver: str, backend: str = "local", rows: int = ROWS) -> dict[str, Any]:
    """Both solvers run with their default tolerances."""
    rng = np.random.default_rng(0)
    shapes = np.column_stack((rng.uniform(1, 3, 6), np.linspace(1, 9, 6), rng.uniform(0.4, 0.7, 6)))
    truth = np.append([0.5, 0.1], shapes)
    x0, t = truth + rng.uniform(-0.2, 0.2, 20), rng.uniform(0, 10, rows)
    y = peaks(truth, t, rng.normal(0, 0.1, rows))

    def solve(*data: np.ndarray) -> Any:
        if solver == "trf":
            from scipy.optimize import least_squares as trf

            return trf(peaks, x0, peaks_jacobian, args=data)
        from parsolve import least_squares

        return least_squares(peaks, x0, peaks_jacobian, data=data, backend=backend, workers=1)

    solve(t[:1000], y[:1000])
    seconds, fit = timed(lambda: solve(t, y))
    return {"seconds": seconds, "megabytes": peak_bytes() / 1e6, "cost": fit.cost, "jacobians": fit.njev}


def speed() -> None:
    print(f"{ROWS:,} residuals, 20 unknowns")
    contestants = {
        "trf": Contestant(fit_peaks, {"solver": "trf"}),
        "parsolve": Contestant(fit_peaks, {"solver": "parsolve"}),
        "two ranks": Contestant(fit_peaks, {"solver": "parsolve", "backend": "mpi"}, ranks=2),
    }
    trf, one, two = race(contestants).values()
    report("times faster than trf, on one core", trf["seconds"] / one["seconds"], at_least=3)
    report("share of trf's peak memory", one["megabytes"] / trf["megabytes"], at_most=0.25)
    report("times faster again on two ranks", one["seconds"] / two["seconds"], at_least=1.7)
    report("cost above trf's, relative", max(one["cost"], two["cost"]) / trf["cost"] - 1, at_most=1e-10)


def accuracy() -> None:
    from scipy.optimize import least_squares as trf

    from parsolve import least_squares
    from parsolve.problems.nist import read_regression

    if not NIST.exists():
        print("NIST's regressions are skipped: ../shared/data/nist is absent")
        return
    problems = [read_regression(path) for path in sorted(NIST.glob("*.dat"))]
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 10_000}
    for exact in (True, False):
        print(f"NIST's 54 runs, with {'exact Jacobians' if exact else 'differences'}")
        runs = [(p, (p.fun, x0, p.jac if exact else "2-point")) for p in problems for x0 in p.starts]
        with np.errstate(all="ignore"):
            peer = sum(p.digits(trf(*run, args=p.data, **tight).x) >= 6 for p, run in runs)
        for shards in (1, 3):
            digits = [
                p.digits(least_squares(*run, data=p.data, tol=1e-15, workers=shards).x) for p, run in runs
            ]
            report(
                f"runs with 6 digits on {shards} shards; trf's is the target",
                sum(d >= 6 for d in digits),
                at_least=peer,
            )
        worst = min(p.digits(least_squares(*run, data=p.data).x) for p, run in runs[1::2])
        report("fewest digits from the second start, by default", worst, at_least=4)


def accelerations() -> None:
    from parsolve.problems.mgh import PROBLEMS, as_published, boxed
    from parsolve.problems.pairs import Airport, Cylinders, Spheres

    sets = {
        "group 1, n = 40": [boxed(k, variant, 40).arguments() for k in PROBLEMS for variant in (1, 2, 3, 4)]
    }
    for name, problem in {
        "spheres, 9 in 2 dimensions": Spheres(9, 2),
        "spheres, 20 in 3 dimensions": Spheres(20, 3),
        "airport, 25": Airport(25),
        "cylinders, 40 in 10 x 10": Cylinders(40, 10, 10),
    }.items():
        sets[name] = [problem.arguments(seed) for seed in range(5)]
    print("Residuals/Jacobians in all, to the published stopping test (runs that miss it)")
    print(f"  {'':<30}" + "".join(f"{method:>18}" for method in METHODS))
    for name, problems in sets.items():
        cells = []
        for method in METHODS:
            total: Counter[str] = Counter()
            for arguments in problems:
                fit = as_published(arguments, method)
                total.update(nfev=fit.nfev, njev=fit.njev, missed=fit.status in ("limit", "stalled"))
            cells.append("{nfev}/{njev} ({missed:d})".format_map(total))
        print(f"  {name:<30}" + "".join(f"{cell:>18}" for cell in cells), flush=True)


def main() -> None:
    speed()
    accuracy()
    accelerations()


if __name__ == "__main__":
    main()
