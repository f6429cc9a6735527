"""Robust losses, as SciPy defines them: the cost is ½ Σ s²·ρ(z) with z = (F/s)².

That is the plain cost of the residuals F·√(ρ(z)/z), so the methods see only those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_OfSquares = Callable[[np.ndarray], np.ndarray]

LOSSES: dict[str, tuple[_OfSquares, _OfSquares]] = {
    "soft_l1": (lambda z: 2 * z / (1 + np.sqrt(1 + z)), lambda z: 1 / np.sqrt(1 + z)),
    "huber": (lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z), lambda z: 1 / np.sqrt(np.maximum(z, 1))),
    "cauchy": (np.log1p, lambda z: 1 / (1 + z)),
    "arctan": (np.arctan, lambda z: 1 / (1 + z**2)),
}
"""ρ and its derivative."""


@dataclass(frozen=True)
class Loss:
    name: str
    scale: float

    def softened(self, values: np.ndarray) -> np.ndarray:
        """The residuals that stand in for `values`."""
        z = self._squares(values)
        return values * np.sqrt(LOSSES[self.name][0](z) / z)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `softened`."""
        (rho, derivative), z = LOSSES[self.name], self._squares(values)
        return derivative(z) / np.sqrt(rho(z) / z)

    def _squares(self, values: np.ndarray) -> np.ndarray:
        z = np.maximum((values / self.scale) ** 2, 1e-30)
        return np.where(z < np.inf, z, np.nan)  # an overflow must not pass for a residual of zero
