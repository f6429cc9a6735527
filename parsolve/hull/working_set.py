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
from parsolve.hull.cloud import Cloud
from parsolve.hull.frame import lengths
from parsolve.hull.inner import solve_all
from parsolve.hull.results import INSIDE, OPEN, OUTSIDE, STALLED, Ledger, blank
from parsolve.hull.scan import Scan, least_keys
from parsolve.run import Method, Status

SEPARATE, WITNESS, NEAREST = 0.0, 0.5, 1.0
"""Goals for an outside query: how much of its upper bound its lower bound must reach."""

_OPEN_ENTRIES = 2**21  # in each array that has a row per open item
_PATIENCE = 4  # passes that bring a query no nearer before it has stalled
_NOISE = 1e-14


@dataclass(kw_only=True)
class Supports(Ledger):
    """`items` are open, and the other fields but `landmarks` have an entry or row for each of them."""

    items: np.ndarray
    rows: np.ndarray
    """Padded with -1. A new item has none."""
    shares: np.ndarray
    directions: np.ndarray
    """The unit normals in the scaled columns."""
    distances: np.ndarray
    """In the scaled columns."""
    idle: np.ndarray
    landmarks: np.ndarray
    """Extreme rows that all items start from, in place of their nearest."""


_PER_OPEN_ITEM = {"items": 0, "rows": -1, "shares": 0.0, "directions": 0.0, "distances": np.inf, "idle": 0}


class WorkingSet(Method[Supports]):
    """`queries(items)` gives the dense float64 queries of some of the `count` items."""

    state_type = Supports
    max_iter = 10**9  # every item ends by itself, at worst as stalled
    keeps_normals = True
    together = 1
    """Items are admitted in runs of this length."""

    def __init__(
        self, cloud: Cloud, queries: Callable[[np.ndarray], np.ndarray], count: int, tol: float, goal: float
    ) -> None:
        self.cloud, self.frame, self.queries, self.count = cloud, cloud.frame, queries, count
        self.tol, self.goal = tol, goal
        frame, d = cloud.frame, cloud.dimension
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
        self.k = min(5 * d // 2 + 8, 320 if count <= 8 and d <= 128 else 96)
        self.jitter = 1e-9 * np.cos(np.arange(1, d + 1) ** 2.0)

    def start(self) -> Supports:
        d, none = self.cloud.dimension, np.empty(0, np.int64)
        return Supports(
            **blank(self.count, d if self.keeps_normals else 0),
            status=None if self.count else Status.CONVERGED,
            items=none,
            rows=np.empty((0, 1), np.int64),
            shares=np.empty((0, 1)),
            directions=np.empty((0, d)),
            distances=np.empty(0),
            idle=none,
            landmarks=self.landmarks(),
        )

    def step(self, state: Supports) -> Supports:
        k = min(max(self.k, 3 * state.rows.shape[1] // 2), self.cloud.size)
        self._admit(state, _OPEN_ENTRIES // max(self.cloud.dimension, 4 * k, len(state.landmarks)))
        queries, new = self.queries(state.items), state.rows[:, 0] < 0
        offered = np.full((len(new), max(k, len(state.landmarks))), -1)
        asking = np.flatnonzero(~new) if len(state.landmarks) else np.arange(len(new))
        if len(state.landmarks):
            offered[new, : len(state.landmarks)] = state.landmarks
            offered[offered == self.confine(state.items)["skipped"][:, None]] = -1
        if len(asking):
            offered[asking, :k] = self._search(state, asking, queries[asking], k)
        still = self._retire(state)
        if len(state.items):
            self._improve(state, queries[still], offered[still])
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

    def landmarks(self) -> np.ndarray:
        """In few dimensions, a few extreme rows enclose most of the hull, and save most queries any pass."""
        d = self.cloud.dimension
        if self.goal != SEPARATE or d > 6 or min(self.count, self.cloud.size) < 1024:
            return np.empty(0, np.int64)
        slopes = np.random.default_rng(0).standard_normal((32 * d, d)) * self.scale
        zeros, confines = np.zeros(len(slopes)), self.confine(np.zeros(len(slopes), np.int64))
        confines["skipped"] = np.full(len(slopes), -1)
        _, rows = self._least(Scan(self.frame, self.scale, 2, slopes, zeros, zeros + np.inf, **confines))
        return np.unique(rows[rows >= 0])

    def _least(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        """One pass: each query's least key, and its k rows padded with -1."""
        (records,) = self.cloud.shards.reduce(least_keys, scan, into=(Least(scan.k, 2, len(scan.slopes)),))
        rows = np.where(np.isfinite(records[..., 1]), records[..., 1], -1).astype(np.int64)
        return np.minimum(records[:, 0, 0], scan.ceilings), rows

    def _admit(self, state: Supports, room: int) -> None:
        runs = max(not len(state.items), (room - len(state.items)) // self.together)
        items = state.admit(runs * self.together)
        for name, filler in _PER_OPEN_ITEM.items():
            old = getattr(state, name)
            new = items if name == "items" else np.full((len(items), *old.shape[1:]), filler, old.dtype)
            setattr(state, name, np.concatenate((old, new)))

    def _retire(self, state: Supports) -> np.ndarray:
        """Close the items that have a verdict, and say which stay."""
        still = state.verdicts[state.items] == OPEN
        if not still.all():
            self.record(state, ~still)
            for name in _PER_OPEN_ITEM:
                setattr(state, name, getattr(state, name)[still])
        return still

    def _search(self, state: Supports, asking: np.ndarray, queries: np.ndarray, k: int) -> np.ndarray:
        """Make a pass for some open items, judge them, and return the rows that it found."""
        items, new, scale = state.items[asking], state.rows[asking, 0] < 0, self.scale
        directions, distances = state.directions[asking], state.distances[asking]
        positions = (queries - self.frame.centre) * scale
        levels = np.vecdot(directions, positions)  # a row's key plus this is its distance behind the query
        directions[new] = positions[new] + self.jitter  # equal keys are then copies of one point
        ceilings = 1.1 * distances + 1e-3 - levels
        scan = Scan(self.frame, scale, k, -directions * scale, 1.0 * new, ceilings, **self.confine(items))
        keys, rows = self._least(scan)
        if (old := ~new).any():
            self._judge(state, asking[old], queries[old], -keys[old], (keys + levels)[old])
        self.review(state, items[new], keys[new])
        return rows

    def _judge(
        self, state: Supports, places: np.ndarray, queries: np.ndarray, tops: np.ndarray, bounds: np.ndarray
    ) -> None:
        """`bounds` are lower bounds in the scaled columns, and `tops` the heights behind them."""
        items, distances = state.items[places], state.distances[places]
        normals, sizes = self._normals(state.directions[places])
        state.offset[items], state.lower[items], proved = self.frame.separate(queries, normals, tops / sizes)
        reached = (bounds > self.target) & (bounds >= self.goal * distances - self.target)
        state.verdicts[items[proved & reached]] = OUTSIDE
        spent = (bounds >= distances * (1 - _NOISE) - _NOISE) | (state.idle[places] >= _PATIENCE)
        if (spent := spent & ~(proved & reached)).any():
            self._settle(state, items[spent], queries[spent], proved[spent])

    def _settle(self, state: Supports, items: np.ndarray, queries: np.ndarray, proved: np.ndarray) -> None:
        """Rounding allows these items no more progress. See whether they meet tol with the true R."""
        upper, shortfall = state.upper[items], self.goal * state.upper[items] - state.lower[items]
        allowed = self.tol * self.frame.reach(queries)
        if (np.where(proved, shortfall, upper) > allowed).any():
            allowed = self.tol * self.cloud.extremes(queries)[1]
        met = shortfall <= allowed
        state.verdicts[items] = np.select([proved & met, upper <= allowed], [OUTSIDE, INSIDE], STALLED)
        if self.keeps_normals:
            for item, query, needed in zip(items, queries, self.goal * upper - allowed, strict=True):
                state.try_box(item, query, self.frame, needed)

    def _improve(self, state: Supports, queries: np.ndarray, offered: np.ndarray) -> None:
        """Solve each open item's inner problem, on its support and the rows that it was offered."""
        rows = np.hstack((state.rows, offered))
        shares = np.hstack((state.shares, np.zeros(offered.shape)))
        order = np.argsort(rows, axis=1, kind="stable")
        rows, shares = (np.take_along_axis(values, order, axis=1) for values in (rows, shares))
        wanted = (rows >= 0) & (np.diff(rows, axis=1, prepend=-1) > 0)
        rows, shares = _packed(wanted, rows, shares)

        solved = solve_all(self.cloud, rows, shares, queries, self.scale)
        shares, state.directions, distances, state.upper[state.items] = solved
        state.rows, state.shares = _packed(shares > 0, rows, shares)
        state.idle = state.idle + ~(distances < state.distances * (1 - _NOISE))
        state.distances = distances
        if self.keeps_normals:
            state.normal[state.items] = self._normals(state.directions)[0]
        state.verdicts[state.items[distances <= self.target]] = INSIDE

    def _normals(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Unit normals in the caller's columns, and what `scale * directions` was divided by to get them."""
        normals = directions * self.scale
        sizes = lengths(normals)
        sizes[sizes == 0] = 1.0
        return normals / sizes[:, None], sizes


def _packed(kept: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kept entries moved to the left, and padded with -1 and 0."""
    counts = np.count_nonzero(kept, axis=1)
    filled = np.arange(max(1, counts.max())) < counts[:, None]
    new_rows, new_shares = np.full(filled.shape, -1), np.zeros(filled.shape)
    new_rows[filled], new_shares[filled] = rows[kept], shares[kept]
    return new_rows, new_shares
