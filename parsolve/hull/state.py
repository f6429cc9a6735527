"""What is known while a method runs. An item is a query, or else a pair of a query and a class."""

from dataclasses import dataclass, field
from typing import Generic, Self, TypeVar

import numpy as np

from parsolve.run import State

OPEN, INSIDE, OUTSIDE, STALLED, DROPPED = range(5)
"""The values of `Answers.verdicts`. A dropped item is a class that has lost."""


@dataclass(kw_only=True)
class Answers(State):
    """For each item, its verdict, the bounds on its distance, and the evidence."""

    verdicts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    normal: np.ndarray
    offset: np.ndarray
    admitted: int = 0
    """The items before this one have been started. Few are open at a time, which bounds the memory."""
    weights: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    """Pieces (items, rows, values) of the closed items' weights."""

    @classmethod
    def blank(cls, items: int, columns: int) -> Self:
        return cls(
            verdicts=np.full(items, OPEN, np.int8),
            lower=np.zeros(items),
            upper=np.full(items, np.inf),
            normal=np.full((items, columns), np.nan),
            offset=np.full(items, np.nan),
        )

    def admit(self, count: int) -> np.ndarray:
        """The next `count` items without a verdict, or as many as are left."""
        items = self.admitted + np.flatnonzero(self.verdicts[self.admitted :] == OPEN)[: count + 1]
        self.admitted = int(items[count]) if len(items) > count else len(self.verdicts)
        return items[:count]


@dataclass
class Supports:
    """The open `items` of the default method. Every field has an entry or row for each of them."""

    items: np.ndarray
    rows: np.ndarray
    """The supports, padded with -1. `shares` are their weights."""
    shares: np.ndarray
    slopes: np.ndarray
    """For the next pass. This field and the next three are those of `subproblems.Solutions`."""
    planes: np.ndarray
    distances: np.ndarray
    gains: np.ndarray
    idle: np.ndarray
    """How many passes have brought the item no nearer."""

    @classmethod
    def empty(cls, columns: int, plane_terms: int) -> "Supports":
        whole, real, rows = np.empty(0, np.int64), np.empty(0), np.empty((0, 1), np.int64)
        shares, slopes, planes = np.empty((0, 1)), np.empty((0, columns)), np.empty((0, plane_terms))
        return cls(whole, rows, shares, slopes, planes, real, real, whole)

    def only(self, kept: np.ndarray | slice) -> "Supports":
        return Supports(*(values[kept] for values in vars(self).values()))

    def joined(self, more: "Supports") -> "Supports":
        return Supports(*map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True)))


@dataclass(kw_only=True)
class WorkingSetState(Answers):
    supports: Supports
    landmarks: np.ndarray
    """Extreme rows, from which a shortcut answers most items."""
    sifted: int = 0
    """The items before this one have been offered to the shortcut."""


@dataclass(kw_only=True)
class ShootingState(WorkingSetState):
    positions: np.ndarray
    """For each line, where its search stands. See `shooting.Lines`."""
    sideways: np.ndarray
    """Whether the line is known to miss, so that only the proof is sought."""


@dataclass(kw_only=True)
class NearestClassState(WorkingSetState):
    nearest: np.ndarray
    """For each item, a score that grows with the distance to the class's nearest point. It settles ties."""


def _empty() -> np.ndarray:
    return np.empty(0)


@dataclass(kw_only=True)
class Iterate:
    """An open query of a published method. The symbols are those of published/first_order.py."""

    item: int
    query: np.ndarray
    radius: float
    """R, the distance to the farthest point."""
    residual: np.ndarray


@dataclass(kw_only=True)
class PivotIterate(Iterate):
    rows: np.ndarray = field(default_factory=_empty)
    """The active points. `weights` and, where a method keeps them, `vectors` and `lengths` follow them."""
    weights: np.ndarray = field(default_factory=_empty)
    vectors: np.ndarray = field(default_factory=_empty)
    """v_i - p, which the spherical methods divide by its length."""
    lengths: np.ndarray = field(default_factory=_empty)
    on_sphere: np.ndarray = field(default_factory=_empty)
    """The iterate of the spherical methods: `weights @ vectors`."""
    pivot: int | None = None
    """The row to step toward, if there is one. `toward` is its v_i - p."""
    toward: np.ndarray = field(default_factory=_empty)


@dataclass(kw_only=True)
class GradientIterate(Iterate):
    length: float = 1.0
    """The spectral step length."""
    values: list[float] = field(default_factory=list)
    """The latest values of |r|^2 / 2."""
    slopes: np.ndarray = field(default_factory=_empty)
    """What the gradient was computed from. `least` is its least entry."""
    least: float = 0.0


T = TypeVar("T", bound=Iterate)


@dataclass(kw_only=True)
class FirstOrderState(Answers, Generic[T]):
    iterates: list[T] = field(default_factory=list)
    sweeps: int = 0
    """The passes so far, which count the random draws."""
