"""The results, and how they are made from what a method has found."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from parsolve.hull.state import DROPPED, INSIDE, OPEN, OUTSIDE, STALLED, Answers, NearestClassState
from parsolve.hull.weights import one_row, weight_matrix
from parsolve.run import Outcome, Run, Status
from parsolve.run.results import NO_VERDICT
from parsolve.run.summary import BlockNames, Detail, Names, Table

_QUERIES_SHOWN = 10
_STALLED_ADVICE = (
    "Where a query stalled, rounding is coarser than tol: raise tol, or subtract a common offset from the "
    "points and queries."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class PerQuery(Outcome):
    """An entry or row per query; for a single query, scalars and vectors."""

    status: Any
    weights: sp.csr_array

    @property
    def success(self) -> Any:
        """Whether each query is inside, or each line has converged. It is a single result's truth value."""
        return (self.status == Status.INSIDE) | (self.status == Status.CONVERGED)

    def __bool__(self) -> bool:
        if np.size(self.status) != 1:
            name = "inside" if isinstance(self, Membership) else "success"
            raise ValueError(f"a batch is neither true nor false; use .{name}.all() or .{name}.any()")
        if np.ravel(self.status)[0] in NO_VERDICT:
            warnings.warn(f"no verdict counts as not inside. {self.message}", RuntimeWarning, stacklevel=2)
        return bool(np.all(self.success))

    def _table(self, item: str, answer: Callable[[int], str]) -> Table:
        def cells(number: int) -> tuple[str, str]:
            return self._names.row(number, "{}"), answer(number)

        return Table((item, "answer"), np.size(self.status), cells, f"  {item} {{}}: {{}}", _QUERIES_SHOWN)


@dataclass(frozen=True, kw_only=True, eq=False)
class Membership(PerQuery):
    """Whether each query is in the hull."""

    status: Any
    """"inside", "outside", or no verdict: "stalled", "limit" or "interrupted"."""
    inside: Any
    distance_lower: Any
    distance_upper: Any
    weights: sp.csr_array
    """Convex weights on the points. They give a point at `distance_upper` from the query."""
    normal: np.ndarray | None
    """A unit vector with `normal @ v <= offset < normal @ query` for every point v; NaN unless outside."""
    offset: Any

    def _details(self) -> Iterator[Detail]:
        yield self._table("query", self._answer)

    def _answer(self, query: int) -> str:
        status = np.ravel(self.status)[query]
        lower, upper = np.ravel(self.distance_lower)[query], np.ravel(self.distance_upper)[query]
        if status == Status.OUTSIDE and isinstance(self, NearestPoint):
            return f"outside, distance {upper:.9g}"
        return "inside" if status == Status.INSIDE else f"{status}, distance {lower:.4g} to {upper:.4g}"


@dataclass(frozen=True, kw_only=True, eq=False)
class NearestPoint(Membership):
    """The evidence of `Membership`, with bounds that have met."""

    point: np.ndarray | None
    """Like `normal`, it is None with `vectors=False`."""
    distance: Any


@dataclass(frozen=True, kw_only=True, eq=False)
class LastPoint(PerQuery):
    """Where each line leaves the hull."""

    status: Any
    """"converged", "outside" if the line misses, or no verdict: "stalled", "limit" or "interrupted"."""
    step: Any
    """The greatest t with `origin + t * direction` in the hull, which is `point`. Both are NaN for a miss."""
    point: np.ndarray
    weights: sp.csr_array
    """Convex weights on the points. They give `point`, or for a miss some point near the line."""
    normal: np.ndarray
    """A unit vector with `normal @ v <= offset` for every point v; NaN without a verdict. The line crosses
    that hyperplane outward at `point`, or for a miss runs parallel to it on the other side."""
    offset: Any

    def _details(self) -> Iterator[Detail]:
        status, step = np.ravel(self.status), np.ravel(self.step)
        yield self._table(
            "line", lambda i: f"step {step[i]:.9g}" if status[i] == Status.CONVERGED else str(status[i])
        )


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

    def _details(self) -> Iterator[Detail]:
        labels, counts = np.unique(self.label, return_counts=True)
        yield Table(("class", "queries"), len(labels), lambda i: (str(labels[i]), str(counts[i])), "  {}: {}")


R = TypeVar("R", bound=PerQuery)


def membership(run: Run, answers: Answers, points: int, advice: str, vectors: bool) -> Membership:
    """A batch's result. It takes over the arrays of `answers`; `advice` ends the message."""
    inside, unproved = answers.verdicts == INSIDE, answers.verdicts != OUTSIDE
    answers.normal[unproved] = answers.offset[unproved] = np.nan
    return Membership(
        **_outcome(run, answers, Status.INSIDE, "query", advice),
        inside=inside,
        distance_lower=np.where(inside, 0.0, np.minimum(answers.lower, answers.upper)),
        distance_upper=answers.upper,
        weights=weight_matrix(answers.weights, len(answers.verdicts), points),
        normal=answers.normal if vectors else None,
        offset=answers.offset,
    )


def last_point(run: Run, answers: Answers, points: int, step: np.ndarray, point: np.ndarray) -> LastPoint:
    unproved = (answers.verdicts != INSIDE) & (answers.verdicts != OUTSIDE)
    answers.normal[unproved] = answers.offset[unproved] = np.nan
    return LastPoint(
        **_outcome(run, answers, Status.CONVERGED, "line"),
        step=step,
        point=point,
        weights=weight_matrix(answers.weights, len(answers.verdicts), points),
        normal=answers.normal,
        offset=answers.offset,
    )


def _outcome(run: Run, answers: Answers, success: Status, item: str, advice: str = "") -> dict[str, Any]:
    """The fields of `Outcome`, and a status for each item. `success` is what the verdict inside is called."""
    verdicts, names = answers.verdicts, [answers.status, success, Status.OUTSIDE, Status.STALLED]
    counts = np.bincount(verdicts, minlength=len(names)).tolist()
    if len(verdicts) == 1:
        verb = "has" if names[verdicts[0]] == Status.CONVERGED else "is"
        tally = f"The {item} {verb} {names[verdicts[0]]}." if counts[INSIDE] or counts[OUTSIDE] else ""
    else:
        found = [f"{counts[v]} {names[v]}" for v in (INSIDE, OUTSIDE, STALLED, OPEN) if counts[v]]
        tally = f"{', '.join(found) or 'No queries'}."
    notes = tally, answers.message, _STALLED_ADVICE if counts[STALLED] else "", advice
    status = np.array(names, dtype=str).take(verdicts)
    return run.outcome(answers) | {"status": status, "message": " ".join(filter(None, notes))}


def with_names(batch: R, queries: Any) -> R:
    """`batch`, whose summary calls the queries by these names, if there is one for each."""
    if queries is None or len(queries) != len(batch.status):
        return batch
    return replace(batch, _names=Names(blocks=[BlockNames(len(queries), rows=queries)]))


def only_query(batch: R) -> R:
    """The result of a batch of one, in scalars and vectors."""
    arrays = {name: value for name, value in vars(batch).items() if isinstance(value, np.ndarray)}
    single = {name: value.item() if value.ndim == 1 else value[0] for name, value in arrays.items()}
    row = batch.weights
    single["weights"] = one_row(row.shape[1:], row.data, row.indices, row.indptr)
    single["status"] = Status(batch.status.item())
    return type(batch)(**vars(batch) | single)


def classification(run: Run, state: NearestClassState, points: int, classes: np.ndarray) -> Classification:
    verdicts, lower, upper, nearest = (
        values.reshape(-1, len(classes))
        for values in (state.verdicts, state.lower, state.upper, state.nearest)
    )
    distances = np.where(verdicts == INSIDE, 0.0, upper)
    winners = np.lexsort((nearest, distances, verdicts == DROPPED))[:, 0]
    unfinished, stalled = (verdicts == OPEN).any(axis=1), (verdicts == STALLED).any(axis=1)
    status = np.select([unfinished, stalled], [str(state.status), Status.STALLED], Status.CONVERGED)
    tally = f"Classified {np.sum(status == Status.CONVERGED)} of {len(status)} queries."
    outcome, notes = run.outcome(state), (tally, state.message, _STALLED_ADVICE if stalled.any() else "")
    outcome.update(status=status, message=" ".join(filter(None, notes)))
    return Classification(
        **outcome,
        label=classes[winners],
        distance=distances[np.arange(len(winners)), winners],
        classes=classes,
        distance_lower=np.minimum(lower, distances),
        distance_upper=upper,
        weights=weight_matrix(state.weights, len(winners), points, len(classes)),
    )
