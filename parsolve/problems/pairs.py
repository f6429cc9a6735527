"""Least squares with residuals for each pair of points: spheres, airport and cylinders (Medeiros, 2008)."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

_STEP = 1e-30  # a complex step does not cancel, so it can be this short


class Pairs(ABC):
    """Solve it with `least_squares(**problem.arguments(seed))`. The pairs are the rows that are sharded."""

    def __init__(self, lo: np.ndarray, hi: np.ndarray) -> None:
        """The bounds have a row for each point."""
        self.shape, self.bounds = hi.shape, (lo.ravel(), hi.ravel())

    def arguments(self, seed: int = 0) -> dict[str, Any]:
        """With a start that is uniform in the box."""
        x0, pairs = np.random.default_rng(seed).uniform(*self.bounds), np.triu_indices(self.shape[0], 1)
        return {"fun": self.fun, "x0": x0, "jac": self.jac, "bounds": self.bounds, "data": pairs}

    def points(self, x: np.ndarray) -> np.ndarray:
        """The Cartesian coordinates, a row for each point."""
        return x.reshape(self.shape)

    @abstractmethod
    def _of_gaps(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's residuals, and their derivatives by its difference: (pairs, residuals, coordinates)."""

    def fun(self, x: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        points = self.points(x)
        residuals, _ = self._of_gaps(points[i] - points[j])
        return residuals

    def jac(self, x: np.ndarray, i: np.ndarray, j: np.ndarray) -> sp.csr_array:
        count, d = self.shape
        # A point depends on its own unknowns alone, so one complex step serves all points.
        stepped = [self.points(x + _STEP * 1j * np.tile(unit, count)) for unit in np.eye(d)]
        jacobians = np.stack(stepped, -1).imag / _STEP
        points = self.points(x)
        _, slopes = self._of_gaps(points[i] - points[j])
        entries = np.concatenate((slopes @ jacobians[i], -slopes @ jacobians[j]), axis=-1)
        columns = (d * np.column_stack((i, j))[..., None] + np.arange(d)).reshape(-1, 1, 2 * d)
        starts = np.arange(0, entries.size + 1, 2 * d)
        indices = np.broadcast_to(columns, entries.shape).ravel()
        return sp.csr_array((entries.ravel(), indices, starts), shape=(len(starts) - 1, len(x)))


class Spheres(Pairs):
    """Mutually repelling points in a ball, in polar coordinates. Residuals are 1/(distance + softening)."""

    def __init__(self, count: int, dimension: int = 3, radius: float = 1.0, softening: float = 0.01) -> None:
        hi = np.tile([radius, *[np.pi] * (dimension - 2), 2 * np.pi], (count, 1))
        super().__init__(np.zeros_like(hi), hi)
        self.softening = softening

    def points(self, x: np.ndarray) -> np.ndarray:
        return _cartesian(x.reshape(self.shape))

    def _of_gaps(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances = np.linalg.norm(gaps, axis=1, keepdims=True)
        values = 1 / (distances + self.softening)
        return values, (-(values**2) * gaps / np.where(distances, distances, 1))[:, None]


class Airport(Pairs):
    """A point in each of some disjoint discs, in polar coordinates, all as near each other as can be."""

    def __init__(self, count: int, seed: int = 0) -> None:
        rng, (i, j) = np.random.default_rng([seed, count]), np.triu_indices(count, 1)
        self.centers = rng.uniform(-10, 10, (count, 2))
        closest = np.linalg.norm(self.centers[i] - self.centers[j], axis=1).min()
        self.radii = rng.uniform(0, closest / 2, count)
        super().__init__(np.zeros((count, 2)), np.column_stack((self.radii, np.full(count, 2 * np.pi))))

    def points(self, x: np.ndarray) -> np.ndarray:
        return self.centers + _cartesian(x.reshape(self.shape))

    def _of_gaps(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return gaps, np.eye(2)[None]


class Cylinders(Pairs):
    """Equal discs in a rectangle: a residual is a pair's overlap, so a cost of zero is a packing."""

    def __init__(self, count: int, width: float, height: float, radius: float = 0.5) -> None:
        super().__init__(np.full((count, 2), radius), np.tile([width - radius, height - radius], (count, 1)))
        self.radius = radius

    def _of_gaps(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overlaps = np.maximum(0, 4 * self.radius**2 - (gaps**2).sum(axis=1, keepdims=True))
        return overlaps, (-2 * gaps * (overlaps > 0))[:, None]


def _cartesian(polar: np.ndarray) -> np.ndarray:
    """Rows (ρ, t₁, t₂, ...) as (ρ cos t₁, ρ sin t₁ cos t₂, ..., ρ sin t₁ sin t₂ ...)."""
    points = np.cumprod(np.column_stack((polar[:, 0], np.sin(polar[:, 1:]))), axis=1)
    points[:, :-1] *= np.cos(polar[:, 1:])
    return points
