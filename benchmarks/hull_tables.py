"""Mean iteration counts beside those in Tables 2 and 4 to 7 of Filippozzi (2023), on its smaller sizes.

Each cell is "ours / published"; ">" marks a mean in which some run reached the limit. The instances are drawn
anew by her recipes, so counts agree only on average.
"""

import numpy as np

import parsolve as ps
from parsolve.hull import lp_as_membership
from parsolve.problems.balls import ball, bounded_lp

_LP_METHODS, _BALL_METHODS = ("triangle", "greedy", "away", "spg"), ("triangle", "away", "greedy", "spg")
_TABLE_2 = {(50, 200): (86491.4, 55952.9, 6286.7, 56.8), (50, 2000): (10318, 4472.4, 2190.3, 54.4)}
_TABLE_4 = {
    (50, 200): (21.1, 13, 253.9, 3.5),
    (50, 2000): (35, 33.2, 33.2, 11.3),
    (100, 500): (56.9, 45.4, 45.4, 3.7),
    (200, 2000): (109.2, 106.8, 106.8, 7.6),
}
_TABLE_5 = {(50, 500): ((1512.3, 1272.0), (128.8, 128.8)), (100, 1000): ((2949.7, 2403.8), (60.6, 60.6))}
_TABLES_6_AND_7 = {
    ("a", 500): (2557.3, 573.9, 662.2, 23.7),
    ("a", 2000): (1373.0, 167.4, 169.7, 13.8),
    ("a", 10_000): (1261.5, 110.7, 110.5, 12.0),
    ("b", 500): (None, 12, None, 8),
    ("b", 2000): (None, 12, None, 8.0),
    ("b", 10_000): (None, 13, None, 11.8),
    ("c", 500): (2.3, 1, 1, 1.3),
    ("c", 2000): (2.6, 1, 1, 1.3),
    ("c", 10_000): (3.3, 1, 1, 1.3),
    ("d", 500): (6570.6, 9.2, 6575.2, 4.6),
    ("d", 2000): (7233.5, 9.0, 7246.2, 4.5),
}


def heading(title, methods):
    print(f"{title}\n{'':18}{''.join(f'{method:>20}' for method in methods)}{'auto':>7}")


def line(name, instances, methods, published, **options):
    """One row: the published methods that Filippozzi (2023) gives a count for, and then the default."""

    def mean(method):
        results = [ps.Hull(v, workers=1).contains(query, method, **options) for v, query in instances]
        if any(result.status == "interrupted" for result in results):
            raise SystemExit("stopped by a signal")
        undecided = any(result.status not in ("inside", "outside") for result in results)
        return f"{'>' * undecided}{np.mean([result.iterations for result in results]):.1f}"

    counts = zip(methods, published, strict=True)
    cells = ("-" if count is None else f"{mean(method)} / {count}" for method, count in counts)
    print(f"  {name:<16}{''.join(f'{cell:>20}' for cell in cells)}{mean('auto'):>7}", flush=True)


def linear_programs(title, table, feasible, seeds):
    heading(f"Table {title} linear programs, tol 1e-6, instances: {seeds}", _LP_METHODS)
    for (m, n), published in table.items():
        instances = [lp_as_membership(*bounded_lp(m, n, feasible, seed)) for seed in range(seeds)]
        line(f"{m} x {n}", instances, _LP_METHODS, published, tol=1e-6, witness=True)


def main():
    linear_programs("2: feasible", _TABLE_2, feasible=True, seeds=1)
    linear_programs("4: infeasible", _TABLE_4, feasible=False, seeds=10)

    methods = ("spherical", "spherical-h")
    heading("Table 5, tol 1e-7. No instances or pivot rule are published: ours are (a) and (d)", methods)
    for (m, n), counts in _TABLE_5.items():
        for case, published in zip("ad", counts, strict=True):
            instances = [ball(case, n, m, seed) for seed in range(10)]
            line(f"({case}) {m} x {n}", instances, methods, published, tol=1e-7)

    heading("Tables 6 and 7: balls in 100 dimensions, tol 1e-4, witness rule, 5 instances", _BALL_METHODS)
    for (case, n), published in _TABLES_6_AND_7.items():
        instances = [ball(case, n, seed=seed) for seed in range(5)]
        line(f"({case}) n = {n}", instances, _BALL_METHODS, published, tol=1e-4, witness=True)


if __name__ == "__main__":
    main()
