"""The result of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parsolve.run import Result
from parsolve.run.summary import Detail, Table

_ATOMS_SHOWN = 30


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixture(Result):
    """A mixing distribution. Without a verdict it is the best one found, and `gap` still holds for it."""

    atoms: np.ndarray
    """The means, rates or chances that have weight, in increasing order."""
    weights: np.ndarray
    log_likelihood: float
    """With all constants."""
    gap: float
    """No mixing distribution has a log-likelihood above `log_likelihood + gap`."""
    posterior_means: np.ndarray
    """One for each row of `values`."""
    cuts: int
    """How many cutting planes the oracle supplied."""

    def _details(self) -> Iterator[Detail]:
        yield f"log-likelihood {self.log_likelihood:.6f}, gap {self.gap:.3g}"
        yield Table(("atom", "weight"), len(self.atoms), self._cells, most=_ATOMS_SHOWN)

    def _cells(self, atom: int) -> tuple[str, str]:
        return f"{self.atoms[atom]:.9g}", f"{self.weights[atom]:.6g}"
