"""The front doors: `Hull`, and `classify`."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, Unpack

import numpy as np

from parsolve.backends import open_team
from parsolve.data import RowsLike
from parsolve.errors import InputError, one_of, positive, whole_number
from parsolve.hull.auto.nearest_class import NearestClass
from parsolve.hull.auto.vertices import Vertices
from parsolve.hull.auto.working_set import NEAREST, SEPARATE, WITNESS, WorkingSet
from parsolve.hull.method import BatchMethod
from parsolve.hull.problem import Problem
from parsolve.hull.published.first_order import FirstOrder
from parsolve.hull.published.pivoting import Away, Greedy, Spherical, SphericalHeuristic, Triangle
from parsolve.hull.published.spg import SpectralGradient
from parsolve.hull.results import (
    Classification,
    Membership,
    NearestPoint,
    classification,
    membership,
    only_query,
)
from parsolve.hull.state import INSIDE
from parsolve.hull.verdicts import NearMisses
from parsolve.run import Options, Run, Status, collective

DISTANCES = {"exact": NEAREST, "witness": WITNESS}
"""The classifier's methods, and their goals."""
_PUBLISHED: dict[str, type[FirstOrder]] = {
    "triangle": Triangle,
    "greedy": Greedy,
    "away": Away,
    "spg": SpectralGradient,
    "spherical": Spherical,
    "spherical-h": SphericalHeuristic,
}


def tolerance(tol: float | None, method: str = "auto") -> float:
    """`tol` if it is valid, or the method's default."""
    if tol is not None and positive(tol, "tol") >= 1:
        raise InputError(f"tol is relative to the size of the hull, so it must be below 1, not {tol!r}")
    return (1e-9 if method == "auto" else 1e-4) if tol is None else float(tol)


class Hull:
    """The convex hull of `points`, one per row: built once, and queried many times.

    The points are sharded over `backend` until `close`, the end of a `with` block or garbage collection.
    They are not copied, so do not change them in that time. Under MPI every call is collective.
    """

    def __init__(self, points: RowsLike, *, backend: Any = "local", workers: int | None = None) -> None:
        with ExitStack() as stack:
            team = stack.enter_context(open_team(backend, workers))
            with team.thread_cap():
                self._problem = Problem(team, team.rows(points, "points"))
            stack.callback(self._problem.shards.close)
            self._release = weakref.finalize(self, stack.pop_all().close)
        self._turn = threading.RLock()

    @collective
    def contains(
        self,
        queries: RowsLike,
        method: str = "auto",
        *,
        tol: float | None = None,
        witness: bool = False,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> Membership:
        """Whether each query is in the hull, with convex weights or a separating hyperplane.

        `queries` is a vector, or has one query per row. Inside means within `tol` times the query's distance
        to the farthest point; `tol` is 1e-9 for "auto" and 1e-4 for the other methods. With `witness`, an
        outside query goes on until its distance bounds are within a factor of 2. `seed` is for "triangle".
        """
        with self._run(options) as run:
            tol = tolerance(tol, one_of(method, "method", ("auto", *_PUBLISHED)))
            seed, witness = whole_number(seed, "seed") % 2**64, bool(witness)
            if witness and method.startswith("spherical"):
                raise InputError(f"{method} measures angles, not distances; use witness with another method")
            problem, asked = self._problem, self._problem.queries(queries)
            misses, goal = NearMisses(problem, asked), WITNESS if witness else SEPARATE
            solver: BatchMethod
            if method == "auto":
                solver = WorkingSet(problem, asked.take, len(asked), tol, goal, misses=misses)
            else:
                solver = _PUBLISHED[method](problem, asked, tol, witness, seed)
            settings = {"method": method, "tol": tol, "witness": witness, "seed": seed}
            state = solver.solve(run, {"solver": "hull", "queries": asked.array, **settings})
            advice = misses.advice(state, solver.scaling, stretched=method == "auto" and not witness)
            result = membership(run, state, problem.size, advice)
        return only_query(result) if asked.single else result

    @collective
    def project(
        self, queries: RowsLike, method: str = "auto", *, tol: float | None = None, **options: Unpack[Options]
    ) -> NearestPoint:
        """Each query's nearest point in the hull, and its distance to within `tol` (1e-9) times R."""
        with self._run(options) as run:
            if method != "auto":
                raise InputError(f"only the method auto gives exact projections, not {method!r}")
            problem, tol, asked = self._problem, tolerance(tol), self._problem.queries(queries)
            solver: WorkingSet = WorkingSet(problem, asked.take, len(asked), tol, NEAREST)
            state = solver.solve(run, {"solver": "hull projection", "tol": tol, "queries": asked.array})
            distance = np.where(state.verdicts == INSIDE, 0.0, state.upper)
            point = state.normal * -distance[:, None]
            point += asked.array if isinstance(asked.array, np.ndarray) else asked.array.toarray()
            moved = state.verdicts != INSIDE
            np.clip(point, problem.box.low, problem.box.high, out=point, where=moved[:, None])
            advice = NearMisses(problem, asked).advice(state, solver.scaling, stretched=False)
            evidence = membership(run, state, problem.size, advice)
        result = NearestPoint(**vars(evidence), point=point, distance=distance)
        return only_query(result) if asked.single else result

    @collective
    def vertices(self, **options: Unpack[Options]) -> np.ndarray:
        """The rows that are extreme points, in order. Of copies of a point, the first is listed.

        A part of the list would pass for the whole, so a limit or a signal raises `RuntimeError`.
        """
        with self._run(options) as run:
            solver = Vertices(self._problem)
            if solver.count == 1:
                return solver.distinct
            state = run.iterate(solver, {"solver": "hull vertices"})
        if state.status != Status.CONVERGED:
            raise RuntimeError(f"The search for vertices did not finish. {state.message}")
        return solver.distinct[state.verdicts != INSIDE]

    def close(self) -> None:
        """Free the shards, and stop the threads or workers that this hull started."""
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        problem = self._problem
        return f"<Hull of {problem.size} points in {problem.dimension} dimensions, on {problem.team.name}>"

    @contextmanager
    def _run(self, options: Options) -> Iterator[Run]:
        if not self._release.alive:
            raise InputError("this Hull is closed; query it inside its `with` block, or build it again")
        if options.keys() & {"backend", "workers"}:
            raise InputError("the points are placed already; give backend and workers to Hull(...)")
        with self._turn, Run(**options | {"backend": self._problem.team}) as run:
            run.use(self._problem.shards)
            yield run


@collective
def classify(
    points: RowsLike,
    labels: np.ndarray,
    queries: RowsLike,
    method: str = "exact",
    *,
    tol: float | None = None,
    **options: Unpack[Options],
) -> Classification:
    """For each query, the label with the nearest hull. Among hulls that tie, the nearest point wins."""
    with Run(**options) as run:
        goal, tol = DISTANCES[one_of(method, "the distance", DISTANCES)], tolerance(tol)
        classes, codes = np.unique(labels, return_inverse=True)
        problem = Problem(run.team, run.team.rows(points, "points"), codes)
        with run.use(problem.shards):
            asked = problem.queries(queries)
            settings = {"solver": "nearest hull", "method": method, "tol": tol, "queries": asked.array}
            state = NearestClass(problem, asked, len(classes), tol, goal).solve(run, settings)
        return classification(run, state, problem.size, classes)
