"""The observations as the methods see them: sharded parts, and the few facts that every rank keeps."""

from typing import NamedTuple

import numpy as np

from parsolve.backends import Min, Shards, Sum
from parsolve.errors import InputError
from parsolve.mixture.families import Family
from parsolve.mixture.histogram import Bins, binned, stand_ins
from parsolve.mixture.panels import NODES, Panels, Peaks
from parsolve.mixture.parts import Part

_ROUNDING = 1e-12  # of G, relative: interpolation, the kernels' cut-off and summation together
_LARGEST_BAND = 2**27  # entries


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

    def inside(self, points: np.ndarray) -> np.ndarray:
        """The allowed points that stand for `points`."""
        return self.family.inside(points, self.rarest)

    def even_mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """Atoms of equal weight that come within a scale of every observation."""
        (points,) = self.shards.collect(Part.grid)
        grid = np.unique(points)
        return grid, np.full(len(grid), 1 / len(grid))

    def bins(self) -> tuple[np.ndarray, ...]:
        """The centres, scales and counts of a histogram that stands in for the observations."""
        return stand_ins(Bins(*self.shards.collect(binned, is_pass=True)))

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
        k, width = len(atoms), self.band_width(atoms)
        into = (Sum(), Sum(k, 4), Sum(2 * k, 2 * width))
        value, sums, band = self.shards.reduce(Part.newton_terms, atoms, weights, width, into=into)
        heights, slopes, curvatures, sharpness = sums.T
        return NewtonTerms(float(value), heights, slopes, curvatures, sharpness, band)

    def posterior(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Each row's posterior mean, and the log-likelihood with all constants."""
        means, shares = self.shards.collect(Part.posterior, atoms, weights, is_pass=True)
        return means, float(shares.sum())

    def certify(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[float, Peaks | None]:
        """How far any mixture's log-likelihood can exceed this one's, and the peaks of G that say so.

        With y = count / z, Jensen's inequality gives the bound n·log(max G / n).
        """
        (values,) = self.shards.reduce(Part.gradient, self.panels, atoms, weights, into=(self.panel_values,))
        if not np.isfinite(values).all():
            return np.inf, None
        peaks = self.panels.peaks(values)
        return float(self.n * (max(0.0, np.log(peaks.heights.max() / self.n)) + _ROUNDING)), peaks
