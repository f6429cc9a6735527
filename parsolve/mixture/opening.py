"""From the caller's rows to a shard's table, refusing what no likelihood can be given to."""

import numpy as np

from parsolve.data import require_finite
from parsolve.errors import InputError
from parsolve.mixture.duals import Duals
from parsolve.mixture.families import Family

_HUGE = 1e60  # beyond it, the fourth powers in Newton's equations could overflow


class Observations(Duals):
    """The caller's rows from `start` on. `names` says what to call the values, scales and counts."""

    def __init__(
        self,
        start: int,
        family: Family,
        values: np.ndarray,
        scales: np.ndarray | float,
        counts: np.ndarray | float,
        names: tuple[str, str, str],
        merge_ties: bool,
    ) -> None:
        values, scales, counts = np.broadcast_arrays(
            *(np.asarray(a, float) for a in (values, scales, counts))
        )
        for column, name in zip((values, scales, counts), names, strict=True):
            require_finite(column, name, start)
            _refuse(np.abs(column) > _HUGE, column, name, start, f"rescale the data to below {_HUGE:g}")
        _refuse(scales <= 0, scales, names[1], start, "a scale is a standard deviation and must be positive")
        _refuse(scales < 1 / _HUGE, scales, names[1], start, f"rescale the data to above {1 / _HUGE:g}")
        _refuse(counts < 0, counts, names[2], start, "a count must be zero or positive")
        if family.name == "poisson":
            wrong = (values < 0) | (values != np.floor(values))
            _refuse(wrong, values, names[0], start, "a Poisson value must be a whole number, zero or more")
        super().__init__(start, family, family.coordinates(values), scales, counts, merge_ties)
        self._log_peak = self.counts @ family.log_peaks(family.means(self.centres), self.scales)

    def report(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means, and the full log-likelihood."""
        means, value = self.posterior(atoms, weights)
        return means, value + self._log_peak


def _refuse(wrong: np.ndarray, column: np.ndarray, name: str, start: int, cure: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"{name} has {column[row]:.15g} in row {start + row} (counting from 0); {cure}")
