"""The points' bounding box, and what follows from it: a centre, units, and hyperplanes safe from rounding."""

from __future__ import annotations

import numpy as np

EPS = float(np.finfo(np.float64).eps)
_TINY = float(np.finfo(np.float64).smallest_subnormal)


class Frame:
    """All arithmetic is on `(v - centre) / unit`, which neither cancels, overflows nor underflows."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high
        self.centre = np.clip(0.0, low, high)
        """The point of the box nearest the origin. Subtracting it leaves a sparse matrix's zeros alone."""
        self.magnitude = np.maximum(-low, high)
        widths = high - low
        self.radius = float(widths.max()) / 2
        """No query is nearer than this to its farthest point."""
        self.unit = float(power_of_two(max(2 * self.radius or self.magnitude.max() or 1.0, 1e-250)))
        # A column is not stretched so far that its last few bits would count, and a column of zeros is
        # taken to be in the finest unit that occurs.
        widths = np.maximum(widths, 1e-6 * self.magnitude)
        widths[widths == 0] = widths[widths > 0].min(initial=self.unit)
        self.stretch = power_of_two(np.clip(2 * self.radius / np.maximum(widths, 1e-30 * self.unit), 1, None))
        """Powers of two, at least 1, that make all columns about as wide as the widest."""

    def reach(self, queries: np.ndarray) -> np.ndarray:
        """A lower bound on R, each query's distance to its farthest point."""
        return np.maximum(queries - self.low, self.high - queries).max(axis=1)

    def separate(
        self, queries: np.ndarray, normals: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Offsets, lower bounds on the distances, and whether each hyperplane proves its query outside.

        `heights` is the computed greatest `normal @ (v - centre)` for each unit normal. In any order, a sum
        of t products is off by at most t * EPS / 2 times the sum of their sizes. The margins allow that once
        for the sums here and once for those of whoever checks.
        """
        sizes, terms = np.abs(normals), np.count_nonzero(normals, axis=1) + 4
        offsets = normals @ self.centre + heights + terms * (EPS * (sizes @ self.magnitude) + _TINY)
        proved = offsets < np.vecdot(normals, queries) - terms * EPS * np.vecdot(sizes, np.abs(queries))
        centred = queries - self.centre
        noise = terms * EPS * (np.vecdot(sizes, np.abs(centred)) + sizes @ (self.high - self.low))
        return offsets, np.maximum(0.0, np.vecdot(normals, centred) - heights - noise), proved


def power_of_two(values: np.ndarray | float) -> np.ndarray:
    """The greatest power of two that is at most each value; 1/2 for zero."""
    return np.ldexp(0.5, np.frexp(values)[1])


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Euclidean norms along the last axis, also where the squares would overflow or underflow."""
    units = power_of_two(np.abs(vectors).max(axis=-1, initial=0.0))
    scaled = vectors / units[..., None]
    return units * np.sqrt(np.vecdot(scaled, scaled))
