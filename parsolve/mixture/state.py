"""All that changes during a fit. The names of the fields are part of the checkpoint format."""

from dataclasses import dataclass

import numpy as np

from parsolve.linalg.cholesky import ROUNDING
from parsolve.run import State


@dataclass(kw_only=True)
class Iterate(State):
    """What both stages keep: the best mixture so far, and its Σ count·log z."""

    atoms: np.ndarray
    weights: np.ndarray
    value: float = -np.inf
    gap: float = np.inf
    """The latest bound on the distance to the optimum."""
    cuts: int = 0

    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """The atoms that have weight, and their weights."""
        return self.atoms[self.weights > 0], self.weights[self.weights > 0]


@dataclass(kw_only=True)
class Centre(Iterate):
    """The sorted cuts with their masses and slacks. y and z are on the shards."""

    points: np.ndarray
    masses: np.ndarray
    slacks: np.ndarray
    mu: float = 1.0
    steps: int = 0


@dataclass(kw_only=True)
class Support(Iterate):
    """The mixture to try next. Atoms that are about to join have weight 0."""

    trial_atoms: np.ndarray
    trial_weights: np.ndarray
    checked_value: float = -np.inf
    """The value when the oracle was last asked, `unchecked` steps ago."""
    damping: float = ROUNDING
    misses: int = 0
    unchecked: int = 0
    idle: int = 0
