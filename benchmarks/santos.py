"""Tables 1 to 8 of Santos (1985): our iteration counts beside the printed ones."""

import numpy as np

import parsolve as ps
from parsolve.problems.santos import METHODS, RELAXATIONS, SCALES, TABLES, TOLERANCE, Problem


def count(problem: Problem, scale: int, relaxation: float, method: str) -> int | None:
    result = ps.feasible_point(
        ps.Convex(problem.g, problem.jac),
        scale * np.array(problem.start),
        method=method,
        relaxation=relaxation,
        tol=TOLERANCE,
        max_iter=problem.max_iter,
    )
    return result.iterations if result.status == "feasible" else None


def main() -> None:
    for number, problem in TABLES.items():
        printed = problem.counts()
        ours = {run: count(problem, *run) for run in printed}
        equal = sum(ours[run] == printed[run] for run in printed)
        print(f"\nTable {number}, {problem.name}: ours/Santos, * for no convergence; {equal} of 36 equal")
        print("  start  alpha" + "".join(f"{method:>10}" for method in METHODS))
        for scale in SCALES:
            for alpha in RELAXATIONS:
                cells = ((ours[scale, alpha, method], printed[scale, alpha, method]) for method in METHODS)
                texts = ("/".join("*" if n is None else str(n) for n in cell) for cell in cells)
                print(f"  {f'x{scale}':>5}  {alpha:5}" + "".join(f"{text:>10}" for text in texts))


if __name__ == "__main__":
    main()
