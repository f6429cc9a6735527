"""The slacks s and multipliers z of the Newton stage, whose symbols `newton.py` defines."""

from typing import NamedTuple

import numpy as np

_FIRST_PRODUCT = 1e-3  # s·z at the start, over the squared distance that x may have to go


class Linearization(NamedTuple):
    predictor: np.ndarray
    """Aᵀ turns this into the right side of the Newton equations for the target s·z = 0."""
    centring: np.ndarray
    """The same for what a unit target adds."""
    gap: float
    """Σ s·z."""
    violation: float
    """Σ ρ·z²."""


class Prediction(NamedTuple):
    correction: np.ndarray
    """Aᵀ turns this into the right side that corrects for ds·dz."""
    cross: float
    """Σ ds·dz."""
    steepness: float
    """One over the longest step that keeps s and z positive."""


class Slacks:
    """Of some rows, or of the bounds. Vectors in and out have one entry per row."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, softness: np.ndarray) -> None:
        self.count, live = len(lower), softness < np.inf
        self.equations = np.flatnonzero((lower == upper) & live & (softness > 0))
        self.targets, self.equation_weights = upper[self.equations], 1 / softness[self.equations]
        present = np.array([upper < np.inf, lower > -np.inf]) & (lower < upper) & live
        self.side, self.row = np.nonzero(present)
        self.sign = 1.0 - 2 * self.side
        self.limit, self.softness = np.where(self.side, lower[self.row], upper[self.row]), softness[self.row]

    def _per_row(self, values: np.ndarray, of_equations: np.ndarray | float = 0.0) -> np.ndarray:
        total = np.bincount(self.row, values, self.count).astype(np.float64)
        total[self.equations] = of_equations
        return total

    def begin(self, products: np.ndarray, units: np.ndarray, distance: float) -> None:
        """A centred start, with every slack at least `distance` in its row's units."""
        self.s = np.maximum(self.sign * (self.limit - products[self.row]), distance * units[self.row])
        self.z = _FIRST_PRODUCT * distance**2 / self.s

    def linearize(self, products: np.ndarray) -> Linearization:
        misses = products[self.equations] - self.targets
        self.y = self.equation_weights * misses
        self.w = self.z / (self.softness * self.z + self.s)
        self.residual = self.sign * (products[self.row] - self.limit) + self.s - self.softness * self.z
        return Linearization(
            self._per_row(self.sign * (self.z + self.w * (self.residual - self.s)), self.y),
            self._per_row(self.sign * self.w / self.z),
            self.s @ self.z,
            self.softness @ self.z**2 + self.y @ misses,
        )

    def gram_weights(self) -> np.ndarray:
        return self._per_row(self.w, self.equation_weights)

    def _aim(self, change: np.ndarray, target: np.ndarray | float) -> float:
        """Set ds and dz for this change of the products and this target of s·z. Return the steepness."""
        wanted = target - self.s * self.z
        self.dz = self.w * (self.sign * change[self.row] + self.residual + wanted / self.z)
        self.ds = (wanted - self.s * self.dz) / self.z
        return np.max([-self.dz / self.z, -self.ds / self.s], initial=0)

    def predict(self, change: np.ndarray) -> Prediction:
        steepness = self._aim(change, 0.0)
        self.cross = self.ds * self.dz
        return Prediction(
            self._per_row(self.sign * self.w * self.cross / self.z), self.cross.sum(), steepness
        )

    def correct(self, change: np.ndarray, target: float) -> float:
        return self._aim(change, target - self.cross)

    def advance(self, length: float) -> None:
        self.s, self.z = self.s + length * self.ds, self.z + length * self.dz

    def multipliers(self, least: float = 0.0) -> np.ndarray:
        """y, without the sides whose violation is below `least` times their slack."""
        return self._per_row(self.sign * self.z * (self.softness * self.z >= least * self.s), self.y)

    def pack(self) -> np.ndarray:
        table = np.zeros((self.count, 2, 2))
        table[self.row, self.side] = np.column_stack((self.s, self.z))
        return table

    def unpack(self, table: np.ndarray) -> None:
        self.s, self.z = table[self.row, self.side].T.copy()
