"""Farkas certificates: the test, and the clean-up that makes a method's multipliers pass it.

Multipliers y weigh the rows lower ≤ Ax ≤ upper: the upper side where y > 0, and the lower where y < 0. Every
feasible x then has slope·x ≤ limit, with slope = Aᵀy and limit = Σ y·side. So there is none if the least
value of slope·x over the bounds exceeds the limit.

A method's y comes close, but leaves small slopes on unknowns whose bound is infinite or far away. Those are
removed by the least relative change of y, until they are rounding noise.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as la

from parsolve.data import Block

_MOST_NOISE = 1e-13  # of a slope's terms; `parsolve verify` allows ten times as much
_MARGIN = 1e-11  # of the sizes of the terms on both sides of the proof
_FARTHER = 100  # the noise must not be worth the proof's gap even at this multiple of the present x
_ROUNDS = 20
_DROPPED = 1e-3  # a multiplier that shrinks to this share of itself is taken for zero


class Combination(NamedTuple):
    """The inequality slope·x ≤ limit, with the sizes of the terms that were added up to it."""

    slope: np.ndarray
    slope_terms: np.ndarray
    """|A|ᵀ|y|."""
    limit: float
    limit_terms: float
    rows: float
    """How many multipliers are not zero."""

    @classmethod
    def of(cls, A: Block, y: np.ndarray, sides: np.ndarray) -> "Combination":
        """For rows that this process holds, and the sides that y weighs."""
        return cls(y @ A, np.abs(y) @ abs(A), y @ sides, np.abs(y * sides).sum(), (y != 0).sum())

    @property
    def noise(self) -> np.ndarray:
        """The rounding error of each slope.

        It must be no more generous: beside a column of ones, a second of timestamps in milliseconds leaves
        only 1e-12 of its terms, and that is no noise.
        """
        return min(_MOST_NOISE, float(np.finfo(float).eps * (8 + np.sqrt(self.rows)))) * self.slope_terms

    def corner(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Where slope·x is least within the bounds; 0 for an unknown whose slope is noise and unbounded."""
        faced = np.where(self.slope > 0, lo, hi)
        return np.where((self.slope == 0) | (np.isinf(faced) & (np.abs(self.slope) <= self.noise)), 0, faced)

    def gap(self, lo: np.ndarray, hi: np.ndarray) -> float:
        """By how much the least value of slope·x within the bounds exceeds the limit."""
        return float(self.slope @ self.corner(lo, hi) - self.limit)

    def refutes(self, lo: np.ndarray, hi: np.ndarray, x: np.ndarray) -> bool:
        """Whether no point within the bounds meets the inequality. `x` shows how large the unknowns are."""
        if not np.isfinite(corner := self.corner(lo, hi)).all():
            return False
        margin = _MARGIN * (self.limit_terms + np.abs(self.slope) @ np.abs(corner))
        margin += _MOST_NOISE * self.slope_terms @ np.abs(corner) + _FARTHER * self.noise @ np.abs(x)
        return bool(self.slope @ corner - self.limit > margin)


class WeightedRows(Protocol):
    """Rows with multipliers, wherever they are held."""

    def combine(self) -> Combination: ...

    def cancel(self, present: Combination, columns: np.ndarray, attempt: int) -> bool:
        """Change the multipliers, each in proportion to itself, so that the slopes of `columns` vanish."""


def clean_up(rows: WeightedRows, lo: np.ndarray, hi: np.ndarray, x: np.ndarray) -> bool:
    """Change the multipliers until they refute the rows. `x` is a least violating point within the bounds."""
    must_vanish = np.isinf(lo) & np.isinf(hi)
    for attempt in range(_ROUNDS):
        if (found := rows.combine()).refutes(lo, hi, x):
            return True
        # The gap is the violation at x, less what each unknown could gain on its way to the bound it faces.
        violation, gains = found.slope @ x - found.limit, np.abs(found.slope * (x - found.corner(lo, hi)))
        must_vanish |= ~(gains <= violation / (2 * len(x)))
        is_clean = (np.abs(found.slope) <= found.noise)[must_vanish].all()
        if is_clean or not violation > _MARGIN * found.limit_terms:
            return False
        if not rows.cancel(found, must_vanish & (found.slope_terms > 0), attempt):
            return False
    return False


def scaled(y: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """y·factors, where no multiplier changes its sign, and one that all but vanishes is dropped."""
    return y * np.where(factors > _DROPPED, factors, 0)


def weighed_sides(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.where(y > 0, upper, np.where(y < 0, lower, 0))


class HeldRows:
    """`WeightedRows` that are few enough to be a dense matrix in this process."""

    def __init__(self, A: np.ndarray, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.A, self.y = A, np.where(np.isfinite(weighed_sides(y, lower, upper)), y, 0)
        self._sides = weighed_sides(self.y, lower, upper)

    def combine(self) -> Combination:
        return Combination.of(self.A, self.y, self._sides)

    def cancel(self, present: Combination, columns: np.ndarray, attempt: int) -> bool:
        terms = present.slope_terms[columns]
        shares = (self.A[:, columns] * self.y[:, None] / terms).T
        change = la.lstsq(shares, present.slope[columns] / terms, cond=_MOST_NOISE, lapack_driver="gelsy")[0]
        self.y = scaled(self.y, 1 - change)
        return True
