"""Classification by the nearest class hull (Filippozzi, 2023, section 3.6.3)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp

from parsolve.errors import one_of
from parsolve.hull.problem import Cloud
from parsolve.hull.queries import Queries
from parsolve.hull.results import DROPPED, INSIDE, OPEN, STALLED, STALLED_ADVICE
from parsolve.hull.solve import tolerance
from parsolve.hull.working_set import NEAREST, WITNESS, Supports, WorkingSet
from parsolve.run import Options, Outcome, Run, Status, collective

GOALS = {"exact": NEAREST, "witness": WITNESS}


@dataclass(frozen=True, kw_only=True, eq=False)
class Classification(Outcome):
    """An entry or row per query."""

    status: np.ndarray
    label: np.ndarray
    distance: np.ndarray
    """To the hull of the class `label`."""
    classes: np.ndarray
    distance_lower: np.ndarray
    """A column per class. The bounds of a class that lost early are far apart."""
    distance_upper: np.ndarray
    weights: sp.csr_array
    """Convex within each class. Their point gives the upper bound, and the normal there the lower."""

    @property
    def success(self) -> np.ndarray:
        return self.status == Status.CONVERGED


@dataclass(kw_only=True)
class Standings(Supports):
    nearest: np.ndarray
    """For each item, a key that grows with the distance to the class's nearest point. It settles ties."""


class Race(WorkingSet):
    """Item i pairs query `i // classes` with class `i % classes`. A class is dropped once it cannot win."""

    state_type: Any = Standings
    keeps_normals = False

    def __init__(self, cloud: Cloud, queries: Queries, classes: int, tol: float, goal: float) -> None:
        super().__init__(cloud, queries.take, len(queries) * classes, tol, goal)
        self.together = classes
        self.k = min(self.k, 24)  # most classes lose on a rough bound, and k grows for the others

    def start(self) -> Standings:
        return Standings(**vars(super().start()), nearest=np.full(self.count, np.inf))

    def confine(self, items: np.ndarray) -> dict[str, Any]:
        return super().confine(items) | {"classes": items % self.together}

    def review(self, state: Any, new: np.ndarray, keys: np.ndarray) -> None:
        state.nearest[new] = keys
        items = state.items[state.verdicts[state.items] == OPEN]
        queries, query = np.unique(items // self.together, return_inverse=True)
        uppers, nearests = self.by_query(state.upper)[queries], self.by_query(state.nearest)[queries]
        holding = self.by_query(state.verdicts)[queries] == INSIDE
        farther = state.lower[items] > uppers.min(axis=1)[query] + self.target * self.frame.unit
        loses_tie = state.nearest[items] > np.where(holding, nearests, np.inf).min(axis=1)[query]
        state.verdicts[items[farther | loses_tie]] = DROPPED

    def figures(self, state: Supports) -> dict[str, Any]:
        decided = (self.by_query(state.verdicts) != OPEN).all(axis=1)
        return {"decided": int(decided.sum()), "total": len(decided)}

    def by_query(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.together)

    def result(self, state: Any, classes: np.ndarray, outcome: dict[str, Any]) -> Classification:
        self.finish(state)
        verdicts, lower, upper = map(self.by_query, (state.verdicts, state.lower, state.upper))
        distances = np.where(verdicts == INSIDE, 0.0, upper)
        winners = np.lexsort((self.by_query(state.nearest), distances, verdicts == DROPPED))[:, 0]
        unfinished, stalled = (verdicts == OPEN).any(axis=1), (verdicts == STALLED).any(axis=1)
        status = np.select([unfinished, stalled], [str(state.status), Status.STALLED], Status.CONVERGED)
        tally = f"Classified {np.sum(status == Status.CONVERGED)} of {len(status)} queries."
        message = " ".join(filter(None, (tally, state.message, STALLED_ADVICE if stalled.any() else "")))
        outcome = outcome | {"status": status, "message": message}
        return Classification(
            **outcome,
            label=classes[winners],
            distance=distances[np.arange(len(winners)), winners],
            classes=classes,
            distance_lower=np.minimum(lower, distances),
            distance_upper=upper,
            weights=state.weight_matrix(self.cloud.size, len(classes)),
        )


@collective
def classify(
    points: Any,
    labels: np.ndarray,
    queries: Any,
    method: str = "exact",
    *,
    tol: float | None = None,
    **options: Unpack[Options],
) -> Classification:
    """For each query, the label with the nearest hull. Among hulls that tie, the nearest point wins."""
    with Run(**options) as run:
        goal, tol = GOALS[one_of(method, "the distance", GOALS)], tolerance(tol)
        classes, codes = np.unique(labels, return_inverse=True)
        cloud = Cloud(run.team, run.team.rows(points, "points"), codes)
        with run.use(cloud.shards):
            asked = cloud.queries(queries)
            race = Race(cloud, asked, len(classes), tol, goal)
            settings = {"solver": "nearest hull", "method": method, "tol": tol, "queries": asked.array}
            state = run.iterate(race, settings)
        return race.result(state, classes, run.outcome(state))
