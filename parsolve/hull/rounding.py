"""What is rounding in the input, and which columns hold nothing else.

`auto` stretches all columns to one width, so a column of noise would count as much as any other. Such a
column is flat. A query that comes within the column's noise of the points' range matches every point there,
and one that is farther off is measured from that range.
"""

from collections.abc import Sequence

import numpy as np

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
TOL_FOR_SINGLE_NOISE = 1e-4
"""With this `tol`, all that `Box.single_noise` can pass over in a narrow column is flat."""

_ROUNDINGS = 8  # how many roundings of its own size a computed value, such as a mean, is taken to have had
_NARROW = 1e-13  # of the widest column: what a rotation in float64 leaves in a direction without extent
_SINGLE_NARROW = 1e-5  # the same in float32
_SMALL_UNITS = 1e-8  # of the widest column: units that differ by 1e9 must count in float32 too, at any tol
_NAMED = 8  # columns in one message


def precision(*types: np.dtype) -> float:
    """The relative rounding of the coarsest type. Integers are exact, and are computed with in float64."""
    return SINGLE_EPS if any(kind.kind == "f" and kind.itemsize <= 4 for kind in types) else EPS


class Box:
    """Each column's least and greatest value."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high, self.widths, self.magnitude = low, high, high - low, np.maximum(-low, high)
        self.widest = float((self.widths * (self.widths > self.rounding(EPS))).max())
        """The greatest width that is more than rounding; 0 if the points are one, up to rounding."""

    def rounding(self, eps: float) -> np.ndarray:
        """How far each column's values may be off, for their size alone."""
        return _ROUNDINGS * eps * self.magnitude

    def noise(self, eps: float = EPS) -> np.ndarray:
        """For each column, the width up to which it is flat. It is negative if no column is any wider."""
        noise = np.maximum(self.rounding(eps), _NARROW * self.widest)
        return noise if (self.widths > noise).any() else np.full(len(noise), -1.0)

    def narrow(self) -> np.ndarray:
        """Which columns vary no more than the noise of float32 would. They may as well be in small units."""
        return (self.widths > 0) & (self.widths <= _SINGLE_NARROW * self.widest)

    def single_noise(self, tol: float) -> np.ndarray:
        """`noise` for float32 points. Their rounding is passed over only as far as `tol` allows it."""
        noise = self.noise()
        if tol < SINGLE_EPS or not self.widest:
            return noise
        in_small_units = (self.widths > noise) & (self.widths <= _SMALL_UNITS * self.widest)
        doubtful = self.narrow() & ~in_small_units
        single = np.maximum(self.rounding(SINGLE_EPS), doubtful * _SINGLE_NARROW * self.widest)
        return np.maximum(noise, np.minimum(single, tol * self.widest / 4))


def named(chosen: np.ndarray, names: Sequence[str] | None) -> str:
    """The columns of a mask, as in "column 3" or "columns 'x', 'y'"."""
    numbers = np.flatnonzero(chosen)
    shown = ", ".join(repr(names[j]) if names else str(j) for j in numbers[:_NAMED])
    rest = f" and {len(numbers) - _NAMED} more" if len(numbers) > _NAMED else ""
    return f"column{'s' * (len(numbers) > 1)} {shown}{rest}"
