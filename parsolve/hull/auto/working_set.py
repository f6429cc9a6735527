"""The default method: solve exactly on a few rows, ask all rows for better ones, and repeat.

Each open query p has a support, which is the rows of its nearest point y so far, and the unit normal n along
p - y. Then |p - y| bounds the distance from above, and n @ p - max(n @ v) over all points v from below. A
pass finds the k rows of greatest n @ v, and they join the support in the next subproblem. A new query starts
from its k nearest rows. This is simplicial decomposition (von Hohenbalken, 1977), with k new rows at a time.
"""

from dataclasses import fields, replace
from typing import Any, TypeVar, cast

import numpy as np

from parsolve.backends import Least
from parsolve.hull.auto.scan import Allowed, Scan, least_scores
from parsolve.hull.auto.scores import Scoring
from parsolve.hull.auto.subproblems import Subproblems, solve_all
from parsolve.hull.method import BatchMethod, QueryReader
from parsolve.hull.parts import ROW, SCORE
from parsolve.hull.problem import Problem
from parsolve.hull.scaling import Scaling
from parsolve.hull.state import INSIDE, OPEN, OUTSIDE, STALLED, Answers, Supports, WorkingSetState
from parsolve.hull.verdicts import PLANE_TERMS, NearMisses, query_levels, separate, separate_by_box
from parsolve.run import Status

S = TypeVar("S", bound=WorkingSetState)

SEPARATE, WITNESS, NEAREST = 0.0, 0.5, 1.0
"""Goals for an outside query: how much of its upper bound its lower bound must reach."""

_OPEN_ENTRIES = 2**22  # in each array that has a row per open item
_PATIENCE = 4  # passes that bring a query no nearer before it has stalled
_NOISE = 1e-14  # of the hull's width: distances are resolved no finer
_JITTER = 1e-9  # in the search for the nearest rows, so that only copies of one point have equal scores
# Rows behind the support are wanted too, as the normal will turn: up to this many distances, plus a margin.
_DEPTH, _DEPTH_MARGIN = 1.1, 1e-3
# Landmarks enclose most of a hull in so few dimensions, and their pass pays with so many queries and points.
_LANDMARK_DIMENSIONS, _LANDMARK_COUNT = 6, 1024


class WorkingSet(BatchMethod[S]):
    """Solves `count` items. A subclass may limit their rows (`allowed`), or close some early (`review`)."""

    state_type = cast(type[S], WorkingSetState)
    max_iter = 10**9  # every item ends by itself, at worst as stalled
    keeps_normals = True
    together = 1
    """How many consecutive items share a query. They are admitted together."""

    def __init__(
        self,
        problem: Problem,
        queries: QueryReader,
        count: int,
        tol: float,
        goal: float,
        *,
        scaling: Scaling | None = None,
        misses: NearMisses | None = None,
    ) -> None:
        scaling, d = scaling or problem.scaling_for(tol), problem.dimension
        super().__init__(problem, scaling, queries, count, tol)
        self.goal, self.misses = goal, misses
        # Membership is affine invariant, so it is decided on columns of one width. Distances are not, so
        # they are refined until the narrowest column is resolved too. Either way, `target` <= tol * R.
        self.target = tol * scaling.radius / scaling.unit
        if goal == SEPARATE:
            self.scale = scaling.stretch / scaling.unit
        else:
            self.scale = np.full(d, 1 / scaling.unit)
            self.target = max(self.target / scaling.stretch.max(), min(self.target, _NOISE))
        # About 2d random points surround a point in d dimensions (Wendel, 1962). That many cost little
        # beside a pass for one query, but not beside the share of a pass that each of many queries bears.
        self.k = min(5 * d // 2 + 8, 320 if count <= 8 and d <= 128 else 96, problem.size)
        self.jitter = _JITTER * np.cos(np.arange(1, d + 1) ** 2.0)

    def start(self) -> S:
        answers = Answers.blank(self.count, self.problem.dimension if self.keeps_normals else 0)
        answers.status = None if self.count else Status.CONVERGED
        supports = self._opened(np.empty(0, np.int64), width=1)
        return cast(S, WorkingSetState(**vars(answers), supports=supports, landmarks=self._landmarks()))

    def step(self, state: S) -> S:
        old = len(state.supports.items)
        self._admit(state)
        offered = self._offers(state, old)
        still = self._retire(state)
        if len(state.supports.items):
            self._improve(state, offered[still])
            self._retire(state)
        if state.admitted == self.count and not len(state.supports.items):
            state.status = Status.CONVERGED
        return state

    def save(self, state: S) -> dict[str, object]:
        """A checkpoint has the fields of `Supports` beside the others."""
        others = {name: value for name, value in vars(state).items() if name != "supports"}
        return others | vars(state.supports)

    def restore(self, saved: dict[str, Any]) -> S:
        supports = Supports(*(saved.pop(field.name) for field in fields(Supports)))
        return self.state_type(**saved, supports=supports)

    def finish(self, state: S) -> None:
        self.record(state, np.ones(len(state.supports.items), bool))

    def allowed(self, items: np.ndarray) -> Allowed:
        """The rows that the items may use."""
        return Allowed(skipped=np.full(len(items), -1))

    def review(self, state: S, new: np.ndarray, scores: np.ndarray) -> None:
        """Called after each pass, with the new items and the scores of their nearest rows."""

    def record(self, state: S, closing: np.ndarray) -> None:
        """Enter the weights of the open items in the mask `closing`."""
        items, rows = state.supports.items[closing], state.supports.rows[closing]
        places, _ = used = np.nonzero(rows >= 0)
        if len(places):
            state.weights.append((items[places], rows[used], state.supports.shares[closing][used]))

    def _landmarks(self) -> np.ndarray:
        """The two farthest rows in each of some random directions. They save most queries any pass."""
        d, smaller = self.problem.dimension, min(self.count, self.problem.size)
        if self.goal != SEPARATE or d > _LANDMARK_DIMENSIONS or smaller < _LANDMARK_COUNT:
            return np.empty(0, np.int64)
        count = 32 * d
        slopes = np.random.default_rng(0).standard_normal((count, d)) * self.scale
        allowed = replace(self.allowed(np.arange(0)), skipped=np.full(count, -1))
        _, rows = self._pass(slopes, np.zeros(count), np.full(count, 2), np.full(count, np.inf), allowed)
        return np.unique(rows[rows >= 0])

    def _queries_of(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The items' queries, each once, and which is whose."""
        numbers, asked = np.unique(items // self.together, return_inverse=True)
        return self.queries(numbers) if len(items) else np.empty((0, self.problem.dimension)), asked

    def _opened(self, items: np.ndarray, width: int) -> Supports:
        """New items, with empty supports. Their slopes ask for the nearest rows."""
        (queries, asked), count = self._queries_of(items), len(items)
        slopes = ((self.scaling.centre - queries) * self.scale + self.jitter) * self.scale
        return Supports(
            items=items,
            rows=np.full((count, width), -1),
            shares=np.zeros((count, width)),
            slopes=slopes[asked],
            planes=np.zeros((count, PLANE_TERMS)),
            distances=np.full(count, np.inf),
            gains=np.ones(count),
            idle=np.zeros(count, np.int64),
        )

    def _pass(
        self, slopes: np.ndarray, bends: np.ndarray, k: np.ndarray, ceilings: np.ndarray, allowed: Allowed
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each query's least score, and its k rows padded with -1. See `Scoring` and `Scan`."""
        scoring, most = Scoring(self.scaling.centre, self.scale, slopes, bends), int(k.max())
        scan = Scan(self.problem.box.widths, scoring, k, ceilings, allowed)
        (records,) = self.problem.shards.reduce(least_scores, scan, into=(Least(most, 2, len(k)),))
        wanted = np.isfinite(records[..., ROW]) & (np.arange(most) < k[:, None])
        rows = np.where(wanted, records[..., ROW], -1).astype(np.int64)
        return np.minimum(records[:, 0, SCORE], ceilings), rows

    def _admit(self, state: S) -> None:
        """Open as many new items as there is room for."""
        problem, entries = self.problem, _OPEN_ENTRIES
        if not problem.at_hand:  # then a process should need little beside its share of the points
            share = problem.rows.entries // problem.team.size
            entries = min(entries, self.together * max(entries // 16, share // 32))
        old, widest = state.supports.rows.shape
        width = max(problem.dimension, 4 * self.k, 6 * widest, len(state.landmarks))
        queries = (entries // width - old) // self.together
        items = state.admit(self.together * max(queries, 0 if old else 1))
        if len(items):
            state.supports = state.supports.joined(self._opened(items, widest))

    def _offers(self, state: S, old: int) -> np.ndarray:
        """Rows for each open item, padded with -1: from a pass, or the landmarks for all after the `old`."""
        sizes, landmarks = np.count_nonzero(state.supports.rows >= 0, axis=1), state.landmarks
        k = np.maximum(self.k, 3 * sizes // 2)  # so that a large support grows geometrically
        if not len(landmarks):
            return self._search(state, old, k)
        offered = np.full((len(k), max(k.max(), len(landmarks))), -1)
        skipped = self.allowed(state.supports.items[old:]).skipped
        offered[old:, : len(landmarks)] = np.where(landmarks == skipped[:, None], -1, landmarks)
        if old:
            offered[:old, : k[:old].max()] = self._search(state, old, k[:old])
        return offered

    def _retire(self, state: S) -> np.ndarray:
        """Close the items that have a verdict, and say which stay."""
        still = state.verdicts[state.supports.items] == OPEN
        if not still.all():
            self.record(state, ~still)
            state.supports = state.supports.only(still)
        return still

    def _search(self, state: S, old: int, k: np.ndarray) -> np.ndarray:
        """Make a pass for the first `len(k)` open items, judge the first `old`, and return the rows found."""
        count, supports = len(k), state.supports
        items, bends = supports.items[:count], 1.0 * (np.arange(count) >= old)
        # A row's score plus the query's level is how far the row lies behind the query.
        depths = (_DEPTH * supports.distances + _DEPTH_MARGIN) / supports.gains
        ceilings = (depths - query_levels(supports.planes))[:count]
        scores, rows = self._pass(supports.slopes[:count], bends, k, ceilings, self.allowed(items))
        if old:
            self._judge(state, -scores[:old])
        self.review(state, items[old:], scores[old:])
        return rows

    def _judge(self, state: S, heights: np.ndarray) -> None:
        """Close those of the first items whose greatest `normal @ (v - centre)` ends their search."""
        judged = state.supports.only(slice(len(heights)))
        items, distances = judged.items, judged.distances
        proved = separate(state, items, judged.planes, heights)
        bounds = (query_levels(judged.planes) - heights) * judged.gains
        done = proved & (bounds > self.target) & (bounds >= self.goal * distances - self.target)
        if self.misses:  # the message must tell whether the query is outside by rounding alone
            done &= ~self.misses.unclear(state.lower[items], state.upper[items], judged.slopes)
        state.verdicts[items[done]] = OUTSIDE
        spent = (bounds >= distances * (1 - _NOISE) - _NOISE) | (judged.idle >= _PATIENCE)
        spent &= ~done
        if spent.any():
            self._settle(state, items[spent], proved[spent])

    def _settle(self, state: S, items: np.ndarray, proved: np.ndarray) -> None:
        """Rounding allows these items no more progress. See whether they meet tol with the true R."""
        queries = self.queries(items // self.together)
        upper, shortfall = state.upper[items], self.goal * state.upper[items] - state.lower[items]
        tolerated = self.tol * self.scaling.reach(queries)
        if (np.where(proved, shortfall, upper) > tolerated).any():
            _, radii = self.problem.extremes(queries)
            tolerated = self.tol * radii
        outside = proved & (shortfall <= tolerated)
        state.verdicts[items] = np.select([outside, upper <= tolerated], [OUTSIDE, INSIDE], STALLED)
        if self.keeps_normals:
            for item, query, needed in zip(items, queries, self.goal * upper - tolerated, strict=True):
                separate_by_box(state, item, query, self.scaling, needed)

    def _improve(self, state: S, offered: np.ndarray) -> None:
        """Solve each open item's subproblem, on its support and the rows that it was offered."""
        supports = state.supports
        rows = np.hstack((supports.rows, offered))
        shares = np.hstack((supports.shares, np.zeros(offered.shape)))
        order = np.argsort(rows, axis=1, kind="stable")
        rows, shares = (np.take_along_axis(values, order, axis=1) for values in (rows, shares))
        wanted = (rows >= 0) & (np.diff(rows, axis=1, prepend=-1) > 0)
        rows, shares = _packed(wanted, rows, shares)

        queries, asked = self._queries_of(supports.items)
        found = solve_all(self.problem, Subproblems(self.scaling, self.scale, queries, asked, rows, shares))
        supports.idle += ~(found.distances < supports.distances * (1 - _NOISE))
        supports.rows, supports.shares = _packed(found.weights > 0, rows, found.weights)
        supports.slopes, supports.planes, supports.gains = found.slopes, found.planes, found.gains
        supports.distances, state.upper[supports.items] = found.distances, found.upper
        if self.keeps_normals:
            state.normal[supports.items] = 0.0 - supports.slopes
        state.verdicts[supports.items[supports.distances <= self.target]] = INSIDE


def _packed(kept: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kept entries moved to the left, and padded with -1 and 0."""
    counts = np.count_nonzero(kept, axis=1)
    filled = np.arange(max(1, counts.max())) < counts[:, None]
    new_rows, new_shares = np.full(filled.shape, -1), np.zeros(filled.shape)
    new_rows[filled], new_shares[filled] = rows[kept], shares[kept]
    return new_rows, new_shares
