"""The observations as the methods see them: sharded parts, and the few facts that every rank keeps."""

from typing import NamedTuple

import numpy as np

from parsolve.backends import Min, Shards, Sum
from parsolve.errors import InputError
from parsolve.mixture.families import Bumps, Family
from parsolve.mixture.histogram import Bins, binned, stand_ins
from parsolve.mixture.panels import NODES, Panels, Peaks
from parsolve.mixture.parts import Part

_ROUNDING = 1e-12  # of G, relative: interpolation, the kernels' cut-off and summation together
_LARGEST_BAND = 2**27  # entries
NEGLIGIBLE = 1e-3  # of the rarest row's share: too little to account for it
_NO_EVENTS = 2.5e-11  # an atom that expects fewer is at the end, unless it could account for the rarest row
_BESIDE_END = 1e-8  # scales; the derivatives at an end are limits, and this close they are exact to rounding


class NewtonTerms(NamedTuple):
    """Σ count·log z; G, G′, G″ and Σ y·l/scale² at each atom; and the band of `kernels.newton_terms`."""

    value: float
    heights: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    sharpness: np.ndarray
    band: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """The typical scale of the observations that each atom accounts for."""
        return np.sqrt(self.heights / np.where(self.sharpness > 0, self.sharpness, 1))


class Problem:
    """`shards` holds a `Part` in each part. It `is_data`, or a histogram whose sweeps count as no pass."""

    def __init__(self, shards: Shards, family: Family, is_data: bool = True) -> None:
        self.shards, self.family, self.is_data = shards, family, is_data
        totals = shards.reduce(Part.totals, into=(Sum(), Sum(), Min()), is_pass=False)
        self.rows, self.n, least_count = map(float, totals)
        if not self.n:
            raise InputError("counts are all zero, so there is nothing to fit")
        self.rarest = least_count / self.n
        widths, self._lows, self._highs = shards.collect(Part.spans)
        self.panels = Panels(widths, self._lows, self._highs)
        self.panel_values = Sum(len(self.panels), NODES)
        # The narrowest kernels that reach an end decide what is close to it.
        self._end_scales = np.array(
            [
                widths[reaches].min(initial=widths.max()) / 8
                for reaches in (self._lows == family.lowest, self._highs == family.highest)
            ]
        )

    def inside(self, points: np.ndarray) -> np.ndarray:
        """The allowed points that stand for `points`: mirrored at the ends, or at an end if very near it."""
        lowest, highest = self.family.lowest, self.family.highest
        points = np.where(points < lowest, 2 * lowest - points, points)
        points = np.where(points > highest, 2 * highest - points, points)
        low, high = 2 * np.sqrt(min(_NO_EVENTS, NEGLIGIBLE * self.rarest)) * self._end_scales
        return np.select([points - lowest < low, highest - points < high], [lowest, highest], points)

    def even_mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """Atoms of equal weight that come within a scale of every observation."""
        (points,) = self.shards.collect(Part.grid)
        grid = np.unique(self.inside(points))
        return grid, np.full(len(grid), 1 / len(grid))

    def bins(self) -> tuple[np.ndarray, ...]:
        """The centres, scales and counts of a histogram that stands in for the observations."""
        centres, scales, counts = stand_ins(Bins(*self.shards.collect(binned, is_pass=True)))
        return *self.family.observable(Bumps(centres, scales)), counts

    def peaks(self, values: np.ndarray) -> Peaks:
        """The peaks of G, from its `panel_values`."""
        return self.panels.peaks(values, self.family.lowest, self.family.highest)

    def band_width(self, points: np.ndarray) -> int:
        """The most of the sorted `points` that a tile can meet."""
        met = np.searchsorted(points, self._highs, side="right") - np.searchsorted(points, self._lows)
        if len(points) * (width := int(met.max(initial=1))) > _LARGEST_BAND:
            raise InputError(
                f"the smallest scales call for {len(points)} trial atoms and the largest tie {width} of them "
                "together, which is too many; check the scales' units, or put a floor under the smallest"
            )
        return width

    def newton_terms(self, atoms: np.ndarray, weights: np.ndarray) -> NewtonTerms:
        low, high = _BESIDE_END * self._end_scales
        highest = self.family.highest
        atoms = atoms.clip(self.family.lowest + low, min(highest - high, np.nextafter(highest, 0)))
        k, width = len(atoms), self.band_width(atoms)
        into = (Sum(), Sum(k, 4), Sum(2 * k, 2 * width))
        value, sums, band = self.shards.reduce(Part.newton_terms, atoms, weights, width, into=into)
        heights, slopes, curvatures, sharpness = sums.T
        return NewtonTerms(float(value), heights, slopes, curvatures, sharpness, band)

    def posterior(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Each row's posterior mean, and the log-likelihood with all constants."""
        atoms = self.family.as_reported(atoms)
        means, shares = self.shards.collect(Part.posterior, atoms, weights, is_pass=True)
        return means, float(shares.sum())

    def certify(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[float, Peaks | None]:
        """How far any mixture's log-likelihood can exceed this one's, and the peaks of G that say so.

        With y = count / z, Jensen's inequality gives the bound n·log(max G / n).
        """
        atoms = self.family.as_reported(atoms)
        (values,) = self.shards.reduce(Part.gradient, self.panels, atoms, weights, into=(self.panel_values,))
        if not np.isfinite(values).all():
            return np.inf, None
        peaks = self.peaks(values)
        return float(self.n * (max(0.0, np.log(peaks.heights.max() / self.n)) + _ROUNDING)), peaks
