"""Ways to answer many queries without a pass, from a few points that every process holds.

A shortcut proposes weights and a hyperplane for each query. They are judged like any others, and a query that
they leave undecided goes on to the working-set method. The points are all of the hull's if it has few, and
otherwise *landmarks*: extreme points that enclose most of it.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from parsolve.hull.auto.subproblems import Solutions
from parsolve.hull.auto.wolfe import least_norm
from parsolve.hull.scaling import Scaling, lengths
from parsolve.hull.verdicts import measure

_CACHED_ENTRIES = 2**17  # in each array with a row per query, so that its sweeps stay in the cache
_SPAN_QUERIES = 16  # with fewer, finding the span costs more than it saves


class Proposals(NamedTuple):
    """An entry or row per query."""

    found: Solutions
    rows: np.ndarray
    """Those that `found.weights` belong to."""
    heights: np.ndarray
    """The greatest `normal @ (v - centre)` over all points of the hull, or infinity if it is not known."""


class Shortcut(ABC):
    """`points` are the global `rows`."""

    width: int
    """The entries that a query takes in the largest array."""

    def __init__(self, scaling: Scaling, scale: np.ndarray, rows: np.ndarray, points: np.ndarray) -> None:
        self.scaling, self.scale, self.rows = scaling, scale, rows
        self.centred = points - scaling.centre
        self.points = self.centred * (scale * ~scaling.flat)
        """In the coordinates of `Scaling.placed`."""

    @property
    def at_once(self) -> int:
        """How many queries to give to `propose`."""
        return max(1, _CACHED_ENTRIES // self.width)

    @abstractmethod
    def propose(self, queries: np.ndarray) -> Proposals: ...

    def flattened(self, queries: np.ndarray) -> tuple[np.ndarray, ...]:
        """`propose` as plain arrays, which is what a team passes on."""
        found, rows, heights = self.propose(queries)
        return *found, rows, heights

    def _solutions(
        self, queries: np.ndarray, weights: np.ndarray, residuals: np.ndarray, normals: np.ndarray
    ) -> Solutions:
        measures = measure(self.scaling, self.scale, queries, residuals, normals)
        return Solutions(weights, *measures, np.ones(len(queries), bool))


class FewPoints(Shortcut):
    """Projects each query on the hull of all of `points`. `whole` says that the hull has no others.

    If they span few of the dimensions, the projection is that of the query's shadow on their span.
    """

    def __init__(
        self,
        scaling: Scaling,
        scale: np.ndarray,
        rows: np.ndarray,
        points: np.ndarray,
        whole: bool,
        count: int,
    ) -> None:
        super().__init__(scaling, scale, rows, points)
        self.whole, self.basis, self.coordinates = whole, None, self.points
        if 2 * len(rows) <= len(scale) and count >= _SPAN_QUERIES:
            self.basis = np.linalg.qr(self.points.T).Q
            self.coordinates = self.points @ self.basis
        self.width = max(len(scale), self.coordinates.size)

    def propose(self, queries: np.ndarray) -> Proposals:
        placed, shape = self.scaling.placed(queries, self.scale), (len(queries), len(self.rows))
        shadows, weights = placed if self.basis is None else placed @ self.basis, np.zeros(shape)
        normals = least_norm(self.coordinates - shadows[:, None], np.full(*shape), weights)
        residuals = np.subtract(weights @ self.points, placed, out=placed)
        if self.basis is not None:  # within the span, Wolfe's normal is more exact than a short residual
            normals *= lengths(weights @ self.coordinates - shadows)[:, None]
            normals = (normals + residuals @ self.basis) @ self.basis.T
            normals -= residuals
        found = self._solutions(queries, weights, residuals, normals)
        heights = (
            -(self.centred @ found.slopes.T).min(axis=0) if self.whole else np.full(len(queries), np.inf)
        )
        return Proposals(found, self.rows[None].repeat(len(queries), axis=0), heights)
