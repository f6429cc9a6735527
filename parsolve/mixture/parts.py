"""One shard's observations, sorted and cut into tiles."""

import numpy as np

from parsolve.mixture import kernels
from parsolve.mixture.families import Bumps, Family
from parsolve.mixture.panels import Panels, cell_of, panel_widths

_TILE = 256  # rows; a tile's block stays in the cache
_ENTRIES_AT_ONCE = 2**20
_FAINT = 1e-10  # in a smaller fitted value, the kernels' cut-off would show


class Part:
    """The rows with a positive count, in order of panel width and then of centre.

    `places` gives each of the shard's rows its row here, or -1. With `merge_ties`, equal rows share one.
    """

    def __init__(
        self,
        start: int,
        family: Family,
        centres: np.ndarray,
        scales: np.ndarray,
        counts: np.ndarray,
        merge_ties: bool = False,
    ) -> None:
        self.start, self.family = start, family
        self._uncounted = centres[counts == 0], scales[counts == 0]
        # Rows of events share their centres, such as 0, without being equal. Equal ones must be neighbours.
        by_scale_too = merge_ties and family.code != kernels.NORMAL and scales.min() < scales.max()
        order = np.lexsort((scales, centres)) if by_scale_too else np.argsort(centres)
        if not counts.all():
            order = order[counts[order] > 0]
        if scales.min() < scales.max():
            octaves = np.frexp(scales)[1].astype(np.int16)  # 16 bits get NumPy's radix sort
            order = order[np.argsort(octaves[order], kind="stable")]
        self.places = np.full(len(centres), -1)
        centres, scales, counts = centres[order], scales[order], counts[order]
        if merge_ties and not (distinct := changes(centres, scales)).all():
            self.places[order] = np.cumsum(distinct) - 1
            firsts = np.flatnonzero(distinct)
            centres, scales, counts = centres[firsts], scales[firsts], np.add.reduceat(counts, firsts)
        else:
            self.places[order] = np.arange(len(order))
        self.centres, self.scales, self.counts = centres, scales, counts

        widths = panel_widths(scales)
        opens_cell = changes(widths, cell_of(centres, widths))
        opens_tile = opens_cell.copy()
        opens_tile[::_TILE] = True
        starts, reach = np.flatnonzero(opens_tile), family.reach * scales
        lows = np.maximum(np.minimum.reduceat(centres - reach, starts), family.lowest)
        highs = np.minimum(np.maximum.reduceat(centres + reach, starts), family.highest)
        edges = np.append(starts, len(centres))
        angles = kernels.half_angles(centres) if family.code == kernels.BINOMIAL else np.empty((2, 0))
        self.tiles = kernels.Tiles(family.code, centres, 1 / scales, edges, lows, highs, *angles)
        self._widths, self._cells = widths[starts], np.flatnonzero(opens_cell[starts])

    def totals(self) -> tuple[float, ...]:
        return len(self.counts), self.counts.sum(), self.counts.min(initial=np.inf)

    def spans(self) -> tuple[np.ndarray, ...]:
        """For each panel that holds centres: its width, and the range that their kernels reach."""
        cells, tiles = self._cells, self.tiles
        return (
            self._widths[cells],
            np.minimum.reduceat(tiles.lows, cells),
            np.maximum.reduceat(tiles.highs, cells),
        )

    def grid(self) -> tuple[np.ndarray]:
        """Points at most two scales apart, wherever there are centres."""
        steps = panel_widths(self.scales) / 4
        points = cell_of(self.centres, steps) + steps / 2
        return (points[changes(points)],)

    def on_panels(self, panels: Panels, y: np.ndarray) -> np.ndarray:
        """Σ y_i l_i at the panels' nodes, each observation on the panels of its own width only."""
        firsts, lasts = panels.between(self._widths, self.tiles.lows, self.tiles.highs)
        return kernels.on_panels(self.tiles, y, firsts, lasts, panels.lefts, panels.nodes())

    def gradient(self, panels: Panels, atoms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray]:
        with np.errstate(divide="ignore"):
            return (self.on_panels(panels, self.counts / kernels.times(self.tiles, atoms, weights)),)

    def newton_terms(self, atoms: np.ndarray, weights: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
        fitted, sums, band = kernels.newton_terms(self.tiles, self.counts, atoms, weights, width)
        with np.errstate(divide="ignore"):
            return np.sum(self.counts * np.log(fitted)), sums, band

    def posterior(self, atoms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of each of the shard's rows, and the shard's log-likelihood."""
        fitted = kernels.times(self.tiles, atoms, weights)
        faint, fitted = fitted < _FAINT, np.maximum(fitted, _FAINT)
        logs = np.log(fitted)
        means = kernels.times(self.tiles, atoms, weights * self.family.means(atoms)) / fitted
        logs[faint], means[faint] = self._uncut(self.centres[faint], self.scales[faint], atoms, weights)
        means = np.append(means, np.nan)[self.places]
        _, means[self.places < 0] = self._uncut(*self._uncounted, atoms, weights)
        peaks = self.family.log_peaks(Bumps(self.centres, self.scales))
        return means, np.sum(self.counts * logs, keepdims=True) + self.counts @ peaks

    def _uncut(
        self, centres: np.ndarray, scales: np.ndarray, atoms: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """log z and the posterior means, the slow way, for rows that may be far from every atom."""
        logs, means, step = np.empty(len(centres)), np.empty(len(centres)), 1 + _ENTRIES_AT_ONCE // len(atoms)
        for start in range(0, len(centres), step):
            rows = slice(start, start + step)
            terms = self.family.exponents(centres[rows], scales[rows], atoms) + np.log(weights)
            largest = terms.max(axis=1)
            shares = np.exp(terms - largest[:, None])
            logs[rows] = largest + np.log(shares.sum(axis=1))
            means[rows] = shares @ self.family.means(atoms) / shares.sum(axis=1)
        return logs, means


def changes(*columns: np.ndarray) -> np.ndarray:
    """Whether each row differs from the one before it."""
    differs = np.ones(len(columns[0]), dtype=bool)
    differs[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return differs
