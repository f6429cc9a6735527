"""What the published methods share: the start, the stopping rules and the evidence (Filippozzi, 2023).

A query p has an iterate y in the hull, and the residual r = y - p. With s_i = (v_i - p) @ r, a point is a
pivot if s_i <= |r|^2 / 2, and a strict pivot if s_i <= 0. Without a strict pivot, r separates. Without any
pivot, y is a witness: it is within twice the distance. Vectors are in units of `Scaling.unit`.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from parsolve.hull.method import BatchMethod
from parsolve.hull.parts import Combination
from parsolve.hull.problem import Problem, Queries
from parsolve.hull.scaling import lengths
from parsolve.hull.state import INSIDE, OPEN, OUTSIDE, STALLED, FirstOrderState, T
from parsolve.hull.verdicts import plane_terms, separate, separate_by_box
from parsolve.run import Status

_ITERATIONS = 100_000  # for each set of queries that are open together
_OPEN_ENTRIES = 2**17  # of the open queries, so that they stay in the cache during a pass


class FirstOrder(BatchMethod[FirstOrderState[T]]):
    """An iteration moves every open iterate, and then makes one pass for all of them."""

    iterate_type: type[T]
    most_open = 1024

    def __init__(self, problem: Problem, queries: Queries, tol: float, witness: bool, seed: int) -> None:
        super().__init__(problem, problem.scaling, queries.take, len(queries), tol)
        self.witness, self.seed = witness, seed
        self.room = max(1, min(self.most_open, _OPEN_ENTRIES // problem.dimension))
        self.max_iter = _ITERATIONS * (1 + (self.count - 1) // self.room)

    @abstractmethod
    def begin(self, iterate: T, row: int) -> None:
        """Put all weight on `row`. The residual is set already."""

    @abstractmethod
    def search(self, state: FirstOrderState[T], slopes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Make the pass, and note in each iterate where it goes next.

        Iterate j has s_i = (v_i - centre) @ slopes[j] - levels[j]. Return each one's least product.
        """

    @abstractmethod
    def move(self, iterate: T) -> bool:
        """Take the step, or return False if there is none to take."""

    @abstractmethod
    def combination(self, iterate: T) -> Combination:
        """The iterate's rows and weights."""

    def start(self) -> FirstOrderState[T]:
        return self._prepare_step(FirstOrderState.blank(self.count, self.problem.dimension))

    def step(self, state: FirstOrderState[T]) -> FirstOrderState[T]:
        for iterate in state.iterates:
            if not self.move(iterate):
                state.verdicts[iterate.item] = STALLED
        return self._prepare_step(state)

    def finish(self, state: FirstOrderState[T]) -> None:
        self._close(state, state.iterates, anyway=True)

    def save(self, state: FirstOrderState[T]) -> dict[str, object]:
        """A checkpoint calls the iterates "walks", and their `on_sphere` "spot"."""
        iterates = [_renamed(vars(iterate), "on_sphere", "spot") for iterate in state.iterates]
        return _renamed(vars(state), "iterates", "walks") | {"walks": iterates}

    def restore(self, saved: dict[str, Any]) -> FirstOrderState[T]:
        iterates = [self.iterate_type(**_renamed(each, "spot", "on_sphere")) for each in saved.pop("walks")]
        return FirstOrderState(**saved, iterates=iterates)

    def _prepare_step(self, state: FirstOrderState[T]) -> FirstOrderState[T]:
        """Close the iterates that have arrived, open new ones, and make the pass for all."""
        self._close(state, [iterate for iterate in state.iterates if self._ends(state, iterate)])
        if len(state.iterates) <= self.room // 2 and state.admitted < self.count:
            self._admit(state)
            self._close(state, [iterate for iterate in state.iterates if self._ends(state, iterate)])
        if state.iterates:
            self._separate(state)
            self._close(state, [each for each in state.iterates if state.verdicts[each.item] != OPEN])
        if state.admitted == self.count and not state.iterates:
            state.status = Status.CONVERGED
        return state

    def _admit(self, state: FirstOrderState[T]) -> None:
        items = state.admit(self.room - len(state.iterates))
        queries = self.queries(items)
        rows, radii = self.problem.extremes(queries)
        nearest = self.problem.shards.fetch(rows)
        residuals = self.scaling.denoised(nearest - queries, queries) / self.scaling.unit
        for item, query, row, radius, r in zip(items, queries, rows, radii, residuals, strict=True):
            iterate = self.iterate_type(item=int(item), query=query, radius=float(radius), residual=r)
            self.begin(iterate, int(row))
            state.iterates.append(iterate)

    def _ends(self, state: FirstOrderState[T], iterate: T) -> bool:
        r = iterate.residual
        state.upper[iterate.item] = distance = self.scaling.unit * (r @ r) ** 0.5
        return distance <= self.tol * iterate.radius or state.verdicts[iterate.item] != OPEN

    def _separate(self, state: FirstOrderState[T]) -> None:
        scaling = self.scaling
        queries = np.array([iterate.query for iterate in state.iterates])
        r = np.array([iterate.residual for iterate in state.iterates])
        slopes = r / scaling.unit
        levels, squares = np.vecdot(slopes, queries - scaling.centre), np.vecdot(r, r)
        least = self.search(state, slopes, levels)
        state.sweeps += 1
        if (apart := least > levels).any():
            items = np.array([iterate.item for iterate in state.iterates])[apart]
            sizes = lengths(slopes[apart])
            state.normal[items] = normals = slopes[apart] / -sizes[:, None]
            planes = plane_terms(scaling, queries[apart], normals)
            proved = separate(state, items, planes, least[apart] / -sizes)
            if self.witness:
                proved &= (least - levels > squares / 2)[apart]
            state.verdicts[items[proved]] = OUTSIDE

    def _close(self, state: FirstOrderState[T], iterates: list[T], anyway: bool = False) -> None:
        """Work out these residuals anew from the weights, since updates drift, and close their items."""
        if not iterates:
            return
        combinations = [(rows[w > 0], w[w > 0] / w.sum()) for rows, w in map(self.combination, iterates)]
        residuals = self.problem.residuals(np.array([iterate.query for iterate in iterates]), combinations)
        distances, closed = lengths(residuals), []
        for iterate, (rows, w), r, distance in zip(iterates, combinations, residuals, distances, strict=True):
            item = iterate.item
            iterate.residual, state.upper[item] = r / self.scaling.unit, distance
            if state.verdicts[item] != OUTSIDE and distance <= self.tol * iterate.radius:
                state.verdicts[item] = INSIDE
            separate_by_box(state, item, iterate.query, self.scaling, self.witness * distance / 2)
            if anyway or state.verdicts[item] != OPEN:
                closed.append((np.full(len(rows), item), rows, w))
        if closed:
            state.weights.append(tuple(map(np.concatenate, zip(*closed, strict=True))))
        state.iterates = [iterate for iterate in state.iterates if state.verdicts[iterate.item] == OPEN]


def _renamed(fields: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if name == old else name: value for name, value in fields.items()}
