"""The extreme points: each point is a query against the hull of the others.

A point that is found inside is left out of all later passes, as in Clarkson (1994).
"""

import warnings
from dataclasses import replace

import numpy as np

from parsolve.data import dense
from parsolve.errors import callers_level
from parsolve.hull.auto.landmarks import Planner
from parsolve.hull.auto.scan import Allowed
from parsolve.hull.auto.working_set import SEPARATE, WorkingSet
from parsolve.hull.parts import Part
from parsolve.hull.problem import Problem
from parsolve.hull.rounding import EPS, named, precision
from parsolve.hull.state import INSIDE, WorkingSetState

_COPIES = 1000  # points this many tolerances apart count as one, or each would hide the other
_FARTHEST_COPIES = 1e-4  # of the hull's width, however coarse the coordinates are
_FINEST_TOL = 1e-12  # well above what a subproblem resolves
_AXES = 6  # of the projection in which copies are sought; a k-d tree is slow in more


class Vertices(WorkingSet[WorkingSetState]):
    """Item i is row `distinct[i]`. It is a vertex unless it ends as inside."""

    def __init__(self, problem: Problem) -> None:
        rows, eps = problem.rows, precision(problem.rows.dtype)
        scaling = problem.scaling_with(problem.box.noise(eps))
        if eps > EPS and (doubtful := problem.box.narrow() & ~scaling.flat).any():
            warnings.warn(
                f"{rows.name} may have only the rounding noise of float32 in "
                f"{named(doubtful, rows.columns)}. It counts for the vertices; if it is noise, drop it",
                stacklevel=callers_level(),
            )
        # A vertex must stand out by more than the rounding of the coordinates themselves.
        varying = (scaling.high > scaling.low) & ~scaling.flat
        rounding = 4 * EPS * np.linalg.norm(scaling.magnitude * scaling.stretch * varying)
        tol = max(_FINEST_TOL, float(rounding) / scaling.radius if scaling.radius else 0.0)
        super().__init__(
            problem, self._points, problem.size, tol, SEPARATE, scaling=scaling, keeps_normals=False
        )
        self.distinct = self._without_copies(min(_COPIES * self.target, _FARTHEST_COPIES) or 1.0)
        self.exclude, self.count = self.distinct, len(self.distinct)

    def planner(self) -> Planner | None:
        planner = super().planner()
        return planner and replace(planner, count=self.count, among=self.distinct, separates=False)

    def allowed(self, state: WorkingSetState, items: np.ndarray) -> Allowed:
        return Allowed(self.distinct[items], among=self.distinct[state.verdicts != INSIDE])

    def record(self, state: WorkingSetState, items: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> None:
        """The weights are not wanted."""

    def _points(self, items: np.ndarray) -> np.ndarray:
        table, places = self.problem.table(self.distinct[items])
        return dense(table[places])

    def _without_copies(self, radius: float) -> np.ndarray:
        """The rows that have no earlier row within `radius`, as seen in a random projection."""
        from scipy.spatial import KDTree

        d = self.problem.dimension
        axes = np.linalg.qr(np.random.default_rng(0).standard_normal((d, min(d, _AXES)))).Q.T
        axes *= self.scale * ~self.scaling.flat
        (images,) = self.problem.shards.collect(Part.products, self.scaling.centre, axes, is_pass=True)
        order = np.argsort(images[:, 0])
        close = np.diff(images[order, 0]) <= radius
        suspects = np.union1d(order[1:][close], order[:-1][close])  # most rows are alone on the first axis
        _, firsts = np.unique(
            np.floor(images[suspects] / radius), axis=0, return_index=True
        )  # bounds the pairs
        rows = suspects[np.sort(firsts)]
        later = KDTree(images[rows]).query_pairs(radius, output_type="ndarray")[:, 1]
        kept = np.ones(len(images), bool)
        kept[suspects], kept[np.delete(rows, later)] = False, True
        return np.flatnonzero(kept)
