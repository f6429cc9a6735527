"""The default method: solve exactly on a few rows, ask all rows for better ones, and repeat.

Each open query has a support, which is the rows of its nearest point so far, and the normal there. A pass
finds the k rows that lie farthest along that normal. The farthest bounds the distance from below, and all k
join the support in the next inner problem. A new query starts from its k nearest rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsolve.backends import Least
from parsolve.hull.frame import Frame, separate
from parsolve.hull.inner import Problems, solve_all
from parsolve.hull.keys import Ranking
from parsolve.hull.near_misses import NearMisses
from parsolve.hull.problem import Cloud
from parsolve.hull.results import INSIDE, OPEN, OUTSIDE, STALLED, Ledger, blank
from parsolve.hull.scan import Scan, least_keys
from parsolve.run import Method, Status

SEPARATE, WITNESS, NEAREST = 0.0, 0.5, 1.0
"""Goals for an outside query: how much of its upper bound its lower bound must reach."""

_OPEN_ENTRIES = 2**22  # in each array that has a row per open item
_PATIENCE = 4  # passes that bring a query no nearer before it has stalled
_NOISE = 1e-14


@dataclass(kw_only=True)
class Supports(Ledger):
    """`items` are open, and the other fields but `landmarks` have an entry or row for each of them."""

    items: np.ndarray
    rows: np.ndarray
    """The supports, padded with -1. `shares` are their weights."""
    shares: np.ndarray
    slopes: np.ndarray
    """For the next pass. This field and the next three are those of `Solutions`."""
    planes: np.ndarray
    distances: np.ndarray
    gains: np.ndarray
    idle: np.ndarray
    """How many passes have brought the item no nearer."""
    landmarks: np.ndarray
    """Extreme rows that all items start from, in place of their nearest."""


_PER_OPEN_ITEM = ("items", "rows", "shares", "slopes", "planes", "distances", "gains", "idle")


class WorkingSet(Method[Supports]):
    """Solves `count` items. `queries(numbers)` gives some of the queries, dense and in float64."""

    state_type = Supports
    max_iter = 10**9  # every item ends by itself, at worst as stalled
    keeps_normals = True
    together = 1
    """How many consecutive items share a query. They are admitted together."""

    def __init__(
        self,
        cloud: Cloud,
        queries: Callable[[np.ndarray], np.ndarray],
        count: int,
        tol: float,
        goal: float,
        *,
        frame: Frame | None = None,
        misses: NearMisses | None = None,
    ) -> None:
        frame, d = frame or cloud.frame_for(tol), cloud.dimension
        self.cloud, self.frame, self.queries, self.count = cloud, frame, queries, count
        self.tol, self.goal, self.misses = tol, goal, misses
        # Membership is affine invariant, so it is decided on columns of one width. Distances are not, so
        # they are refined until the narrowest column is resolved too. Either way, `target` <= tol * R.
        self.target = tol * frame.radius / frame.unit
        if goal == SEPARATE:
            self.scale = frame.stretch / frame.unit
        else:
            self.scale = np.full(d, 1 / frame.unit)
            self.target = max(self.target / frame.stretch.max(), min(self.target, _NOISE))
        # About 2d random points surround a point in d dimensions (Wendel, 1962). That many cost little
        # beside a pass for one query, but not beside the share of a pass that each of many queries bears.
        self.k = min(5 * d // 2 + 8, 320 if count <= 8 and d <= 128 else 96, cloud.size)
        # With a jitter in the search for the nearest rows, only copies of one point have equal keys.
        self.jitter = 1e-9 * np.cos(np.arange(1, d + 1) ** 2.0)

    def start(self) -> Supports:
        return Supports(
            **blank(self.count, self.cloud.dimension if self.keeps_normals else 0),
            **self._opened(np.empty(0, np.int64), width=1),
            status=None if self.count else Status.CONVERGED,
            landmarks=self._landmarks(),
        )

    def step(self, state: Supports) -> Supports:
        old = len(state.items)
        self._admit(state)
        offered = self._offers(state, old)
        still = self._retire(state)
        if len(state.items):
            self._improve(state, offered[still])
            self._retire(state)
        if state.admitted == self.count and not len(state.items):
            state.status = Status.CONVERGED
        return state

    def figures(self, state: Supports) -> dict[str, Any]:
        return state.figures()

    def finish(self, state: Supports) -> None:
        """Enter the best iterates of the items that are still open."""
        self.record(state, np.ones(len(state.items), bool))

    def confine(self, items: np.ndarray) -> dict[str, Any]:
        """The fields of `Scan` that say which rows the items may use."""
        return {"skipped": np.full(len(items), -1)}

    def review(self, state: Supports, new: np.ndarray, keys: np.ndarray) -> None:
        """Called after each pass, with the new items and the keys of their nearest rows."""

    def record(self, state: Supports, closing: np.ndarray) -> None:
        rows = state.rows[closing]
        places, _ = used = np.nonzero(rows >= 0)
        if len(places):
            state.weights.append((state.items[closing][places], rows[used], state.shares[closing][used]))

    def _landmarks(self) -> np.ndarray:
        """In few dimensions, a few extreme rows enclose most of the hull, and save most queries any pass."""
        d = self.cloud.dimension
        if self.goal != SEPARATE or d > 6 or min(self.count, self.cloud.size) < 1024:
            return np.empty(0, np.int64)
        slopes, count = np.random.default_rng(0).standard_normal((32 * d, d)) * self.scale, 32 * d
        ranking = Ranking(self.frame.centre, self.scale, slopes, np.zeros(count))
        confines = self.confine(np.arange(0)) | {"skipped": np.full(count, -1)}
        k, ceilings = np.full(count, 2), np.full(count, np.inf)
        _, rows = self._least(Scan(self.frame, ranking, k, ceilings, **confines))
        return np.unique(rows[rows >= 0])

    def _queries_of(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The items' queries, each once, and which is whose."""
        numbers, asked = np.unique(items // self.together, return_inverse=True)
        return self.queries(numbers) if len(items) else np.empty((0, self.cloud.dimension)), asked

    def _opened(self, items: np.ndarray, width: int) -> dict[str, Any]:
        """The fields of new items. Their slopes ask for the nearest rows."""
        (queries, asked), count = self._queries_of(items), len(items)
        slopes = ((self.frame.centre - queries) * self.scale + self.jitter) * self.scale
        return {
            "items": items,
            "rows": np.full((count, width), -1),
            "shares": np.zeros((count, width)),
            "slopes": slopes[asked],
            "planes": np.zeros((count, 4)),
            "distances": np.full(count, np.inf),
            "gains": np.ones(count),
            "idle": np.zeros(count, np.int64),
        }

    def _least(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        """One pass: each query's least key, and its k rows padded with -1."""
        most = int(scan.k.max())
        (records,) = self.cloud.shards.reduce(least_keys, scan, into=(Least(most, 2, len(scan.k)),))
        wanted = np.isfinite(records[..., 1]) & (np.arange(most) < scan.k[:, None])
        rows = np.where(wanted, records[..., 1], -1).astype(np.int64)
        return np.minimum(records[:, 0, 0], scan.ceilings), rows

    def _admit(self, state: Supports) -> None:
        """Open as many new items as there is room for."""
        cloud, entries = self.cloud, _OPEN_ENTRIES
        if not cloud.at_hand:  # then a process should need little beside its share of the points
            share = cloud.rows.entries // cloud.team.size
            entries = min(entries, self.together * max(entries // 16, share // 32))
        width = max(cloud.dimension, 4 * self.k, 6 * state.rows.shape[1], len(state.landmarks))
        queries = (entries // width - len(state.items)) // self.together
        items = state.admit(self.together * max(queries, 0 if len(state.items) else 1))
        if len(items):
            for name, new in self._opened(items, state.rows.shape[1]).items():
                setattr(state, name, np.concatenate((getattr(state, name), new)))

    def _offers(self, state: Supports, old: int) -> np.ndarray:
        """Rows for each open item, padded with -1: from a pass, or the landmarks for all after the `old`."""
        k, landmarks = np.maximum(self.k, 3 * np.count_nonzero(state.rows >= 0, axis=1) // 2), state.landmarks
        if not len(landmarks):
            return self._search(state, old, k)
        offered = np.full((len(k), max(k.max(), len(landmarks))), -1)
        skipped = self.confine(state.items[old:])["skipped"]
        offered[old:, : len(landmarks)] = np.where(landmarks == skipped[:, None], -1, landmarks)
        if old:
            offered[:old, : k[:old].max()] = self._search(state, old, k[:old])
        return offered

    def _retire(self, state: Supports) -> np.ndarray:
        """Close the items that have a verdict, and say which stay."""
        still = state.verdicts[state.items] == OPEN
        if not still.all():
            self.record(state, ~still)
            for name in _PER_OPEN_ITEM:
                setattr(state, name, getattr(state, name)[still])
        return still

    def _search(self, state: Supports, old: int, k: np.ndarray) -> np.ndarray:
        """Make a pass for the first `len(k)` open items, judge the first `old`, and return the rows found."""
        count = len(k)
        items, bends = state.items[:count], 1.0 * (np.arange(count) >= old)
        # A row's key plus the query's level is how far the row lies behind the query. Rows a little behind
        # the support are wanted too, as the normal will turn.
        ceilings = ((1.1 * state.distances + 1e-3) / state.gains - state.planes[:, 0])[:count]
        ranking = Ranking(self.frame.centre, self.scale, state.slopes[:count], bends)
        keys, rows = self._least(Scan(self.frame, ranking, k, ceilings, **self.confine(items)))
        self._judge(state, -keys[:old])
        self.review(state, items[old:], keys[old:])
        return rows

    def _judge(self, state: Supports, heights: np.ndarray) -> None:
        """Close those of the first items whose greatest `normal @ (v - centre)` ends their search."""
        first = slice(len(heights))
        items, planes, distances = state.items[first], state.planes[first], state.distances[first]
        state.offset[items], state.lower[items], proved = separate(planes, heights)
        bounds = (planes[:, 0] - heights) * state.gains[first]
        done = proved & (bounds > self.target) & (bounds >= self.goal * distances - self.target)
        if self.misses:  # the message must tell whether the query is outside by rounding alone
            done &= ~self.misses.unclear(state.lower[items], state.upper[items], state.slopes[first])
        state.verdicts[items[done]] = OUTSIDE
        spent = (bounds >= distances * (1 - _NOISE) - _NOISE) | (state.idle[first] >= _PATIENCE)
        spent &= ~done
        if spent.any():
            self._settle(state, items[spent], proved[spent])

    def _settle(self, state: Supports, items: np.ndarray, proved: np.ndarray) -> None:
        """Rounding allows these items no more progress. See whether they meet tol with the true R."""
        queries = self.queries(items // self.together)
        upper, shortfall = state.upper[items], self.goal * state.upper[items] - state.lower[items]
        allowed = self.tol * self.frame.reach(queries)
        if (np.where(proved, shortfall, upper) > allowed).any():
            allowed = self.tol * self.cloud.extremes(queries)[1]
        met = shortfall <= allowed
        state.verdicts[items] = np.select([proved & met, upper <= allowed], [OUTSIDE, INSIDE], STALLED)
        if self.keeps_normals:
            for item, query, needed in zip(items, queries, self.goal * upper - allowed, strict=True):
                state.try_box(item, query, self.frame, needed)

    def _improve(self, state: Supports, offered: np.ndarray) -> None:
        """Solve each open item's inner problem, on its support and the rows that it was offered."""
        rows = np.hstack((state.rows, offered))
        shares = np.hstack((state.shares, np.zeros(offered.shape)))
        order = np.argsort(rows, axis=1, kind="stable")
        rows, shares = (np.take_along_axis(values, order, axis=1) for values in (rows, shares))
        wanted = (rows >= 0) & (np.diff(rows, axis=1, prepend=-1) > 0)
        rows, shares = _packed(wanted, rows, shares)

        queries, asked = self._queries_of(state.items)
        found = solve_all(self.cloud, Problems(self.frame, self.scale, queries, asked, rows, shares))
        state.idle = state.idle + ~(found.distances < state.distances * (1 - _NOISE))
        state.rows, state.shares = _packed(found.weights > 0, rows, found.weights)
        state.slopes, state.planes, state.gains = found.slopes, found.planes, found.gains
        state.distances, state.upper[state.items] = found.distances, found.upper
        if self.keeps_normals:
            state.normal[state.items] = 0.0 - state.slopes
        state.verdicts[state.items[state.distances <= self.target]] = INSIDE


def _packed(kept: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kept entries moved to the left, and padded with -1 and 0."""
    counts = np.count_nonzero(kept, axis=1)
    filled = np.arange(max(1, counts.max())) < counts[:, None]
    new_rows, new_shares = np.full(filled.shape, -1), np.zeros(filled.shape)
    new_rows[filled], new_shares[filled] = rows[kept], shares[kept]
    return new_rows, new_shares
