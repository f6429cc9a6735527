"""Queries that are outside by no more than the rounding of the input's type, such as means in float32.

The verdict stands, since its hyperplane holds. The message says how little it means, and which `tol` to use.
"""

from __future__ import annotations

import numpy as np

from parsolve.hull.frame import Frame, lengths
from parsolve.hull.problem import Cloud
from parsolve.hull.queries import Queries
from parsolve.hull.results import OUTSIDE, Ledger
from parsolve.hull.rounding import EPS, TOL_FOR_SINGLE_NOISE, named, precision

_COARSEST_TOL = 1e-2  # that is worth advising


class NearMisses:
    """Tells them by their distance bounds, and by how far rounding can move a query along its normal."""

    def __init__(self, cloud: Cloud, queries: Queries) -> None:
        eps = precision(cloud.rows.dtype, queries.array.dtype)
        self.cloud, self.type = cloud, "float64" if eps == EPS else "float32"
        self.rounding = cloud.box.rounding(eps)
        self.length = float(lengths(self.rounding[None])[0])

    def unclear(self, lower: np.ndarray, upper: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Which queries' bounds leave it open whether they miss by rounding alone."""
        return self._barely_separated(lower, normals, among=upper > self.length)

    def advice(self, ledger: Ledger, frame: Frame, stretched: bool) -> str:
        """Sentences for the message. `stretched` says whether the solver measured in stretched columns."""
        notes = self._on_values(ledger, frame, stretched), self._on_narrow_columns(ledger, frame)
        return " ".join(filter(None, notes))

    def _on_values(self, ledger: Ledger, frame: Frame, stretched: bool) -> str:
        close = (ledger.verdicts == OUTSIDE) & (ledger.upper <= self.length)
        near = self._barely_separated(ledger.lower, ledger.normal, among=close)
        if not (count := np.count_nonzero(near)):
            return ""
        who = "It is" if len(near) == 1 else f"{count} of them {'is' if count == 1 else 'are'}"
        miss, cure = ledger.upper[near].max() * frame.stretch.max(), "raise tol"
        if stretched:
            miss = min(miss, lengths((self.rounding * frame.stretch)[None])[0])
        if 0 < miss < _COARSEST_TOL * frame.radius:
            cure += f" to {10 ** np.ceil(np.log10(miss / frame.radius)):.0e}"
        return f"{who} outside by no more than the rounding of {self.type}; to allow that, {cure}."

    def _on_narrow_columns(self, ledger: Ledger, frame: Frame) -> str:
        """Noise of float32 cannot be told from small units, so it counts, and the user has to judge."""
        box, rows = self.cloud.box, self.cloud.rows
        close = (ledger.verdicts == OUTSIDE) & (ledger.lower <= TOL_FOR_SINGLE_NOISE * frame.radius)
        if precision(rows.dtype) == EPS or not close.any():
            return ""
        allowed = box.single_noise(TOL_FOR_SINGLE_NOISE)
        suspects = box.narrow() & ~(frame.flat & (frame.noise >= allowed))
        if not suspects.any():
            return ""
        tol = f"{TOL_FOR_SINGLE_NOISE:.0e}"
        cure = f" or raise tol to {tol}" if (box.widths <= allowed)[suspects].all() else ", whatever tol is"
        return (
            f"A query may be outside only by the rounding of float32 in {named(suspects, rows.columns)}; "
            f"if that is noise, drop it{cure}."
        )

    def _barely_separated(self, lower: np.ndarray, normals: np.ndarray, among: np.ndarray) -> np.ndarray:
        found = among & (lower <= self.length)
        found[found] = lower[found] <= abs(normals[found]) @ self.rounding
        return found
