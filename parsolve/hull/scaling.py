"""The centre, the unit and the column scales that follow from the points' bounding box."""

import math

import numpy as np

from parsolve.hull.rounding import Box
from parsolve.jit import inline

_LEAST_UNIT = 1e-250  # its reciprocal must leave room for the stretch
_MOST_STRETCH = 1e30
_LEAST_WIDTH = 1e-6  # of a column's values: stretched any further, their last few bits would count
_SQUARABLE = 1e280  # a sum of squares between its reciprocal and this has lost nothing to their range


class Scaling:
    """All arithmetic is on `(v - centre) / unit`, which neither cancels, overflows nor underflows."""

    def __init__(self, box: Box, noise: np.ndarray) -> None:
        self.low, self.high, self.noise = box.low, box.high, noise
        self.widths, self.flat = box.widths, box.widths <= noise
        """The columns that are constant, up to their `noise`."""
        self.centre = np.minimum(np.maximum(0.0, box.low), box.high)
        """The point of the box nearest the origin. Subtracting it leaves a sparse matrix's zeros alone."""
        self.magnitude = box.magnitude
        widths = np.where(self.flat, 0.0, box.widths)
        self.radius = float(widths.max()) / 2
        """No query is nearer than this to its farthest point."""
        self.unit = math.ldexp(
            0.5, math.frexp(max(2 * self.radius or self.magnitude.max() or 1.0, _LEAST_UNIT))[1]
        )
        widths = np.maximum(widths, _LEAST_WIDTH * self.magnitude)
        self.any_flat = bool(self.flat.any())
        if self.any_flat:
            # A flat column is taken to be in the finest unit that occurs, or in that of its own value if this
            # is finer and no mere noise.
            finest = widths.min(initial=self.unit, where=~self.flat & (widths > 0))
            own = np.where(self.magnitude > 2 * noise, self.magnitude, np.inf)
            widths = np.where(self.flat, np.minimum(own, finest), widths)
        widths = np.maximum(widths, self.unit / _MOST_STRETCH)
        self.stretch = power_of_two(np.maximum(2 * self.radius / widths, 1.0))
        """Powers of two, at least 1, that make all columns about as wide as the widest."""

    def to_box(self, queries: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The step from each query to the box, in the given columns. Noise in a flat column is no step."""
        values = queries[..., columns]
        steps = np.clip(values, self.low[columns], self.high[columns]) - values
        return np.where(self.flat[columns] & (abs(steps) <= self.noise[columns]), 0.0, steps)

    def denoised(self, residuals: np.ndarray, queries: np.ndarray) -> np.ndarray:
        """`residuals`, which lead from the queries to points of the hull, less the flat columns' noise."""
        return np.where(self.flat, self.to_box(queries), residuals) if self.any_flat else residuals

    def placed(self, queries: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """`scale * (queries - centre)`. In a flat column, where points count as 0, the step from the box."""
        placed = queries - self.centre
        if self.any_flat:
            placed[:, self.flat] = -self.to_box(queries, self.flat)
        placed *= scale
        return placed

    def reach(self, queries: np.ndarray) -> np.ndarray:
        """A lower bound on R, each query's distance to its farthest point."""
        return np.maximum(queries - self.low, self.high - queries).max(axis=1)


def power_of_two(values: np.ndarray | float) -> np.ndarray:
    """The greatest power of two that is at most each value; 1/2 for zero."""
    return np.ldexp(0.5, np.frexp(values)[1])


@inline
def length(vectors: np.ndarray, i: int, factors: np.ndarray, square: float) -> float:
    """The norm of `vectors[i] * factors`, from the sum of its squares, unless those overflow or underflow."""
    if 1 / _SQUARABLE < square < _SQUARABLE:
        return np.sqrt(square)
    found = 0.0
    for j in range(len(factors)):
        if vectors[i, j] != 0:
            found = np.hypot(found, vectors[i, j] * factors[j])
    return found


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The rows' Euclidean norms, also where the squares would overflow or underflow."""
    with np.errstate(over="ignore", under="ignore"):
        squares = np.vecdot(vectors, vectors)
    found = np.sqrt(squares)
    if (unsafe := (squares < 1 / _SQUARABLE) | (squares > _SQUARABLE)).any():
        found[unsafe] = np.hypot.reduce(vectors[unsafe], axis=1, initial=0.0)
    return found
