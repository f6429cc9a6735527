"""The results, and how they are made from what a method has found."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from parsolve.hull.state import DROPPED, INSIDE, OPEN, OUTSIDE, STALLED, Answers, NearestClassState
from parsolve.run import Outcome, Run, Status

_STALLED_ADVICE = (
    "Where a query stalled, rounding is coarser than tol: raise tol, or subtract a common offset from the "
    "points and queries."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Membership(Outcome):
    """An entry or row per query; for a single query, scalars and vectors."""

    status: Any
    """"inside", "outside", or no verdict: "stalled", "limit" or "interrupted"."""
    inside: Any
    distance_lower: Any
    distance_upper: Any
    weights: sp.csr_array
    """Convex weights on the points. They give a point at `distance_upper` from the query."""
    normal: np.ndarray
    """A unit vector with `normal @ v <= offset < normal @ query` for every point v; NaN unless outside."""
    offset: Any

    @property
    def success(self) -> Any:
        """The same as `inside`, and as the truth value of a single query's result."""
        return self.inside

    def __bool__(self) -> bool:
        if np.size(self.inside) != 1:
            raise ValueError("a batch is neither true nor false; use .inside.all() or .inside.any()")
        if np.ravel(self.status)[0] not in (Status.INSIDE, Status.OUTSIDE):
            warnings.warn(f"no verdict counts as not inside. {self.message}", RuntimeWarning, stacklevel=2)
        return bool(np.all(self.inside))


@dataclass(frozen=True, kw_only=True, eq=False)
class NearestPoint(Membership):
    """The evidence of `Membership`, with bounds that have met."""

    point: np.ndarray
    distance: Any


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


M = TypeVar("M", bound=Membership)


def membership(run: Run, answers: Answers, points: int, advice: str) -> Membership:
    """A batch's result. It takes over the arrays of `answers`; `advice` ends the message."""
    verdicts, names = answers.verdicts, [answers.status, Status.INSIDE, Status.OUTSIDE, Status.STALLED]
    counts = np.bincount(verdicts, minlength=len(names))
    if len(verdicts) == 1:
        tally = f"The query is {names[verdicts[0]]}." if verdicts[0] in (INSIDE, OUTSIDE) else ""
    else:
        found = [f"{counts[v]} {names[v]}" for v in (INSIDE, OUTSIDE, STALLED, OPEN) if counts[v]]
        tally = f"{', '.join(found) or 'No queries'}."
    notes = tally, answers.message, _STALLED_ADVICE if counts[STALLED] else "", advice
    outcome = run.outcome(answers)
    outcome.update(status=np.array(names, dtype=str)[verdicts], message=" ".join(filter(None, notes)))
    answers.normal[verdicts != OUTSIDE] = answers.offset[verdicts != OUTSIDE] = np.nan
    return Membership(
        **outcome,
        inside=verdicts == INSIDE,
        distance_lower=np.where(verdicts == INSIDE, 0.0, np.minimum(answers.lower, answers.upper)),
        distance_upper=answers.upper,
        weights=answers.weight_matrix(points),
        normal=answers.normal,
        offset=answers.offset,
    )


def only_query(batch: M) -> M:
    """The result of a batch of one, in scalars and vectors."""
    arrays = {name: value for name, value in vars(batch).items() if isinstance(value, np.ndarray)}
    single = {name: value.item() if value.ndim == 1 else value[0] for name, value in arrays.items()}
    row = batch.weights
    single["weights"] = sp.csr_array((row.data, row.indices, row.indptr), shape=row.shape[1:])
    single["status"] = Status(batch.status.item())
    return replace(batch, **single)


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
        weights=state.weight_matrix(points, len(classes)),
    )
