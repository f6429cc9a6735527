"""`minimize` on a dense program of 200,000 constraints and 50 unknowns, and on the Netlib problems."""

import csv
from collections import Counter

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import ROOT, Contestant, race, report, timed

ROWS, UNKNOWNS = 200_000, 50


def dense_program():
    """c, A and b of: minimize c·x subject to A @ x ≤ b. The origin is far outside."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((ROWS, UNKNOWNS))
    return rng.standard_normal(UNKNOWNS), A, A @ rng.standard_normal(UNKNOWNS) + rng.uniform(0.1, 1, ROWS)


def ours(**options):
    c, A, b = dense_program()
    ps.minimize(c, ps.Linear(A[:5000], upper=b[:5000]), **options)
    seconds, result = timed(lambda: ps.minimize(c, ps.Linear(A, upper=b), **options))
    assert result.status == "converged", result.message
    return {"seconds": seconds, "objective": result.fun, "iterations": result.iterations}


def highs():
    import highspy

    c, A, b = dense_program()
    A, free, solver = sp.csr_array(A), np.full(UNKNOWNS, np.inf), highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1}.items():
        solver.setOptionValue(name, value)
    solver.addVars(UNKNOWNS, -free, free)
    solver.changeColsCost(UNKNOWNS, np.arange(UNKNOWNS), c)
    solver.addRows(ROWS, np.full(ROWS, -np.inf), b, A.nnz, A.indptr[:-1], A.indices, A.data)
    return {"seconds": timed(solver.run)[0], "objective": solver.getObjectiveValue()}


def clarabel(patience):
    from clarabel import DefaultSettings, DefaultSolver, NonnegativeConeT

    c, A, b = dense_program()
    settings = DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, patience
    program = sp.csc_array((UNKNOWNS, UNKNOWNS)), c, sp.csc_array(A), b, [NonnegativeConeT(ROWS)], settings
    seconds, solution = timed(lambda: DefaultSolver(*program).solve())
    return {"seconds": seconds, "objective": solution.obj_val}


def dense():
    print(f"A dense program, {ROWS:,} x {UNKNOWNS}")
    peers = race({"HiGHS": Contestant(highs)}, rounds=1)
    patience = {"patience": peers["HiGHS"]["seconds"]}  # only the faster peer counts
    peers |= race({"Clarabel, given as long as HiGHS took": Contestant(clarabel, patience)}, rounds=1)
    one, two = race(
        {
            "one core": Contestant(ours, {"workers": 1}),
            "two ranks": Contestant(ours, {"backend": "mpi"}, ranks=2),
        }
    ).values()
    best = min(peers.values(), key=lambda peer: peer["seconds"])
    report("times faster than the better peer, on one core", best["seconds"] / one["seconds"], at_least=3)
    report("times faster again on two ranks", one["seconds"] / two["seconds"], at_least=1.7)
    report(
        "relative distance from HiGHS's objective", abs(one["objective"] / peers["HiGHS"]["objective"] - 1)
    )


def netlib():
    print("Netlib")
    folder = ROOT.parent / "shared" / "data" / "netlib"
    if not folder.exists():
        print("  skipped: the reference data is absent")
        return
    counts = Counter()
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        lp = ps.read_lp(folder / row["file"])
        result = ps.minimize(lp.cost, lp.constraints, bounds=lp.bounds, workers=1)
        if result.status == "converged":
            right = np.isclose(result.fun + lp.offset, float(row["objective"] or "nan"), rtol=1e-6, atol=0)
            counts["solved" if right else "wrong"] += 1
        elif result.status in ("infeasible", "unbounded"):
            counts["proved" if result.status == row["status"] else "wrong"] += 1
    report("solved to 1e-6, of 30", counts["solved"], at_least=25)
    report("proved infeasible, of 10", counts["proved"])
    report("wrong verdicts", counts["wrong"], at_most=0)


def main() -> None:
    dense()
    netlib()


if __name__ == "__main__":
    main()
