"""`minimize` on tall programs, against row generation around HiGHS; and on published linear programs.

`python -m benchmarks.barrier PART ...` runs only some of: tall, huge, curved, netlib, wide, dose.
"""

import csv
import sys
import warnings
from collections import Counter

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks import tall_programs
from benchmarks.harness import ROOT, Contestant, race, report, timed

REFERENCE = ROOT.parent / "shared" / "data"
KINDS = "minimax", "regression", "centre", "portfolio"
SHAPES = (100_000, 7), (100_000, 25), (100_000, 60), (1_000_000, 7), (1_000_000, 30)


def solve(program, **options):
    c, A, b, lo, budget = program
    rows = [ps.Linear(A, upper=b)] + ([] if budget is None else [ps.Linear(budget[None], equal=1)])
    result = ps.minimize(c, rows, bounds=(lo, None), **options)
    assert result.status == "converged", result.message
    return result


def duel(kind, shapes, repeats):
    """Both solve each program in turn. They share a process, since a solve takes less than starting one."""
    figures, make = {}, getattr(tall_programs, kind)
    solve(warm_up := make(20_000, 7, np.random.default_rng(1)), workers=1)
    tall_programs.row_generation(warm_up)
    for m, n in shapes:
        program = make(m, n, np.random.default_rng(0))
        ours, theirs = [], []
        for _ in range(repeats):
            seconds, (least, _) = timed(lambda p=program: tall_programs.row_generation(p))
            theirs.append(seconds)
            seconds, result = timed(lambda p=program: solve(p, workers=1))
            ours.append(seconds)
        assert abs(result.fun - least) <= 1e-7 * max(1, abs(least))
        figures[f"{m:,} x {n}"] = np.median(ours), np.median(theirs), result.passes
    return figures


def compare(kinds, shapes, repeats, at_most):
    passes = []
    for kind in kinds:
        found = Contestant(duel, {"kind": kind, "shapes": shapes, "repeats": repeats}).run()
        for shape, (ours, theirs, count) in found.items():
            report(
                f"{kind} {shape}: {ours:.3f} s, over the loop's {theirs:.3f} s",
                ours / theirs,
                at_most=at_most,
            )
            passes.append(count)
    report("most passes", max(passes), at_most=20)


def tall():
    print("Tall linear programs on one core, against row generation around HiGHS")
    compare(KINDS, SHAPES, repeats=3, at_most=1.5)


def huge():
    print("Ten million rows")
    compare(KINDS, [(10_000_000, 10)], repeats=1, at_most=1)


def curved_solve(kind, method):
    make = getattr(tall_programs, kind)
    ps.minimize(**make(10_000, 5, np.random.default_rng(1)), workers=1)
    program = make(100_000, 20, np.random.default_rng(0))
    seconds, result = timed(lambda: ps.minimize(**program, method=method, workers=1))
    assert result.status == "converged", result.message
    return {"seconds": seconds, "objective": result.fun, "passes": result.passes}


def curved():
    print("Curved costs, 100,000 x 20, against the barrier on all rows")
    for kind in ("nearest_point", "hard_margin"):
        methods = {
            name: Contestant(curved_solve, {"kind": kind, "method": name}) for name in ("auto", "barrier")
        }
        auto, barrier = race(methods, rounds=1).values()
        assert np.isclose(auto["objective"], barrier["objective"], rtol=1e-7)
        report(f"{kind}: times faster", barrier["seconds"] / auto["seconds"], at_least=5)


def table(folder):
    return csv.DictReader((REFERENCE / folder / "expected.csv").read_text().splitlines())


def netlib():
    print("Netlib")
    counts = Counter()
    for row in table("netlib"):
        result = ps.minimize(REFERENCE / "netlib" / row["file"], workers=1)
        if result.status == "converged":
            right = np.isclose(result.fun, float(row["objective"] or "nan"), rtol=1e-6, atol=0)
            counts["solved" if right else "wrong"] += 1
        elif result.status in ("infeasible", "unbounded"):
            counts["proved" if result.status == row["status"] else "wrong"] += 1
    report("solved to 1e-6, of 30", counts["solved"], at_least=30)
    report("proved infeasible, of 10", counts["proved"], at_least=10)
    report("wrong verdicts", counts["wrong"], at_most=0)


def wide():
    print("Sparse models with 3,000 to 29,000 unknowns")
    solved = 0
    for row in (row for row in table("lp") if row["least_cost"]):
        with warnings.catch_warnings(action="ignore"):
            lp = ps.read_lp(REFERENCE / "lp" / f"{row['name']}.mps.bz2")
        result = ps.minimize(lp, workers=1)
        error = abs(lp.cost @ result.x / float(row["least_cost"]) - 1)
        print(f"    {row['name']}: {result.status}, off by {error:.1e}, {result.seconds:.2f} s")
        solved += result.status == "converged" and error <= 1e-6
    report("solved to 1e-6, of 10", solved, at_least=10)


def dose():
    """The least mean dose to the core, with the target in [50, 55] and the body at most 55."""
    from scipy.optimize import linprog

    def matrix(name):
        return sp.csr_array(sp.load_npz(REFERENCE / "dose" / f"{name}.npz"), dtype=np.float64)

    print("Radiotherapy plans, against HiGHS's interior method on all rows")
    for beams in ("photon", "proton"):
        c, target = matrix(f"{beams}-core").mean(axis=0), matrix(f"{beams}-target")
        body = [matrix("photon-body")] if beams == "photon" else []
        rows = [ps.Linear(target, 50, 55), *(ps.Linear(A, upper=55) for A in body)]
        result = ps.minimize(c, rows, bounds=(0, None), workers=1)
        assert result.status == "converged", result.message
        A = sp.vstack((-target, target, *body))
        b = np.where(np.arange(A.shape[0]) < target.shape[0], -50, 55)
        seconds, peer = timed(lambda c=c, A=A, b=b: linprog(c, A, b, method="highs-ipm"))
        print(f"    {beams}s: {result.fun:.8g} Gy in {result.seconds:.1f} s; HiGHS took {seconds:.1f} s")
        report(
            f"{beams}s: relative distance from HiGHS's optimum", abs(result.fun / peer.fun - 1), at_most=1e-6
        )


def main() -> None:
    for part in (tall, huge, curved, netlib, wide, dose):
        if sys.argv[1:] and part.__name__ not in sys.argv[1:]:
            continue
        if part in (netlib, wide, dose) and not REFERENCE.exists():
            print(f"{part.__name__}: skipped, since the reference data is absent")
        else:
            part()


if __name__ == "__main__":
    main()
