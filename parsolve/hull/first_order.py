"""What the published methods share: the start, the stopping rules and the evidence (Filippozzi, 2023).

A walk has an iterate y in the hull and r = y - p for its query p. With s_i = (v_i - p) @ r, a point is a
pivot if s_i <= |r|^2 / 2, and a strict pivot if s_i <= 0. Without a strict pivot, r separates. Without any
pivot, y is a witness: it is within twice the distance. Vectors are in units of `Frame.unit`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsolve.hull.frame import lengths, separate
from parsolve.hull.problem import Cloud
from parsolve.hull.results import INSIDE, OPEN, OUTSIDE, STALLED, Ledger, blank
from parsolve.run import Method, Status

Walk = dict[str, Any]
"""One open query: its "item", "query", "radius" (R), "residual" (r), and what the method adds."""

_ITERATIONS = 100_000


@dataclass(kw_only=True)
class Walks(Ledger):
    walks: list[Walk] = field(default_factory=list)
    sweeps: int = 0


class FirstOrder(Method[Walks]):
    """An iteration moves every open walk, and then makes one pass for all of them."""

    state_type = Walks
    most_open = 1024

    def __init__(
        self,
        cloud: Cloud,
        queries: Callable[[np.ndarray], np.ndarray],
        count: int,
        tol: float,
        witness: bool,
        seed: int,
    ) -> None:
        self.cloud, self.frame, self.queries, self.count = cloud, cloud.frame, queries, count
        self.tol, self.witness, self.seed = tol, witness, seed
        self.room = max(1, min(self.most_open, 2**17 // cloud.dimension))
        self.max_iter = _ITERATIONS * (1 + (count - 1) // self.room)

    @abstractmethod
    def begin(self, walk: Walk, row: int) -> None:
        """Put all weight on `row`. The residual is set already."""

    @abstractmethod
    def survey(self, state: Walks, slopes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Make the pass, and note in each walk where it goes next.

        Walk j has s_i = (v_i - centre) @ slopes[j] - levels[j]. Return each one's least product.
        """

    @abstractmethod
    def move(self, walk: Walk) -> bool:
        """Take the step, or return False if there is none to take."""

    @abstractmethod
    def mix(self, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        """The iterate's rows and weights."""

    def start(self) -> Walks:
        return self._look(Walks(**blank(self.count, self.cloud.dimension)))

    def step(self, state: Walks) -> Walks:
        for walk in state.walks:
            if not self.move(walk):
                state.verdicts[walk["item"]] = STALLED
        return self._look(state)

    def figures(self, state: Walks) -> dict[str, Any]:
        return state.figures()

    def finish(self, state: Walks) -> None:
        """Enter the iterates of the walks that are still open."""
        self._close(state, state.walks, anyway=True)

    def _look(self, state: Walks) -> Walks:
        """Close the walks that have arrived, open new ones, and survey them all."""
        self._close(state, [walk for walk in state.walks if self._ends(state, walk)])
        if len(state.walks) <= self.room // 2 and state.admitted < self.count:
            self._admit(state)
            self._close(state, [walk for walk in state.walks if self._ends(state, walk)])
        if state.walks:
            self._separate(state)
            self._close(state, [walk for walk in state.walks if state.verdicts[walk["item"]] != OPEN])
        if state.admitted == self.count and not state.walks:
            state.status = Status.CONVERGED
        return state

    def _admit(self, state: Walks) -> None:
        items = state.admit(self.room - len(state.walks))
        queries = self.queries(items)
        rows, radii = self.cloud.extremes(queries)
        residuals = self.frame.denoised(self.cloud.shards.fetch(rows) - queries, queries) / self.frame.unit
        for item, query, row, radius, r in zip(items, queries, rows, radii, residuals, strict=True):
            state.walks.append({"item": int(item), "query": query, "radius": float(radius), "residual": r})
            self.begin(state.walks[-1], int(row))

    def _ends(self, state: Walks, walk: Walk) -> bool:
        r = walk["residual"]
        state.upper[walk["item"]] = distance = self.frame.unit * (r @ r) ** 0.5
        return distance <= self.tol * walk["radius"] or state.verdicts[walk["item"]] != OPEN

    def _separate(self, state: Walks) -> None:
        frame = self.frame
        queries, r = (np.array([walk[name] for walk in state.walks]) for name in ("query", "residual"))
        slopes = r / frame.unit
        levels, squares = np.vecdot(slopes, queries - frame.centre), np.vecdot(r, r)
        least = self.survey(state, slopes, levels)
        state.sweeps += 1
        if (apart := least > levels).any():
            items = np.array([walk["item"] for walk in state.walks])[apart]
            sizes = lengths(slopes[apart])
            state.normal[items] = normals = slopes[apart] / -sizes[:, None]
            found = separate(frame.planes(queries[apart], normals), least[apart] / -sizes)
            state.offset[items], state.lower[items], proved = found
            if self.witness:
                proved &= (least - levels > squares / 2)[apart]
            state.verdicts[items[proved]] = OUTSIDE

    def _close(self, state: Walks, walks: list[Walk], anyway: bool = False) -> None:
        """Work out these walks' residuals anew from their weights, since updates drift, and close them."""
        if not walks:
            return
        mixes = [
            (rows[shares > 0], shares[shares > 0] / shares.sum()) for rows, shares in map(self.mix, walks)
        ]
        residuals, closed = self.cloud.residuals(np.array([walk["query"] for walk in walks]), mixes), []
        for walk, mix, r, distance in zip(walks, mixes, residuals, lengths(residuals), strict=True):
            item = walk["item"]
            walk["residual"], state.upper[item] = r / self.frame.unit, distance
            if state.verdicts[item] != OUTSIDE and distance <= self.tol * walk["radius"]:
                state.verdicts[item] = INSIDE
            state.try_box(item, walk["query"], self.frame, self.witness * distance / 2)
            if anyway or state.verdicts[item] != OPEN:
                closed.append((np.full(len(mix[0]), item), *mix))
        if closed:
            state.weights.append(tuple(map(np.concatenate, zip(*closed, strict=True))))
        state.walks = [walk for walk in state.walks if state.verdicts[walk["item"]] == OPEN]
