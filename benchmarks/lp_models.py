"""Mid-size linear programs and their cost cuts, as feasibility problems, beside HiGHS and PDLP on one core.

A cost cut adds the row cost·x ≤ optimum ± 1%. The peers stop after 4 s and are then charged 4 s, which bounds
their means from below; `--full` gives them 30 s. Names after the options choose some of the problems.
"""

import csv
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import ROOT, Contestant, peak_bytes, report, timed
from parsolve.data import as_rows
from parsolve.evidence.feasible import farkas
from parsolve.feasibility.results import FeasibilityResult

FOLDER = ROOT.parent / "shared" / "data" / "lp"
SHIFT, TOL = 0.1, 1e-6


class Model(NamedTuple):
    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    def is_decided(self, result: FeasibilityResult, status: str) -> bool:
        """Whether the verdict is right, with evidence that checks."""
        if result.status != status:
            return False
        if status == "infeasible":
            return all(holds for holds, _ in farkas(as_rows(self.A, "A"), *self[1:], result.certificate))
        x, products = result.x, self.A @ result.x
        inside = (self.lo <= x).all() and (x <= self.hi).all()
        return bool(inside and np.maximum(self.lower - products, products - self.upper).max() <= TOL)


def models(names: list[str]) -> Iterator[tuple[str, Model, str]]:
    for row in csv.DictReader((FOLDER / "expected.csv").read_text().splitlines()):
        if names and row["name"] not in names:
            continue
        lp = ps.read_lp(FOLDER / f"{row['name']}.mps.bz2")
        rows = lp.constraints
        yield row["name"], Model(sp.csr_array(rows.A), rows.lower, rows.upper, *lp.bounds), row["status"]
        for sign, status in ((-1, "infeasible"), (1, "feasible")) if row["least_cost"] else ():
            least, A = float(row["least_cost"]), sp.csr_array(sp.vstack((rows.A, lp.cost[None])))
            sides = np.append(rows.lower, -np.inf), np.append(rows.upper, least + sign * abs(least) / 100)
            yield f"{row['name']} {sign:+}%", Model(A, *sides, *lp.bounds), status


def solve(model: Model, **options: Any) -> FeasibilityResult:
    return ps.feasible_point(ps.Linear(*model[:3]), bounds=model[3:], workers=1, **options)


def ours(names: list[str]) -> dict[str, Any]:
    seconds, undecided, overruns = {}, [], [0.0]
    for _, model, _ in models(["bnl2"]):  # compiles
        solve(model)
    for name, model, status in models(names):
        seconds[name], result = timed(lambda model=model: solve(model, time_limit=30))
        undecided += [name] * (not model.is_decided(result, status))
        if seconds[name] > 2:
            overruns.append(timed(lambda model=model: solve(model, time_limit=0.7))[0] - 0.7)
    return {"seconds": seconds, "undecided": undecided, "overrun": max(overruns), "bytes": peak_bytes()}


def highs(model: Model, cap: float) -> str:
    import highspy

    solver, (A, lower, upper, lo, hi) = highspy.Highs(), model
    for option, value in {"output_flag": False, "threads": 1, "time_limit": cap}.items():
        solver.setOptionValue(option, value)
    solver.addVars(len(lo), lo, hi)
    solver.addRows(len(lower), lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    solver.run()
    return {"kOptimal": "feasible", "kInfeasible": "infeasible"}.get(solver.getModelStatus().name, "")


def pdlp(model: Model, cap: float) -> str:
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    settings, program = solvers_pb2.PrimalDualHybridGradientParams(num_threads=1), solver.QuadraticProgram()
    criteria = settings.termination_criteria
    criteria.time_sec_limit, criteria.optimality_norm = cap, solvers_pb2.OPTIMALITY_NORM_L_INF
    wanted = criteria.detailed_optimality_criteria  # a feasible point is all that is asked
    wanted.eps_optimal_primal_residual_absolute, wanted.eps_optimal_primal_residual_relative = TOL, 0
    wanted.eps_optimal_dual_residual_absolute = wanted.eps_optimal_objective_gap_absolute = np.inf
    program.constraint_matrix, program.objective_vector = sp.csc_matrix(model.A), np.zeros(len(model.lo))
    program.constraint_lower_bounds, program.constraint_upper_bounds = model.lower, model.upper
    program.variable_lower_bounds, program.variable_upper_bounds = model.lo, model.hi
    return {
        solve_log_pb2.TERMINATION_REASON_OPTIMAL: "feasible",
        solve_log_pb2.TERMINATION_REASON_PRIMAL_INFEASIBLE: "infeasible",
    }.get(solver.primal_dual_hybrid_gradient(program, settings).solve_log.termination_reason, "")


def peer(which: str, names: list[str], cap: float) -> dict[str, float]:
    """Seconds for each problem. Without the right verdict, the peer is charged the cap."""
    found, function = {}, {"HiGHS": highs, "PDLP": pdlp}[which]
    for name, model, status in models(names):
        seconds, verdict = timed(lambda model=model: function(model, cap))
        found[name] = min(seconds, cap) if verdict == status else cap
    return found


def shifted_mean(seconds: dict[str, float]) -> float:
    return float(np.exp(np.log(np.array(list(seconds.values())) + SHIFT).mean()))


def main() -> None:
    if not FOLDER.exists():
        print("  skipped: the reference data is absent")
        return
    cap, names = 30.0 if "--full" in sys.argv else 4.0, [word for word in sys.argv[1:] if word[0] != "-"]
    found = Contestant(ours, {"names": names}).run()
    seconds = {"auto": found["seconds"]}
    for which in "HiGHS", "PDLP":
        seconds[which] = Contestant(peer, {"which": which, "names": names, "cap": cap}).run()
    print(
        f"    {'seconds':16}" + "".join(f"{which:>8}" for which in seconds) + f"   (peers capped at {cap:g})"
    )
    for name in seconds["auto"]:
        times = "".join(f"{column[name]:8.2f}" for column in seconds.values())
        print(f"    {name:16}{times}" + "   UNDECIDED" * (name in found["undecided"]))
    count, mean = len(seconds["auto"]), shifted_mean(seconds["auto"])
    report(
        f"right verdicts with checked evidence, of {count}", count - len(found["undecided"]), at_least=count
    )
    report("the slowest, s", max(seconds["auto"].values()), at_most=15)
    report("peak memory of the one process that solved them all, MB", found["bytes"] / 1e6, at_most=500)
    report("longest overrun of a time limit, s", found["overrun"], at_most=1)
    report(f"geometric mean of seconds + {SHIFT}", mean)
    report("... over HiGHS's with zero cost, at most", mean / shifted_mean(seconds["HiGHS"]), at_most=1)
    report("... over PDLP's, at most", mean / shifted_mean(seconds["PDLP"]), at_most=0.5)


if __name__ == "__main__":
    main()
