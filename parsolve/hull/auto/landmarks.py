"""Which shortcut suits a batch, and the search for its landmarks."""

from dataclasses import dataclass

import numpy as np

from parsolve.data import dense
from parsolve.hull.auto.fan import Fan
from parsolve.hull.auto.scan import Allowed, best_rows
from parsolve.hull.auto.scores import Scoring
from parsolve.hull.auto.shortcuts import FewPoints, Shortcut
from parsolve.hull.problem import Problem
from parsolve.hull.scaling import Scaling

_MANY = 1024  # queries, or points, with which the passes for landmarks pay
_DIMENSIONS = 10  # in more, landmarks enclose little of a hull
_FAN_DIMENSIONS = 5  # in more, they have too many facets
_DIRECTIONS = 32  # for each dimension, in which the first landmarks are sought
# The rows beyond the landmarks' facets join them, while that pass is cheap beside the queries' own.
_ROUNDS, _MOST_FACETS, _QUERIES_PER_FACET = 4, 1000, 32
# A hull has few points if a working set would hold most of them, or if all its projections together take
# less time than a pass takes to set up.
_FEW_POINTS, _FEW_ENTRIES, _TRIFLING_PRODUCTS = 64, 2**18, 2**19


@dataclass
class Planner:
    """For `count` queries. `among` has the rows that they may use, unless that is all."""

    problem: Problem
    scaling: Scaling
    scale: np.ndarray
    count: int
    among: np.ndarray | None
    separates: bool
    """Whether any hyperplane that separates a query is its answer."""

    def landmarks(self) -> np.ndarray:
        """The rows for `shortcut`. There are none if they would not pay."""
        d, rows = self.problem.dimension, np.empty(0, np.int64)
        enough_points = self.problem.size >= _MANY or (
            self._suits_fan() and (self.separates or not self._few())
        )
        if d > _DIMENSIONS or self.count < _MANY or not enough_points:
            return rows
        slopes = np.random.default_rng(0).standard_normal((_DIRECTIONS * d, d)) * self.scale
        rows = np.unique(self._best(slopes)[1])
        if not self._suits_fan():
            return rows
        middle = (self._points(rows) - self.scaling.centre).mean(axis=0)
        rows = np.union1d(rows, self._best(-(middle * self.scale)[None] * self.scale, bend=1.0)[1])
        for _ in range(_ROUNDS):
            fan = self._fan(rows)
            if fan is None or len(fan.corners) > min(_MOST_FACETS, self.count // _QUERIES_PER_FACET):
                break
            rows, before = np.union1d(rows, self._best(fan.slopes())[1]), rows
            if len(rows) == len(before):
                break
        return rows

    def shortcut(self, landmarks: np.ndarray) -> Shortcut | None:
        if len(landmarks) and (fan := self._fan(landmarks)):
            if self.separates and len(fan.corners) <= self.count:
                fan.heights = -self._best(fan.slopes())[0]
            return fan
        whole = self._few()
        if not whole and not len(landmarks):
            return None
        rows = np.arange(self.problem.size) if whole else landmarks
        return FewPoints(self.scaling, self.scale, rows, self._points(rows), whole, self.count)

    def _few(self) -> bool:
        n, d = self.problem.size, self.problem.dimension
        trifling = n < _MANY and self.count * n * d * min(n, d) <= _TRIFLING_PRODUCTS
        return self.among is None and (trifling or (n <= _FEW_POINTS and n * d <= _FEW_ENTRIES))

    def _suits_fan(self) -> bool:
        return 2 <= int(np.count_nonzero(~self.scaling.flat)) <= _FAN_DIMENSIONS

    def _fan(self, rows: np.ndarray) -> Fan | None:
        from scipy.spatial import QhullError

        try:
            return Fan(self.scaling, self.scale, rows, self._points(rows)) if self._suits_fan() else None
        except QhullError:
            return None

    def _points(self, rows: np.ndarray) -> np.ndarray:
        table, places = self.problem.table(rows)
        return dense(table[places])

    def _best(self, slopes: np.ndarray, bend: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Each slope's least score, and its row."""
        count = len(slopes)
        scoring = Scoring(self.scaling.centre, self.scale, slopes, np.full(count, bend))
        allowed = Allowed(np.full(count, -1), among=self.among)
        return best_rows(self.problem, scoring, np.ones(count, np.int64), np.full(count, np.inf), allowed)
