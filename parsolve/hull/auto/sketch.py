"""Rows near a query, sought among the points' leading principal components.

A working set needs only some near rows to start from, not the nearest. Where a few components hold most of
the variance, as in images, this pass costs a fraction of an exact one.
"""

from typing import NamedTuple

import numpy as np

from parsolve.data import dense, read_only
from parsolve.hull.auto.scan import Allowed, Scan, least_scores, ranked
from parsolve.hull.auto.scores import Scoring
from parsolve.hull.parts import Part
from parsolve.hull.problem import Problem

_COMPONENTS = 47  # with the column of squared lengths, they fill whole vector registers
_LEAST_COLUMNS, _LEAST_QUERIES = 256, 256  # with fewer, the sketch saves less than it costs
_SAMPLE, _POWER_STEPS = 1024, 2  # rows and steps of subspace iteration that find the components
_LEAST_VARIANCE = 0.7  # that they must hold, or rows that are near in the sketch are not near
_LARGEST = 1e30  # beyond it, products in float32 may overflow


class Sketch(NamedTuple):
    """A point v is sketched as `(v - centre) @ axes / unit`. The axes are orthonormal."""

    centre: np.ndarray
    axes: np.ndarray
    unit: float

    def near_rows(
        self, problem: Problem, points: np.ndarray, asked: np.ndarray, k: np.ndarray, allowed: Allowed
    ) -> np.ndarray:
        """Make a pass for `k[i]` rows near `points[asked[i]]`, padded with -1."""
        slopes, ones = ((self.centre - points) @ self.axes / self.unit)[asked], np.ones(_COMPONENTS)
        widths = problem.box.widths @ abs(self.axes) / self.unit
        scan = Scan(
            widths, Scoring(0 * ones, ones, slopes, np.ones(len(k))), k, np.full(len(k), np.inf), allowed
        )
        return ranked(problem, scan, _least_sketched, self)[1]


def sketch_for(problem: Problem, queries: int) -> Sketch | None:
    """A sketch of the points, if it pays for so many queries."""
    scaling = problem.scaling
    large = problem.dimension >= _LEAST_COLUMNS and queries >= _LEAST_QUERIES and problem.size >= _SAMPLE
    if problem.rows.sparse or not large or scaling.magnitude.max() > _LARGEST:
        return None
    rng = np.random.default_rng(0)
    table, places = problem.table(rng.choice(problem.size, _SAMPLE, replace=False))
    sample = (dense(table[places]) - scaling.centre) / scaling.unit
    sample -= sample.mean(axis=0)
    axes = rng.standard_normal((problem.dimension, _COMPONENTS))
    for _ in range(_POWER_STEPS):
        axes = np.linalg.qr(sample.T @ (sample @ axes)).Q
    if np.sum((sample @ axes) ** 2) <= _LEAST_VARIANCE * np.sum(sample**2):
        return None
    return Sketch(scaling.centre, axes, scaling.unit)


def _least_sketched(part: Part, scan: Scan, sketch: Sketch) -> tuple[np.ndarray]:
    if part.sketch is None:
        assert isinstance(part.block, np.ndarray)
        block = (
            part.block @ sketch.axes.astype(part.block.dtype) - sketch.centre @ sketch.axes
        ) / sketch.unit
        part.sketch = Part(part.start, read_only(block.astype(part.block.dtype)), part.name, part.codes)
    return least_scores(part.sketch, scan)
