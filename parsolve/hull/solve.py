"""The front doors: `Hull`, and `classify`."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends import open_team
from parsolve.data import RowsLike, dense
from parsolve.errors import InputError, one_of, positive, whole_number
from parsolve.hull.auto.nearest_class import NearestClass
from parsolve.hull.auto.shooting import Shooting
from parsolve.hull.auto.vertices import Vertices
from parsolve.hull.auto.working_set import NEAREST, SEPARATE, WITNESS, WorkingSet
from parsolve.hull.method import BatchMethod
from parsolve.hull.problem import Problem, Queries
from parsolve.hull.published.first_order import FirstOrder
from parsolve.hull.published.pivoting import Away, Greedy, Spherical, SphericalHeuristic, Triangle
from parsolve.hull.published.spg import SpectralGradient
from parsolve.hull.results import (
    Classification,
    LastPoint,
    Membership,
    NearestPoint,
    classification,
    last_point,
    membership,
    only_query,
    with_names,
)
from parsolve.hull.state import INSIDE, Answers
from parsolve.hull.verdicts import NearMisses
from parsolve.run import Options, Run, Status, collective

_CACHED_ENTRIES = 2**15  # of the nearest points that are formed at once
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

    >>> with ps.Hull([[0, 0], [2, 0], [0, 2]]) as hull:
    ...     print(hull.contains([[0.5, 0.5], [2, 2]]).inside)
    [ True False]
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
        exclude: ArrayLike | None = None,
        vectors: bool = True,
        **options: Unpack[Options],
    ) -> Membership:
        """Whether each query is in the hull, with convex weights or a separating hyperplane.

        `queries` is a vector, or has one query per row. Inside means within `tol` times the query's distance
        to the farthest point; `tol` is 1e-9 for "auto" and 1e-4 for the other methods. With `witness`, an
        outside query goes on until its distance bounds are within a factor of 2. `seed` is for "triangle".
        `exclude` has, for each query, a row that it may not use. `vectors=False` leaves out `normal`.

        >>> with ps.Hull([[0, 0], [2, 0], [0, 2]]) as hull:
        ...     m = hull.contains([0.5, 1])
        >>> m.status, m.weights.toarray().round(6).tolist()
        ('inside', [0.25, 0.25, 0.5])
        """
        with self._run(options) as run:
            tol = tolerance(tol, one_of(method, "method", ("auto", *_PUBLISHED)))
            seed, witness = whole_number(seed, "seed") % 2**64, bool(witness)
            if witness and method.startswith("spherical"):
                raise InputError(f"{method} measures angles, not distances; use witness with another method")
            problem, asked = self._problem, self._problem.queries(queries)
            misses, goal = NearMisses(problem, asked), WITNESS if witness else SEPARATE
            skipped, vectors = problem.excluded(exclude, len(asked), asked.names), bool(vectors)
            solver: BatchMethod
            if method == "auto":
                solver = WorkingSet(
                    problem,
                    asked.take,
                    len(asked),
                    tol,
                    goal,
                    misses=misses,
                    exclude=skipped,
                    keeps_normals=vectors,
                )
            elif skipped is not None:
                raise InputError(f"only the method auto takes exclude, not {method!r}")
            else:
                solver = _PUBLISHED[method](problem, asked, tol, witness, seed)
            settings = {"method": method, "tol": tol, "witness": witness, "seed": seed}
            state = solver.solve(
                run, {"solver": "hull", "queries": asked.array, **settings, **_given(skipped, vectors)}
            )
            advice = misses.advice(state, solver.scaling, stretched=method == "auto" and not witness)
            result = membership(run, state, problem.size, advice, vectors)
        return only_query(result) if asked.single else with_names(result, asked.names)

    @collective
    def project(
        self,
        queries: RowsLike,
        method: str = "auto",
        *,
        tol: float | None = None,
        exclude: ArrayLike | None = None,
        vectors: bool = True,
        **options: Unpack[Options],
    ) -> NearestPoint:
        """Each query's nearest point in the hull, and its distance to within `tol` (1e-9) times R.

        `exclude` has, for each query, a row that it may not use. `vectors=False` leaves out the dense `point`
        and `normal`.

        >>> with ps.Hull([[0, 0], [2, 0], [0, 2]]) as hull:
        ...     print(hull.project([2, 2]).point.round(6))
        [1. 1.]
        """
        with self._run(options) as run:
            if method != "auto":
                raise InputError(f"only the method auto gives exact projections, not {method!r}")
            problem, tol, asked = self._problem, tolerance(tol), self._problem.queries(queries)
            skipped, vectors = problem.excluded(exclude, len(asked), asked.names), bool(vectors)
            solver: WorkingSet = WorkingSet(
                problem, asked.take, len(asked), tol, NEAREST, exclude=skipped, keeps_normals=vectors
            )
            settings = {"solver": "hull projection", "tol": tol, "queries": asked.array}
            state = solver.solve(run, settings | _given(skipped, vectors))
            distance = np.where(state.verdicts == INSIDE, 0.0, state.upper)
            point = _nearest_points(problem, asked, state, distance) if vectors else None
            advice = NearMisses(problem, asked).advice(state, solver.scaling, stretched=False)
            evidence = membership(run, state, problem.size, advice, vectors)
        result = NearestPoint(**vars(evidence), point=point, distance=distance)
        return only_query(result) if asked.single else with_names(result, asked.names)

    @collective
    def shoot(
        self,
        origins: RowsLike,
        directions: RowsLike,
        *,
        tol: float | None = None,
        exclude: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> LastPoint:
        """For each line, the greatest t, of either sign, with `origin + t * direction` in the hull.

        One origin or one direction serves a whole batch. The weights give that point to within `tol` (1e-9)
        times the origin's distance to the farthest point. `exclude` has a row that each line may not use.

        >>> with ps.Hull([[0, 0], [2, 0], [0, 2]]) as hull:
        ...     print(round(hull.shoot([0, 0.5], [1, 0]).step, 6))
        1.5
        """
        with self._run(options) as run:
            problem, tol, starts = self._problem, tolerance(tol), self._problem.queries(origins, "origins")
            headings = problem.directions(directions, starts)
            skipped = problem.excluded(
                exclude, len(headings) if len(starts) == 1 else len(starts), starts.names
            )
            solver = Shooting(problem, starts, headings, tol, skipped)
            settings = {
                "solver": "hull lines",
                "tol": tol,
                "origins": starts.array,
                "directions": headings.array,
            }
            state = solver.solve(run, settings | _given(skipped))
            result = last_point(run, state, problem.size, *solver.steps(state))
        return only_query(result) if starts.single and headings.single else result

    @collective
    def vertices(self, **options: Unpack[Options]) -> np.ndarray:
        """The rows that are extreme points, in order. Of copies of a point, the first is listed.

        A part of the list would pass for the whole, so a limit or a signal raises `RuntimeError`.

        >>> with ps.Hull([[0, 0], [2, 0], [0.5, 0.5], [0, 2]]) as hull:
        ...     print(hull.vertices())
        [0 1 3]
        """
        with self._run(options) as run:
            solver = Vertices(self._problem)
            if solver.count == 1:
                return solver.distinct
            state = solver.solve(run, {"solver": "hull vertices"})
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


def _given(exclude: np.ndarray | None, vectors: bool = True) -> dict[str, object]:
    """These settings, unless they have their defaults, which a checkpoint of format 1 does not name."""
    return {**({} if exclude is None else {"exclude": exclude}), **({} if vectors else {"vectors": False})}


def _nearest_points(problem: Problem, asked: Queries, answers: Answers, distance: np.ndarray) -> np.ndarray:
    """Each query, moved against its normal. Neither rounding nor noise takes it out of the box."""
    points, step = np.empty(answers.normal.shape), max(1, _CACHED_ENTRIES // problem.dimension)
    for some in (slice(first, first + step) for first in range(0, len(points), step)):
        moved, queries = points[some], dense(asked.array[some])
        np.multiply(answers.normal[some], -distance[some, None], out=moved)
        moved += queries
        np.minimum(np.maximum(moved, problem.box.low, out=moved), problem.box.high, out=moved)
        inside = answers.verdicts[some] == INSIDE
        moved[inside] = queries[inside]
    return points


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
