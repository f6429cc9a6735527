"""Where a peer or a serial run wins: sparse linear programs, hulls in three dimensions, small problems."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import ConvexHull

import parsolve as ps
from benchmarks.harness import ROOT, Contestant, race, report, timed
from parsolve.backends import open_team

NETLIB = ROOT.parent / "shared" / "data" / "netlib"


def netlib(peer: bool) -> dict[str, Any]:
    models = [ps.read_lp(path) for path in sorted(NETLIB.rglob("*.mps"))]

    def solve(lp: Any) -> Any:
        if not peer:
            return ps.feasible_point(lp.constraints, bounds=lp.bounds, workers=1)
        rows = LinearConstraint(lp.constraints.A, lp.constraints.lower, lp.constraints.upper)
        return milp(0 * lp.cost, constraints=rows, bounds=Bounds(*lp.bounds))

    for _ in range(2):
        seconds, _ = timed(lambda: [solve(lp) for lp in models])
    return {"seconds": seconds}


def flat_hull(peer: bool) -> dict[str, Any]:
    points, queries = np.split(np.random.default_rng(0).standard_normal((110_000, 3)), [100_000])

    def inside(queries: np.ndarray) -> np.ndarray:
        if not peer:
            return ps.Hull(points, workers=1).contains(queries).inside
        facets = ConvexHull(points).equations
        return (queries @ facets[:, :-1].T + facets[:, -1] <= 0).all(axis=1)

    inside(queries[:99])
    seconds, found = timed(lambda: inside(queries))
    return {"seconds": seconds, "inside": found.sum()}


def small(backend: str, workers: int) -> dict[str, Any]:
    A = np.random.default_rng(0).standard_normal((1000, 50))
    with open_team(backend, workers) as team:
        rows = ps.Linear(A, upper=A.sum(axis=1) + 0.01)
        return {"seconds": timed(lambda: ps.feasible_point(rows, backend=team), repeats=9)[0]}


def main() -> None:
    cases = {"Qhull, 10,000 queries on 100,000 points in three dimensions": flat_hull}
    if NETLIB.exists():
        cases["HiGHS, the feasibility of the 40 Netlib problems"] = netlib
    for title, function in cases.items():
        ours, theirs = race(
            {name: Contestant(function, {"peer": name == "peer"}) for name in ("parsolve", "peer")}, rounds=1
        ).values()
        report(f"{title}: times faster", ours["seconds"] / theirs["seconds"])
    found = race(
        {
            "one thread": Contestant(small, {"backend": "local", "workers": 1}),
            "two ranks": Contestant(small, {"backend": "mpi", "workers": 1}, ranks=2),
            "two Dask workers": Contestant(small, {"backend": "dask", "workers": 2}),
        },
        rounds=1,
    )
    serial = found.pop("one thread")["seconds"]
    for name, figures in found.items():
        report(f"1,000 x 50 inequalities: one thread, times faster than {name}", figures["seconds"] / serial)


if __name__ == "__main__":
    main()
