"""`Hull`: the front door."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, Unpack

import numpy as np
import scipy.sparse as sp

from parsolve.backends import open_team
from parsolve.errors import InputError, one_of, positive, whole_number
from parsolve.hull.extreme import Extremes
from parsolve.hull.first_order import FirstOrder
from parsolve.hull.near_misses import NearMisses
from parsolve.hull.pivoting import Away, Greedy, Spherical, SphericalHeuristic, Triangle
from parsolve.hull.problem import Cloud
from parsolve.hull.results import INSIDE, Membership, NearestPoint, membership, only_query
from parsolve.hull.spg import SpectralGradient
from parsolve.hull.working_set import NEAREST, SEPARATE, WITNESS, WorkingSet
from parsolve.run import Options, Run, Status, collective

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

    def __init__(self, points: Any, *, backend: Any = "local", workers: int | None = None) -> None:
        with ExitStack() as stack:
            team = stack.enter_context(open_team(backend, workers))
            with team.thread_cap():
                self._cloud = Cloud(team, team.rows(points, "points"))
            stack.callback(self._cloud.shards.close)
            self._release = weakref.finalize(self, stack.pop_all().close)
        self._turn = threading.RLock()

    @collective
    def contains(
        self,
        queries: Any,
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
            asked = self._cloud.queries(queries)
            problem = self._cloud, asked.take, len(asked), tol
            misses = NearMisses(self._cloud, asked)
            solver: Any
            if method == "auto":
                solver = WorkingSet(*problem, WITNESS if witness else SEPARATE, misses=misses)
            else:
                solver = _PUBLISHED[method](*problem, witness, seed)
            settings = {"method": method, "tol": tol, "witness": witness, "seed": seed}
            state = run.iterate(solver, {"solver": "hull", "queries": asked.array, **settings})
            solver.finish(state)
            advice = misses.advice(state, solver.frame, stretched=method == "auto" and not witness)
            fields = membership(state, self._cloud.size, run.outcome(state), advice)
        return Membership(**only_query(fields) if asked.single else fields)

    @collective
    def project(
        self, queries: Any, method: str = "auto", *, tol: float | None = None, **options: Unpack[Options]
    ) -> NearestPoint:
        """Each query's nearest point in the hull, and its distance to within `tol` (1e-9) times R."""
        with self._run(options) as run:
            if method != "auto":
                raise InputError(f"only the method auto gives exact projections, not {method!r}")
            tol, asked = tolerance(tol), self._cloud.queries(queries)
            solver = WorkingSet(self._cloud, asked.take, len(asked), tol, NEAREST)
            state = run.iterate(solver, {"solver": "hull projection", "tol": tol, "queries": asked.array})
            solver.finish(state)
            distance = np.where(state.verdicts == INSIDE, 0.0, state.upper)
            point = state.normal * -distance[:, None]
            point += asked.array.toarray() if sp.issparse(asked.array) else asked.array
            frame, moved = self._cloud.frame, state.verdicts != INSIDE
            np.clip(point, frame.low, frame.high, out=point, where=moved[:, None])
            advice = NearMisses(self._cloud, asked).advice(state, solver.frame, stretched=False)
            fields = membership(state, self._cloud.size, run.outcome(state), advice)
        fields |= {"point": point, "distance": distance}
        return NearestPoint(**only_query(fields) if asked.single else fields)

    @collective
    def vertices(self, **options: Unpack[Options]) -> np.ndarray:
        """The rows that are extreme points, in order. Of copies of a point, the first is listed.

        A part of the list would pass for the whole, so a limit or a signal raises `RuntimeError`.
        """
        with self._run(options) as run:
            solver = Extremes(self._cloud)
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
        cloud = self._cloud
        return f"<Hull of {cloud.size} points in {cloud.dimension} dimensions, on {cloud.team.name}>"

    @contextmanager
    def _run(self, options: Options) -> Iterator[Run]:
        if not self._release.alive:
            raise InputError("this Hull is closed; query it inside its `with` block, or build it again")
        if options.keys() & {"backend", "workers"}:
            raise InputError("the points are placed already; give backend and workers to Hull(...)")
        with self._turn, Run(**options | {"backend": self._cloud.team}) as run:
            run.use(self._cloud.shards)
            yield run
