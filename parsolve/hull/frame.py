"""The points' bounding box, and what follows from it: a centre, units, and hyperplanes safe from rounding."""

from __future__ import annotations

import numpy as np

from parsolve.hull.rounding import EPS, Box

_TINY = float(np.finfo(np.float64).smallest_subnormal)


class Frame:
    """All arithmetic is on `(v - centre) / unit`, which neither cancels, overflows nor underflows."""

    def __init__(self, box: Box, noise: np.ndarray) -> None:
        self.low, self.high, self.noise = box.low, box.high, noise
        self.flat = box.widths <= noise
        """The columns that are constant, up to their `noise`."""
        self.centre = np.clip(0.0, box.low, box.high)
        """The point of the box nearest the origin. Subtracting it leaves a sparse matrix's zeros alone."""
        self.magnitude = np.maximum(-box.low, box.high)
        widths = np.where(self.flat, 0.0, box.widths)
        self.radius = float(widths.max()) / 2
        """No query is nearer than this to its farthest point."""
        self.unit = float(power_of_two(max(2 * self.radius or self.magnitude.max() or 1.0, 1e-250)))
        # A column is not stretched so far that its last few bits would count. A flat column is taken to be
        # in the finest unit that occurs, or in that of its own value if this is finer and no mere noise.
        widths = np.maximum(widths, 1e-6 * self.magnitude)
        finest = widths.min(initial=self.unit, where=~self.flat & (widths > 0))
        own = np.where(self.magnitude > 2 * noise, self.magnitude, np.inf)
        widths = np.where(self.flat, np.minimum(own, finest), widths)
        self.stretch = power_of_two(np.clip(2 * self.radius / np.maximum(widths, 1e-30 * self.unit), 1, None))
        """Powers of two, at least 1, that make all columns about as wide as the widest."""

    def to_box(self, queries: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The step from each query to the box, in the given columns. Noise in a flat column is no step."""
        values = queries[..., columns]
        steps = np.clip(values, self.low[columns], self.high[columns]) - values
        return np.where(self.flat[columns] & (abs(steps) <= self.noise[columns]), 0.0, steps)

    def denoised(self, residuals: np.ndarray, queries: np.ndarray) -> np.ndarray:
        """`residuals`, which lead from the queries to points of the hull, less the flat columns' noise."""
        return np.where(self.flat, self.to_box(queries), residuals) if self.flat.any() else residuals

    def reach(self, queries: np.ndarray) -> np.ndarray:
        """A lower bound on R, each query's distance to its farthest point."""
        return np.maximum(queries - self.low, self.high - queries).max(axis=1)

    def planes(self, queries: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """For each query and its unit normal, the four numbers that `separate` needs.

        In any order, a sum of t products is off by at most t * EPS / 2 times the sum of their sizes. The
        margins allow that once for the sums here and once for those of whoever checks.
        """
        sizes, centred = np.abs(normals), queries - self.centre
        terms = np.count_nonzero(normals, axis=1) + 4
        base = normals @ self.centre + terms * (EPS * (sizes @ self.magnitude) + _TINY)
        limit = np.vecdot(normals, queries) - terms * EPS * np.vecdot(sizes, np.abs(queries))
        noise = terms * EPS * (np.vecdot(sizes, np.abs(centred)) + sizes @ (self.high - self.low))
        return np.column_stack((np.vecdot(normals, centred), noise, base, limit))


def separate(planes: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets, lower bounds on the distances, and whether each hyperplane proves its query outside.

    `heights` has the computed greatest `normal @ (v - centre)`, and column 0 of `planes` the query's own.
    """
    levels, noise, bases, limits = planes.T
    return bases + heights, np.maximum(0.0, levels - heights - noise), bases + heights < limits


def power_of_two(values: np.ndarray | float) -> np.ndarray:
    """The greatest power of two that is at most each value; 1/2 for zero."""
    return np.ldexp(0.5, np.frexp(values)[1])


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The rows' Euclidean norms, also where the squares would overflow or underflow."""
    with np.errstate(over="ignore", under="ignore"):
        found = np.sqrt(np.vecdot(vectors, vectors))
    if (unsafe := (found < 1e-140) | (found > 1e140)).any():
        found[unsafe] = np.hypot.reduce(vectors[unsafe], axis=1, initial=0.0)
    return found
