"""A histogram that stands in for the observations, in bins that are narrow beside their scale."""

from typing import NamedTuple

import numpy as np

from parsolve.mixture.panels import cell_of, panel_widths
from parsolve.mixture.parts import Part, changes

_PER_PANEL, _PER_OCTAVE = 128, 8
_AFFORDABLE = 3000  # bins; with more, the cuts would cost more than the passes that they save


class Bins(NamedTuple):
    """The bins do not depend on the layout, so those of several shards add up."""

    lefts: np.ndarray
    bands: np.ndarray
    """The least scale of each bin is 2 ** (band / `_PER_OCTAVE`)."""
    counts: np.ndarray
    offsets: np.ndarray
    """Σ count·(centre - left)."""
    variances: np.ndarray
    """Σ count·scale²."""


def binned(part: Part) -> Bins:
    centres, scales, counts = part.centres, part.scales, part.counts
    lefts = cell_of(centres, panel_widths(scales) / _PER_PANEL)
    bands = np.floor(_PER_OCTAVE * np.log2(scales))
    return _pooled(Bins(lefts, bands, counts, counts * (centres - lefts), counts * scales**2))


def stand_ins(bins: Bins) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A centre, a scale and a count for each bin, after widening the bins if there are too many."""
    bins = _pooled(bins)
    for factor in (2, 4, 8):
        if len(bins.lefts) > _AFFORDABLE:
            bins = _widened(bins, factor)
    return bins.lefts + bins.offsets / bins.counts, np.sqrt(bins.variances / bins.counts), bins.counts


def _widened(bins: Bins, factor: int) -> Bins:
    """Bins that are `factor` times as wide as those of `binned`, in both centre and scale."""
    lefts = cell_of(bins.lefts, factor * panel_widths(np.exp2(bins.bands / _PER_OCTAVE)) / _PER_PANEL)
    offsets = bins.offsets + bins.counts * (bins.lefts - lefts)
    return _pooled(bins._replace(lefts=lefts, bands=cell_of(bins.bands, factor), offsets=offsets))


def _pooled(bins: Bins) -> Bins:
    """Each bin once, with the sums of its repeats."""
    lefts, bands, *amounts = bins
    order = np.lexsort((lefts, bands.astype(np.int16)))
    firsts = np.flatnonzero(changes(lefts[order], bands[order]))
    sums = (np.add.reduceat(amount[order], firsts) for amount in amounts)
    return Bins(lefts[order[firsts]], bands[order[firsts]], *sums)
