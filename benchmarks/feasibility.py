"""Linear feasibility on `ineq` and `ct`: time to the tolerance, set-up included, beside SupPy and PDLP.

`--survey` tries SupPy's methods and block counts. Its row-by-row methods loop in Python and are far slower.
"""

import sys
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import Contestant, race, report, timed
from benchmarks.systems import TOLERANCES, System, load

PLAIN, BLOCKWISE = "ExtrapolatedLandweberHyperslab", "BlockIterativeExtrapolatedLandweberHyperslab"
"""SupPy's fastest method that needs no setting, and its fastest once the blocks are tuned to the problem."""
BEST_BLOCKS = {"ineq": 8, "ct": 28}
TARGETS = {"ineq": {"SupPy, tuned blocks": 14, "PDLP": 30}, "ct": {"SupPy, tuned blocks": 30, "PDLP": 25}}
MOST_PASSES = {"ineq": 14, "ct": 55}


def ours(name: str) -> dict[str, Any]:
    system, tol = load(name), TOLERANCES[name]

    def solve(**options: Any) -> Any:
        return ps.feasible_point(ps.Linear(*system), tol=tol, workers=1, **options)

    solve(max_iter=2)
    seconds, result = timed(solve, repeats=3)
    assert result.status == "feasible" and system.violation(result.x) <= tol
    return {"seconds": seconds, "passes": result.passes}


def suppy_solver(system: System, method: str, blocks: int = 1) -> Any:
    from suppy import feasibility

    if method == BLOCKWISE:
        lengths = [len(rows) for rows in np.array_split(system.lower, blocks)]
        return getattr(feasibility, method)(*system, lengths)
    return getattr(feasibility, method)(*system)


def suppy(name: str, method: str, blocks: int = 1, patience: float = np.inf) -> dict[str, Any]:
    """The loop of SupPy's `solve`: a step, then the largest violation."""
    system, tol = load(name), TOLERANCES[name]
    began = perf_counter()
    solver, x, iterations = suppy_solver(system, method, blocks), np.zeros(system.A.shape[1]), 0
    while (
        not (violation := solver.proximity(x, ["max_norm"])[0]) <= tol and perf_counter() < began + patience
    ):
        x, iterations = solver.project(x), iterations + 1
    return {"seconds": perf_counter() - began, "iterations": iterations, "violation": violation}


def pdlp(name: str) -> dict[str, Any]:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    system, tol = load(name), TOLERANCES[name]
    n, settings = system.A.shape[1], solvers_pb2.PrimalDualHybridGradientParams(num_threads=1)
    criteria = settings.termination_criteria
    criteria.optimality_norm = solvers_pb2.OPTIMALITY_NORM_L_INF
    wanted = criteria.detailed_optimality_criteria  # a feasible point is all that is asked
    wanted.eps_optimal_primal_residual_absolute, wanted.eps_optimal_primal_residual_relative = tol, 0
    wanted.eps_optimal_dual_residual_absolute = wanted.eps_optimal_objective_gap_absolute = np.inf

    def solve() -> Any:
        program = solver.QuadraticProgram()
        program.constraint_matrix, program.objective_vector = sp.csc_matrix(system.A), np.zeros(n)
        program.constraint_lower_bounds, program.constraint_upper_bounds = system.lower, system.upper
        program.variable_lower_bounds, program.variable_upper_bounds = np.full(n, -np.inf), np.full(n, np.inf)
        return solver.primal_dual_hybrid_gradient(program, settings)

    seconds, result = timed(solve)
    violation = system.violation(result.primal_solution)
    return {"seconds": seconds, "iterations": result.solve_log.iteration_count, "violation": violation}


def survey() -> None:
    methods = [(PLAIN, 1), ("AdaptiveStepLandweberHyperslab", 1)]
    methods += [(BLOCKWISE, blocks) for blocks in (4, 8, 16, 28, 64, 180)]
    for name, patience in (("ineq", 4), ("ct", 15)):
        print(f"{name}, each for {patience} s at most")
        arguments = ({"name": name, "method": m, "blocks": b, "patience": patience} for m, b in methods)
        race({f"{a['method']}, {a['blocks']}": Contestant(suppy, a) for a in arguments}, rounds=1)


def main() -> None:
    for name, blocks in BEST_BLOCKS.items():
        load(name)
        print(f"{name}: seconds to the tolerance on one core")
        times = race(
            {
                "auto": Contestant(ours, {"name": name}),
                "SupPy, tuned blocks": Contestant(
                    suppy, {"name": name, "method": BLOCKWISE, "blocks": blocks}
                ),
                "PDLP": Contestant(pdlp, {"name": name}),
            }
        )
        report(f"{name}: passes", times["auto"]["passes"], at_most=MOST_PASSES[name])
        for peer, target in TARGETS[name].items():
            report(
                f"{name}: {peer} / auto", times[peer]["seconds"] / times["auto"]["seconds"], at_least=target
            )
        rows = ps.Linear(*load(name))
        for shards in (2, 8, 64):
            result = ps.feasible_point(rows, tol=TOLERANCES[name], workers=shards)
            report(f"{name}: passes on {shards} shards", result.passes)


if __name__ == "__main__":
    survey() if "--survey" in sys.argv else main()
