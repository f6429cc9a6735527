"""The oracle: every local maximum of G = Σ y_i l_i, from Chebyshev interpolants on nested panels.

A panel's width is a power of two and its left end a multiple of that, so two panels are nested or apart. An
observation is evaluated only on the few panels of its own width that it reaches, and a panel then inherits
the polynomial of the one around it. So neither empty stretches nor unequal scales cost anything.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

NODES = 44  # on 8 scales, they interpolate a kernel to 1e-15
_ROOTS = chebyshev.chebpts1(NODES)
_FIT = np.linalg.inv(chebyshev.chebvander(_ROOTS, NODES - 1)).T
"""values @ _FIT are the Chebyshev coefficients."""
_PIECES, _SPLITS = 8, 8  # after so many splits into so many pieces, a derivative is linear to rounding
_MIDDLES = (2 * np.arange(_PIECES) + 1) / _PIECES - 1
_RADIUS = 1.001 / _PIECES  # pieces overlap, so that rounding loses no root on a border
_LOW = 1e-6  # of the highest peak; a lower one is of no use as a cut or an atom
_SAME = 1e-6  # of a panel's width; maxima this close are one, found on two pieces
_INWARD = 1e-3  # of a panel's width; an end of the range is a maximum unless G is higher this far from it
_LEVEL = 1e-13  # relative; heights this close are equal but for rounding


def panel_widths(scales: np.ndarray) -> np.ndarray:
    """The powers of two in (4 scales, 8 scales]."""
    return np.ldexp(4.0, np.frexp(scales)[1])


def cell_of(points: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """The multiple of its width at or below each point."""
    return np.floor(points / widths) * widths


class Peaks(NamedTuple):
    """The local maxima of G, in order."""

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    """Of the narrowest panel at each."""


class Panels:
    """The panels of the given widths that cover the ranges from `lows` to `highs`, widest first."""

    def __init__(self, widths: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> None:
        lefts = cell_of(lows, widths) + np.arange(np.max((highs - lows) / widths) + 2)[:, None] * widths
        keys = np.unique(_sort_keys(widths, lefts)[lefts <= highs])
        self.widths, self.lefts = -keys.real, keys.imag.copy()

    def __len__(self) -> int:
        return len(self.lefts)

    def nodes(self) -> np.ndarray:
        """The nodes of each panel, from its left end."""
        return np.outer(self.widths, (_ROOTS + 1) / 2)

    def between(
        self, widths: np.ndarray, lows: np.ndarray, highs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The range of the panels of each width that meet [low, high]."""
        keys = _sort_keys(self.widths, self.lefts)
        firsts = np.searchsorted(keys, _sort_keys(widths, cell_of(lows, widths)))
        return firsts, np.searchsorted(keys, _sort_keys(widths, highs), side="right")

    def peaks(self, values: np.ndarray, lowest: float = -np.inf, highest: float = np.inf) -> Peaks:
        """The peaks of G from `lowest` to `highest`, given each panel's own share of it at its nodes."""
        series = self._inherit(values)
        sizes = np.abs(series).sum(axis=1)
        panels, x = _maxima(series, np.flatnonzero(sizes > _LOW * sizes.max()))
        heights = chebyshev.chebval(x, series[panels].T, tensor=False)
        widths = self.widths[panels]
        points = self.lefts[panels] + widths * (x + 1) / 2
        within = (lowest < points) & (points < highest)
        points, heights, widths = (
            np.append(inner[within], outer)
            for inner, outer in zip(
                (points, heights, widths), self._ends(series, lowest, highest), strict=True
            )
        )
        # Under a narrower panel, a polynomial is only a part of G.
        holders = self._narrowest(points, np.zeros(len(points)))
        whole = (holders < 0) | (self.widths[holders] >= widths)
        whole[heights.argmax()] = True
        order = np.flatnonzero(whole & (heights > _LOW * heights.max()))
        order = order[np.argsort(points[order])]
        points, heights, widths = points[order], heights[order], widths[order]
        firsts = np.flatnonzero(np.diff(points, prepend=-np.inf) > _SAME * widths)
        return Peaks(points[firsts], np.maximum.reduceat(heights, firsts), widths[firsts])

    def _ends(self, series: np.ndarray, lowest: float, highest: float) -> Peaks:
        """The ends of the range from which G does not rise. Where G is level, no root need mark them."""
        ends, inward = np.array([lowest, highest]), np.array([1, -1])
        ends, inward = ends[np.isfinite(ends)], inward[np.isfinite(ends)]
        panels = self._narrowest(ends, np.zeros(len(ends)))
        ends, inward, panels = ends[panels >= 0], inward[panels >= 0], panels[panels >= 0]
        widths = self.widths[panels]
        x = 2 * (ends - self.lefts[panels]) / widths - 1
        places = np.array([x, x + 2 * _INWARD * inward])
        heights, beside = chebyshev.chebval(places, series[panels].T, tensor=False)
        is_peak = heights >= beside * (1 - _LEVEL)
        return Peaks(ends[is_peak], heights[is_peak], widths[is_peak])

    def _inherit(self, values: np.ndarray) -> np.ndarray:
        series, parents = values @ _FIT, self._narrowest(self.lefts, self.widths)
        for width in np.unique(self.widths[parents >= 0])[::-1]:
            mine = np.flatnonzero((self.widths == width) & (parents >= 0))
            theirs = parents[mine, None]
            offsets = self.lefts[mine, None] - self.lefts[theirs] + width * (_ROOTS + 1) / 2
            x = 2 * offsets / self.widths[theirs] - 1
            series[mine] += chebyshev.chebval(x, series[parents[mine]].T[..., None], tensor=False) @ _FIT
        return series

    def _narrowest(self, points: np.ndarray, wider_than: np.ndarray) -> np.ndarray:
        """The narrowest panel around each point, or -1."""
        found = np.full(len(points), -1)
        widths, firsts, counts = np.unique(-self.widths, return_index=True, return_counts=True)
        for width, first, count in zip(-widths, firsts, counts, strict=True):
            lefts, wanted = self.lefts[first : first + count], cell_of(points, width)
            at = np.minimum(np.searchsorted(lefts, wanted), count - 1)
            found = np.where((lefts[at] == wanted) & (width > wider_than), first + at, found)
        return found


def _sort_keys(widths: np.ndarray, lefts: np.ndarray) -> np.ndarray:
    return -widths + 1j * lefts  # NumPy orders complex numbers by real part, then imaginary part


def _maxima(series: np.ndarray, panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The panel, and the place in [-1, 1], of every maximum of the chosen series; some are found twice.

    A piece is given up only if the constant term of its derivative outweighs all the others.
    """
    derive, split = _operators()
    slopes, x, radius = series[panels] @ derive, np.zeros(len(panels)), 1.0
    for _ in range(_SPLITS):
        slopes = (slopes @ split).reshape(-1, NODES)
        kept = np.flatnonzero(2 * np.abs(slopes[:, 0]) < np.abs(slopes).sum(axis=1))
        whole, piece = np.divmod(kept, _PIECES)
        slopes, panels, x = slopes[kept], panels[whole], x[whole] + radius * _MIDDLES[piece]
        radius *= _RADIUS
    falls = slopes[:, 1] < 0
    return panels[falls], x[falls] - radius * (slopes[falls, 0] / slopes[falls, 1]).clip(-1, 1)


@cache
def _operators() -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take a series to its derivative, and to its series on each piece."""
    derive = np.pad(chebyshev.chebder(np.eye(NODES)).T, ((0, 0), (0, 1)))
    pieces = (chebyshev.chebvander(middle + _RADIUS * _ROOTS, NODES - 1).T @ _FIT for middle in _MIDDLES)
    return derive, np.hstack([np.tril(piece) for piece in pieces])
