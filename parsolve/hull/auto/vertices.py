"""The extreme points: each point is a query against the hull of the others."""

import warnings

import numpy as np

from parsolve.data import dense
from parsolve.errors import callers_level
from parsolve.hull.auto.scan import Allowed
from parsolve.hull.auto.working_set import SEPARATE, WorkingSet
from parsolve.hull.parts import Part
from parsolve.hull.problem import Problem
from parsolve.hull.rounding import EPS, named, precision
from parsolve.hull.state import WorkingSetState

_COPIES = 1000  # points this many tolerances apart count as one, or each would hide the other
_FARTHEST_COPIES = 1e-4  # of the hull's width, however coarse the coordinates are
_FINEST_TOL = 1e-12  # well above what a subproblem resolves
_AXES = 6  # of the projection in which copies are sought; a k-d tree is slow in more


class Vertices(WorkingSet[WorkingSetState]):
    """Item i is row `distinct[i]`. It is a vertex unless it ends as inside."""

    keeps_normals = False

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
        super().__init__(problem, self._points, problem.size, tol, SEPARATE, scaling=scaling)
        self.distinct = self._without_copies(min(_COPIES * self.target, _FARTHEST_COPIES) or 1.0)
        self.hidden, self.count = np.delete(np.arange(problem.size), self.distinct), len(self.distinct)

    def allowed(self, items: np.ndarray) -> Allowed:
        return Allowed(skipped=self.distinct[items], hidden=self.hidden)

    def record(self, state: WorkingSetState, closing: np.ndarray) -> None:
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
        _, rows = np.unique(np.floor(images / radius), axis=0, return_index=True)  # bounds the pairs
        rows.sort()
        return np.delete(rows, KDTree(images[rows]).query_pairs(radius, output_type="ndarray")[:, 1])
