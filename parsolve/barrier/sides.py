"""The barrier terms of rows lower ≤ value ≤ upper, whatever gives the values.

Each inequality is widened by t·scale, where t = 0 is the caller's problem. Equations have no barrier term.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_FACTORS = 16  # numbers multiplied together before a logarithm is taken


class Derivatives(NamedTuple):
    """Of −Σ ln slack, by each row's value v and by t: `vt` is ∂²/∂v∂t."""

    v: np.ndarray
    vt: np.ndarray
    vv: np.ndarray
    t: float
    tt: float


class BarrierSides:
    """The rows' finite sides, at the point of the last `move`."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray | float) -> None:
        self.lower, self.upper, self.scale = lower, upper, scale
        self.equal = lower == upper
        self.count = 0
        self._finite: list[tuple[float, np.ndarray]] = []
        for sign, side in ((1.0, upper), (-1.0, lower)):
            if (present := np.isfinite(side) & ~self.equal).any():
                self._finite.append((sign, np.where(present, sign * side, np.inf)))
                self.count += int(present.sum())

    def slacks(self, values: np.ndarray, t: float) -> Iterator[np.ndarray]:
        """For the upper and the lower sides, each row's slack; infinite where it lacks that side."""
        for sign, side in self._finite:
            slack = side - values if sign > 0 else side + values
            yield slack + t * self.scale if t else slack

    def move(self, values: np.ndarray, t: float) -> None:
        """Stand at the point where the rows have these values."""
        self._inverses = [
            (sign, 1 / s) for (sign, _), s in zip(self._finite, self.slacks(values, t), strict=True)
        ]

    def derivatives(self) -> Derivatives:
        v, vt, vv = np.zeros((3, len(self.lower)))
        t = tt = 0.0
        for sign, inverse in self._inverses:
            signed, scaled = sign * inverse, inverse * self.scale
            v += signed
            vt -= signed * scaled
            vv += inverse * inverse
            t, tt = t - scaled.sum(), tt + scaled @ scaled
        return Derivatives(v, vt, vv, t, tt)

    def shrinkage(self, rates: np.ndarray, dt: float) -> np.ndarray:
        """The share of each slack that is lost if the values change by `rates`; a row per kind of side."""
        lost = np.empty((len(self._inverses), len(rates)))
        for row, (sign, inverse) in zip(lost, self._inverses, strict=True):
            np.multiply(inverse, sign * rates - dt * self.scale if dt else sign * rates, out=row)
        return lost

    def ratios(self, values: np.ndarray, t: float) -> np.ndarray:
        """Each slack at another point over its present size, laid out like `shrinkage`."""
        pairs = zip(self._inverses, self.slacks(values, t), strict=True)
        return np.array([np.where(inverse > 0, inverse * s, 1.0) for (_, inverse), s in pairs])

    def multipliers(self, lost: np.ndarray, base: float) -> np.ndarray:
        """Σ ±(base + lost)/slack over each row's sides: Newton's estimate, in units of r, for base 1."""
        pairs = zip(self._inverses, lost, strict=True)
        return sum((sign * inverse * (base + q) for (sign, inverse), q in pairs), np.zeros(len(self.lower)))

    def active_signs(self, lost: np.ndarray) -> np.ndarray:
        """For each row, the sign of the side that loses over half of its slack; 0 if none does."""
        signs = np.zeros(len(self.lower), dtype=np.int8)
        for (sign, _), q in zip(self._finite, lost, strict=True):
            signs[q > 0.5] = sign
        return signs


def blocking(
    rates: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: np.ndarray | float
) -> np.ndarray:
    """Which rows move toward a finite side at a rate above `margin`."""
    return ((upper < np.inf) & (rates > margin)) | ((lower > -np.inf) & (-rates > margin))


def log_remainder(ratios: np.ndarray, lost: float) -> float:
    """How far −Σ ln(ratios) lies above its linear estimate `lost`. The ratios must be positive."""
    flat = ratios.ravel()
    whole = len(flat) // _FACTORS * _FACTORS
    products = flat[:whole].reshape(_FACTORS, -1).prod(axis=0)
    return float(-np.log(products).sum() - np.log(flat[whole:]).sum() - lost)
