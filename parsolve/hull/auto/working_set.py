"""The default method: solve exactly on a few rows, ask all rows for better ones, and repeat.

Each open query p has a support, which is the rows of its nearest point y so far, and the unit normal n along
p - y. Then |p - y| bounds the distance from above, and n @ p - max(n @ v) over all points v from below. A
pass finds the k rows of greatest n @ v, and they join the support in the next subproblem. A new query starts
from its k nearest rows. This is simplicial decomposition (von Hohenbalken, 1977), with k new rows at a time.

Before that, a shortcut may answer some or all queries without a pass. See shortcuts.py.
"""

from dataclasses import fields
from time import perf_counter
from typing import Any, TypeVar, cast

import numpy as np

from parsolve.hull.auto.landmarks import Planner
from parsolve.hull.auto.scan import Allowed, best_rows
from parsolve.hull.auto.scores import Scoring
from parsolve.hull.auto.shortcuts import Proposals, Shortcut
from parsolve.hull.auto.subproblems import Solutions, Subproblems, solve_all
from parsolve.hull.method import BatchMethod, QueryReader
from parsolve.hull.problem import Problem
from parsolve.hull.scaling import Scaling
from parsolve.hull.state import INSIDE, OPEN, OUTSIDE, STALLED, Answers, Supports, WorkingSetState
from parsolve.hull.verdicts import PLANE_TERMS, NearMisses, query_levels, separate, separate_by_box
from parsolve.hull.weights import weight_entries
from parsolve.run import Status

S = TypeVar("S", bound=WorkingSetState)

SEPARATE, WITNESS, NEAREST = 0.0, 0.5, 1.0
"""Goals for an outside query: how much of its upper bound its lower bound must reach."""

PATIENCE = 4
"""Passes that bring a query no nearer before it has stalled."""
NOISE = 1e-14
"""Of the hull's width: distances are resolved no finer."""

_COARSEST = 1e-11  # of the hull's width: the error that a subproblem may leave, however large tol is
_OPEN_ENTRIES = 2**22  # in each array that has a row per open item
_AMPLE_ROWS = 768  # beyond it a support grows more slowly, as its cost is cubic and it may overshoot
_ROW_ARRAYS = 4  # entries that an offered row takes while it is found and merged
# A process that holds only its share of the points should need little beside it: a part of it, or this least.
_SHARE_PARTS, _LEAST_ENTRIES = 32, 2**18
# The limits are heard between steps, so a pass should take under a second: so many float32 products for each
# member of the team. Ranking a score costs some more, as does a sparse entry. Yet a pass for too few queries
# would wait for memory.
_PASS_PRODUCTS, _SCORE_PRODUCTS, _SPARSE_PRODUCTS, _LEAST_QUERIES = 2**35, 96, 16, 128
_PIECES = 4  # that each member of the team gets from a shortcut in one step
# About 2d random points surround a point in d dimensions (Wendel, 1962), so a pass offers a few more. Beside
# a pass for a few queries that many cost little, but not beside the share of it that each of many bears.
_FEW_QUERIES, _FEW_DIMENSIONS, _MOST_ROWS_FOR_FEW, _MOST_ROWS = 8, 128, 320, 96
# Rows behind the support are wanted too, as the normal will turn: up to this many distances, plus a margin.
_DEPTH, _DEPTH_MARGIN = 1.1, 1e-3


class WorkingSet(BatchMethod[S]):
    """Solves `count` items. `exclude` has a row for each that it may not use.

    A subclass may replace any of the public methods, which are the stages of a step.
    """

    state_type = cast(type[S], WorkingSetState)
    max_iter = 10**9  # every item ends by itself, at worst as stalled
    takes_shortcuts = True
    together = 1
    """How many consecutive items share a query. They are admitted together."""
    spread = 1
    """How many times more items are open than usual."""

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
        exclude: np.ndarray | None = None,
        keeps_normals: bool = True,
    ) -> None:
        scaling, d = scaling or problem.scaling_for(tol), problem.dimension
        super().__init__(problem, scaling, queries, count, tol)
        self.goal, self.misses, self.exclude, self.keeps_normals = goal, misses, exclude, keeps_normals
        # Membership is affine invariant, so it is decided on columns of one width. Distances are not, so
        # they are refined until the narrowest column is resolved too. Either way, `target` <= tol * R.
        self.target = tol * scaling.radius / scaling.unit
        if goal == SEPARATE:
            self.scale = scaling.stretch / scaling.unit
        else:
            self.scale = np.full(d, 1 / scaling.unit)
            self.target = max(self.target / scaling.stretch.max(), min(self.target, NOISE))
        self.accuracy = min(self.target / 2, _COARSEST)
        few = count <= _FEW_QUERIES and d <= _FEW_DIMENSIONS
        self.k = min(5 * d // 2 + 8, _MOST_ROWS_FOR_FEW if few else _MOST_ROWS, problem.size)
        self._shortcut: Shortcut | None = None

    def start(self) -> S:
        d, planner = self.problem.dimension, self.planner()
        answers = Answers.blank(self.count, d if self.keeps_normals else 0)
        answers.status = None if self.count else Status.CONVERGED
        landmarks = planner.landmarks() if planner else np.empty(0, np.int64)
        state = WorkingSetState(**vars(answers), supports=Supports.empty(d, PLANE_TERMS), landmarks=landmarks)
        return cast(S, state)

    def step(self, state: S) -> S:
        if self._sift(state):
            old = len(state.supports.items)
            if state.verdicts[state.admitted :].all():
                state.admitted = self.count
            else:
                self._admit(state)
            if len(state.supports.items):
                offered = self._search(state, old)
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
        if len(state.supports.items):
            self.record(state, state.supports.items, state.supports.rows, state.supports.shares)

    def planner(self) -> Planner | None:
        """What finds the shortcut. Its coordinates are centred, which would blur a target below the noise."""
        if not self.takes_shortcuts or self.target < NOISE:
            return None
        return Planner(self.problem, self.scaling, self.scale, self.count, None, self.goal == SEPARATE)

    def allowed(self, state: S, items: np.ndarray) -> Allowed:
        """The rows that the items may use."""
        return Allowed(np.full(len(items), -1) if self.exclude is None else self.exclude[items])

    def review(self, state: S, new: np.ndarray, scores: np.ndarray) -> None:
        """Called after each pass, with the new items and the scores of their nearest rows."""

    def record(self, state: S, items: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> None:
        """Enter the weights of items that close."""
        state.weights.append(weight_entries(items, rows, shares))

    def opened(self, state: S, items: np.ndarray, width: int) -> Supports:
        """New items, with empty supports. Their slopes ask for the nearest rows."""
        (queries, asked), count = self.queries_of(items), len(items)
        slopes = (self.scaling.centre - queries) * self.scale * self.scale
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

    def scan(self, state: S, old: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`best_rows`: the farthest along the normal for the first `old` items, and else the nearest."""
        supports, bends = state.supports.only(slice(len(k))), 1.0 * (np.arange(len(k)) >= old)
        # A row's score plus the query's level is how far the row lies behind the query.
        depths = (_DEPTH * supports.distances + _DEPTH_MARGIN) / supports.gains
        scoring = Scoring(self.scaling.centre, self.scale, supports.slopes, bends)
        ceilings = depths - query_levels(supports.planes)
        return best_rows(self.problem, scoring, k, ceilings, self.allowed(state, supports.items))

    def judge(self, state: S, heights: np.ndarray) -> None:
        """Close those of the first items whose greatest `normal @ (v - centre)` ends their search."""
        judged = state.supports.only(slice(len(heights)))
        items, distances = judged.items, judged.distances
        proved = separate(state, items, judged.planes, heights)
        bounds = (query_levels(judged.planes) - heights) * judged.gains
        done = proved & self._suffices(state, items, judged, bounds)
        state.verdicts[items[done]] = OUTSIDE
        spent = (bounds >= distances * (1 - NOISE) - NOISE) | (judged.idle >= PATIENCE)
        spent &= ~done
        if spent.any():
            self._settle(state, items[spent], proved[spent])

    def subproblems(self, state: S, rows: np.ndarray, shares: np.ndarray) -> Subproblems:
        """Those of the open items."""
        queries, asked = self.queries_of(state.supports.items)
        return Subproblems(self.scaling, self.scale, queries, asked, rows, shares, self.accuracy)

    def accept(self, state: S, found: Solutions) -> None:
        """Close the open items that their subproblems show to be inside."""
        if self.keeps_normals:
            state.normal[state.supports.items] = 0.0 - found.slopes
        state.verdicts[state.supports.items[found.distances <= self.target]] = INSIDE

    def queries_of(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The items' queries, each once, and which is whose."""
        numbers, asked = np.unique(items // self.together, return_inverse=True)
        return self.queries(numbers), asked

    def _suffices(
        self, state: S, items: np.ndarray | slice, found: Supports | Solutions, bounds: np.ndarray
    ) -> np.ndarray:
        """Which lower bounds, in the scaled columns, meet the goal."""
        enough = (bounds > self.target) & (bounds >= self.goal * found.distances - self.target)
        if self.misses:  # the message must tell whether the query is outside by rounding alone
            enough &= ~self.misses.unclear(state.lower[items], state.upper[items], found.slopes)
        return enough

    def _sift(self, state: S) -> bool:
        """Offer the next items to the shortcut, and say whether it has seen all."""
        first, team = max(state.sifted, state.admitted), self.problem.team
        if first < self.count and self._shortcut is None and (planner := self.planner()):
            self._shortcut = planner.shortcut(state.landmarks)
        if first == self.count or self._shortcut is None:
            state.sifted = self.count
            return True
        size = self._shortcut.at_once
        state.sifted = min(first + _PIECES * team.size * size, self.count)
        pieces = [np.arange(at, min(at + size, state.sifted)) for at in range(first, state.sifted, size)]
        if len(pieces) == 1 or team.size == 1:
            for items in pieces:
                self._enter(state, items, self._shortcut.propose(self.queries(items)))
        else:
            answers = team.map(self._shortcut.flattened, list(map(self.queries, pieces)))
            for items, (*found, rows, heights) in zip(pieces, answers, strict=True):
                self._enter(state, items, Proposals(Solutions(*found), rows, heights))
        return state.sifted == self.count

    def _enter(self, state: S, items: np.ndarray, proposals: Proposals) -> None:
        """Close those of the consecutive `items` that the proposals decide."""
        (found, rows, heights), places = proposals, slice(items[0], items[-1] + 1)
        state.upper[places] = found.upper
        outside = separate(state, places, found.planes, heights)
        if outside.any():
            bounds = (query_levels(found.planes) - heights) * found.gains
            outside &= self._suffices(state, places, found, bounds)
        verdicts = np.where(found.distances <= self.target, INSIDE, outside * OUTSIDE)
        if self.exclude is not None:
            verdicts[((rows == self.exclude[places, None]) & (found.weights > 0)).any(axis=1)] = OPEN
        state.verdicts[places] = verdicts
        if self.keeps_normals:
            np.subtract(0.0, found.slopes, out=state.normal[places])
        if not verdicts.all():
            undecided = verdicts == OPEN
            state.upper[items[undecided]], found.weights[undecided] = np.inf, 0.0
        self.record(state, items, rows, found.weights)

    def _admit(self, state: S) -> None:
        """Open as many new items as there is room for."""
        problem, (old, widest), entries = self.problem, state.supports.rows.shape, self.spread * _OPEN_ENTRIES
        if not problem.at_hand:
            share = problem.rows.entries // problem.team.size
            entries = min(entries, self.together * max(_LEAST_ENTRIES, share // _SHARE_PARTS))
        room = entries // max(problem.dimension, _ROW_ARRAYS * max(self.k, int(_grown(widest))))
        products = problem.rows.entries * (_SPARSE_PRODUCTS if problem.rows.sparse else 1)
        products += _SCORE_PRODUCTS * problem.size
        affordable = self.spread * _PASS_PRODUCTS * problem.team.size // products
        queries = (min(room, self.together * max(affordable, _LEAST_QUERIES)) - old) // self.together
        items = state.admit(self.together * max(queries, 0 if old else 1))
        if len(items):
            opened = self.opened(state, items, widest)
            state.supports = state.supports.joined(opened) if old else opened

    def _retire(self, state: S) -> np.ndarray:
        """Close the items that have a verdict, and say which stay."""
        supports = state.supports
        still = state.verdicts[supports.items] == OPEN
        if not still.all():
            self.record(state, supports.items[~still], supports.rows[~still], supports.shares[~still])
            state.supports = supports.only(still)
        return still

    def _search(self, state: S, old: int) -> np.ndarray:
        """Make a pass, judge the first `old` items, and return the rows found for all, padded with -1."""
        sizes = np.count_nonzero(state.supports.rows >= 0, axis=1)
        scores, rows = self.scan(state, old, np.maximum(self.k, _grown(sizes)))
        if old:
            self.judge(state, -scores[:old])
        self.review(state, state.supports.items[old:], scores[old:])
        return rows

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

        batch = self.subproblems(state, rows, shares)
        batch.seconds = self.deadline - perf_counter()
        found = solve_all(self.problem, batch)
        supports.idle += found.in_time & ~(found.distances < supports.distances * (1 - NOISE))
        supports.rows, supports.shares = _packed(found.weights > 0, rows, found.weights)
        supports.slopes, supports.planes, supports.gains = found.slopes, found.planes, found.gains
        supports.distances, state.upper[supports.items] = found.distances, found.upper
        self.accept(state, found)


def _grown(sizes: np.ndarray | int) -> np.ndarray:
    """How many rows a support of this size is offered, so that a large one grows geometrically."""
    return np.minimum(3 * sizes // 2, np.maximum(_AMPLE_ROWS, sizes // 4))


def _packed(kept: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kept entries moved to the left, and padded with -1 and 0."""
    counts = np.count_nonzero(kept, axis=1)
    filled = np.arange(max(1, counts.max())) < counts[:, None]
    new_rows, new_shares = np.full(filled.shape, -1), np.zeros(filled.shape)
    new_rows[filled], new_shares[filled] = rows[kept], shares[kept]
    return new_rows, new_shares
