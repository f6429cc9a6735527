"""The extreme points: each point is a query against the hull of the others."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from parsolve.data import dense
from parsolve.errors import callers_level
from parsolve.hull.parts import Points
from parsolve.hull.problem import Cloud
from parsolve.hull.rounding import EPS, named, precision
from parsolve.hull.working_set import SEPARATE, Supports, WorkingSet

_TWINS = 1000  # points this many tolerances apart count as one, or each would hide the other


class Extremes(WorkingSet):
    """Item i is row `distinct[i]`. It is a vertex unless it ends as inside."""

    keeps_normals = False

    def __init__(self, cloud: Cloud) -> None:
        eps = precision(cloud.rows.dtype)
        frame = cloud.frame_with(cloud.box.noise(eps))
        if eps > EPS and (doubtful := cloud.box.narrow() & ~frame.flat).any():
            warnings.warn(
                f"{cloud.rows.name} may have only the rounding noise of float32 in "
                f"{named(doubtful, cloud.rows.columns)}. It counts for the vertices; if it is noise, drop it",
                stacklevel=callers_level(),
            )
        # A vertex must stand out by more than the rounding of the coordinates themselves.
        varying = (frame.high > frame.low) & ~frame.flat
        rounding = 4 * EPS * np.linalg.norm(frame.magnitude * frame.stretch * varying)
        tol = max(1e-12, float(rounding) / frame.radius if frame.radius else 0.0)
        super().__init__(cloud, self._points, cloud.size, tol, SEPARATE, frame=frame)
        self.distinct = self._first_of_twins(min(_TWINS * self.target, 1e-4) or 1.0)
        self.hidden, self.count = np.delete(np.arange(cloud.size), self.distinct), len(self.distinct)

    def confine(self, items: np.ndarray) -> dict[str, Any]:
        return {"skipped": self.distinct[items], "hidden": self.hidden}

    def record(self, state: Supports, closing: np.ndarray) -> None:
        """The weights are not wanted."""

    def _points(self, items: np.ndarray) -> np.ndarray:
        table, places = self.cloud.table(self.distinct[items])
        return dense(table[places])

    def _first_of_twins(self, radius: float) -> np.ndarray:
        """The rows that have no earlier row within `radius`, as seen in a random projection."""
        from scipy.spatial import KDTree

        d = self.cloud.dimension
        axes = np.linalg.qr(np.random.default_rng(0).standard_normal((d, min(d, 6))))[0].T
        axes *= self.scale * ~self.frame.flat
        (marks,) = self.cloud.shards.collect(Points.products, self.frame.centre, axes, is_pass=True)
        rows = np.sort(np.unique(np.floor(marks / radius), axis=0, return_index=True)[1])  # bounds the pairs
        return np.delete(rows, KDTree(marks[rows]).query_pairs(radius, output_type="ndarray")[:, 1])
