"""Classification by the nearest class hull (Filippozzi, 2023, section 3.6.3).

A query is projected on all classes' hulls at once. A class is dropped when its lower bound exceeds another's
upper bound, or when another class holds the query and has a nearer point.
"""

from dataclasses import replace

import numpy as np

from parsolve.hull.auto.scan import Allowed, best_rows
from parsolve.hull.auto.scores import Scoring
from parsolve.hull.auto.sketch import sketch_for
from parsolve.hull.auto.working_set import WorkingSet
from parsolve.hull.problem import Problem, Queries
from parsolve.hull.state import DROPPED, INSIDE, OPEN, NearestClassState

_FIRST_ROWS = 20  # most classes lose on a rough bound, and k grows for the others


class NearestClass(WorkingSet[NearestClassState]):
    """Item i pairs query `i // classes` with class `i % classes`."""

    state_type = NearestClassState
    takes_shortcuts = False
    spread = 2  # most items close early, and each class has a product of its own, which should not be thin

    def __init__(self, problem: Problem, queries: Queries, classes: int, tol: float, goal: float) -> None:
        super().__init__(problem, queries.take, len(queries) * classes, tol, goal, keeps_normals=False)
        self.together, self.k = classes, min(self.k, _FIRST_ROWS)
        self.sketch = sketch_for(problem, len(queries))

    def start(self) -> NearestClassState:
        return NearestClassState(**vars(super().start()), nearest=np.full(self.count, np.inf))

    def allowed(self, state: NearestClassState, items: np.ndarray) -> Allowed:
        return replace(super().allowed(state, items), classes=items % self.together)

    def scan(self, state: NearestClassState, old: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New items get their rows from the sketch, if there is one, and then no score."""
        if self.sketch is None or old == len(k):
            return super().scan(state, old, k)
        new, scores, rows = (
            state.supports.items[old:],
            np.full(len(k), np.inf),
            np.full((len(k), k.max()), -1),
        )
        allowed = self.allowed(state, new)
        rows[old:, : self.k] = self.sketch.near_rows(self.problem, *self.queries_of(new), k[old:], allowed)
        if old:
            scores[:old], rows[:old, : k[:old].max()] = super().scan(state, old, k[:old])
        return scores, rows

    def record(
        self, state: NearestClassState, items: np.ndarray, rows: np.ndarray, shares: np.ndarray
    ) -> None:
        """A query inside a hull may be inside others. Then it needs the scores that the sketch left out."""
        super().record(state, items, rows, shares)
        held = items[(state.verdicts[items] == INSIDE) & np.isinf(state.nearest[items])]
        if len(held):
            rivals = self._by_query(np.arange(self.count))[np.unique(held // self.together)].ravel()
            ones, slopes = np.ones(len(rivals), np.int64), self.opened(state, rivals, 1).slopes
            scoring, allowed = (
                Scoring(self.scaling.centre, self.scale, slopes, 1.0 * ones),
                self.allowed(state, rivals),
            )
            state.nearest[rivals], _ = best_rows(self.problem, scoring, ones, np.inf * ones, allowed)

    def review(self, state: NearestClassState, new: np.ndarray, scores: np.ndarray) -> None:
        state.nearest[new] = scores
        items = state.supports.items[state.verdicts[state.supports.items] == OPEN]
        queries, query = np.unique(items // self.together, return_inverse=True)
        uppers, nearests = self._by_query(state.upper)[queries], self._by_query(state.nearest)[queries]
        holding = self._by_query(state.verdicts)[queries] == INSIDE
        farther = state.lower[items] > uppers.min(axis=1)[query] + self.target * self.scaling.unit
        loses_tie = state.nearest[items] > np.where(holding, nearests, np.inf).min(axis=1)[query]
        state.verdicts[items[farther | loses_tie]] = DROPPED

    def figures(self, state: NearestClassState) -> dict[str, float]:
        decided = (self._by_query(state.verdicts) != OPEN).all(axis=1)
        return {"decided": int(decided.sum()), "total": len(decided)}

    def _by_query(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.together)
