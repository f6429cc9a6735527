"""What is known of each query while a method runs, and the results made from that."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.hull.frame import Frame
from parsolve.run import Outcome, State, Status

OPEN, INSIDE, OUTSIDE, STALLED, DROPPED = range(5)
"""The values of `Ledger.verdicts`. A dropped item is a class that has lost."""

STALLED_ADVICE = (
    "Where a query stalled, rounding is coarser than tol: raise tol, or subtract a common offset from the "
    "points and queries."
)


@dataclass(kw_only=True)
class Ledger(State):
    """An entry per item, which is a query or else a pair of a query and a class."""

    verdicts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    normal: np.ndarray
    offset: np.ndarray
    admitted: int = 0
    """The items before this one have been started. Few are open at a time, which bounds the memory."""
    weights: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    """Pieces (items, rows, values) of the closed items' weights."""

    def admit(self, count: int) -> np.ndarray:
        """The next `count` items, or as many as are left."""
        items = np.arange(self.admitted, min(self.admitted + count, len(self.verdicts)))
        self.admitted += len(items)
        return items

    def try_box(self, item: int, query: np.ndarray, frame: Frame, needed: float) -> None:
        """Decide a stalled item by a side of the box that is `needed` away. That takes no margin."""
        beyond = abs(frame.to_box(query))
        j = beyond.argmax()
        if self.verdicts[item] == STALLED and beyond[j] > 0 and beyond[j] >= needed:
            self.verdicts[item], self.lower[item], self.normal[item] = OUTSIDE, beyond[j], 0.0
            above = query[j] > frame.high[j]
            self.normal[item, j], self.offset[item] = (1.0, frame.high[j]) if above else (-1.0, -frame.low[j])

    def weight_matrix(self, points: int, classes: int = 1) -> sp.csr_array:
        """A row per query."""
        nothing = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        items, rows, values = map(np.concatenate, zip(nothing, *self.weights, strict=True))
        return sp.csr_array((values, (items // classes, rows)), shape=(len(self.verdicts) // classes, points))

    def figures(self) -> dict[str, Any]:
        """For progress and callbacks. A single query also shows its bounds."""
        shown = {"decided": int(np.count_nonzero(self.verdicts)), "total": len(self.verdicts)}
        if len(self.verdicts) != 1:
            return shown
        return shown | {"distance_lower": float(self.lower[0]), "distance_upper": float(self.upper[0])}


def blank(items: int, columns: int) -> dict[str, Any]:
    """The fields of a ledger in which nothing is known."""
    return {
        "verdicts": np.full(items, OPEN, np.int8),
        "lower": np.zeros(items),
        "upper": np.full(items, np.inf),
        "normal": np.full((items, columns), np.nan),
        "offset": np.full(items, np.nan),
    }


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


def membership(ledger: Ledger, points: int, outcome: dict[str, Any], advice: str) -> dict[str, Any]:
    """The fields of a batch's `Membership`. It takes over the ledger's arrays; `advice` ends the message."""
    verdicts, names = ledger.verdicts, [outcome["status"], Status.INSIDE, Status.OUTSIDE, Status.STALLED]
    counts = np.bincount(verdicts, minlength=len(names))
    tally = ", ".join(f"{counts[v]} {names[v]}" for v in (INSIDE, OUTSIDE, STALLED, OPEN) if counts[v])
    notes = [f"{tally or 'No queries'}.", outcome["message"], STALLED_ADVICE if counts[STALLED] else ""]
    if len(verdicts) == 1:
        notes[0] = f"The query is {names[verdicts[0]]}." if verdicts[0] in (INSIDE, OUTSIDE) else ""
    ledger.normal[verdicts != OUTSIDE] = ledger.offset[verdicts != OUTSIDE] = np.nan
    return outcome | {
        "message": " ".join(filter(None, (*notes, advice))),
        "status": np.array(names, dtype=str)[verdicts],
        "inside": verdicts == INSIDE,
        "distance_lower": np.where(verdicts == INSIDE, 0.0, np.minimum(ledger.lower, ledger.upper)),
        "distance_upper": ledger.upper,
        "weights": ledger.weight_matrix(points),
        "normal": ledger.normal,
        "offset": ledger.offset,
    }


def only_query(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a batch of one, as scalars and vectors."""
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    single = {name: value.item() if value.ndim == 1 else value[0] for name, value in arrays.items()}
    row = fields["weights"]
    weights = sp.csr_array((row.data, row.indices, row.indptr), shape=row.shape[1:])
    return fields | single | {"status": Status(single["status"]), "weights": weights}
