"""Jacobians by differences that stay inside the bounds.

A stencil has a column for each unknown, with the values that it takes while the others stay at x: one row
for forward differences and the complex step, two for differences of second order. A value equal to x skips
the unknown.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

Function = Callable[[np.ndarray], np.ndarray]

_CENTRAL_STEP = 6e-6  # the cube root of the machine's precision balances rounding against truncation


def central_jacobian(function: Function, x: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The Jacobian of a function whose unknowns are of order one or larger."""
    stencil = central_stencil(x, _CENTRAL_STEP * np.maximum(1, np.abs(x)), lo, hi)
    return Differences(function, x, function(x.copy()), stencil).dense()


def difference_hessian(
    gradient: Function, x: np.ndarray, steps: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> np.ndarray:
    """A symmetric Hessian, by forward differences of `gradient`."""
    slopes = Differences(gradient, x, gradient(x), forward_stencil(x, steps, lo, hi)).dense()
    return (slopes + slopes.T) / 2


def forward_stencil(x: np.ndarray, steps: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    return np.clip(x + _roomy_side(x, steps, lo, hi) * steps, lo, hi)[None]


def central_stencil(x: np.ndarray, steps: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """A step to each side, or two to one side where a bound is in the way.

    The steps differ, so that an odd function also shows its bend.
    """
    far = forward_stencil(x, 2 * steps, lo, hi)[0]
    fits = (lo <= x - steps) & (x + steps <= hi)
    return np.where(fits, (x + steps, x - 0.75 * steps), (far, x + (far - x) / 2))


def _roomy_side(x: np.ndarray, steps: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """Away from zero, unless there is too little room that way and more the other."""
    outward = np.where(x < 0, -1.0, 1.0)
    ahead, behind = np.where(x < 0, (x - lo, hi - x), (hi - x, x - lo))
    return np.where(ahead >= np.minimum(steps, behind), outward, -outward)


class Differences:
    """The Jacobian of `function`, whose value at `x` is `center`.

    An entry's bend is the difference between its two quotients. Each column's squared bends add to `bends`.
    """

    def __init__(self, function: Function, x: np.ndarray, center: np.ndarray, stencil: np.ndarray) -> None:
        self.function, self.x, self.center, self.stencil = function, x, center, stencil
        self.bends, self._moves = np.zeros(len(x)), stencil[0] != x

    def dense(self) -> np.ndarray:
        columns = np.zeros((len(self.x), len(self.center)))
        for j in np.flatnonzero(self._moves).tolist():
            columns[j], bend = self._entries(slice(None), j)
            self.bends[j] += bend @ bend
        return columns.T

    def sparse(self, pattern: sp.csr_array, groups: np.ndarray) -> sp.csr_array:
        """The entries in `pattern`. Unknowns with the same number in `groups` share no row."""
        rows, columns = pattern.tocoo().coords
        slopes, owners, moves = np.zeros(len(rows)), groups[columns], self._moves[columns]
        for group in np.unique(owners[moves]):
            chosen = np.flatnonzero((owners == group) & moves)
            slopes[chosen], bend = self._entries(rows[chosen], columns[chosen])
            if len(bend):
                self.bends += np.bincount(columns[chosen], bend**2, len(self.x))
        return sp.csr_array((slopes, columns, pattern.indptr), shape=pattern.shape)

    def _entries(self, rows: np.ndarray | slice, columns: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The slopes at these places, with their unknowns moved at once; and the bends, if there are any."""
        first, a = self._quotients(self.stencil[0], rows, columns)
        if len(self.stencil) == 1:
            return first, np.empty(0)
        second, b = self._quotients(self.stencil[1], rows, columns)
        if (is_single := (b == 0) | (b == a)).any():  # the bounds leave room for one step only
            second, b = np.where(is_single, first, second), np.where(is_single, 0, b)
        bend = second - first
        if not np.isfinite(bend @ bend):  # at the edge of the function's domain, one side has to do
            return np.where(np.isfinite(first), first, second), bend
        return first + bend * (a / (a - b)), bend  # the slope at x of the parabola through the three values

    def _quotients(
        self, side: np.ndarray, rows: np.ndarray | slice, columns: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The difference quotients for one row of the stencil, and their steps."""
        moved, step = self.x.astype(side.dtype), side[columns] - self.x[columns]
        moved[columns] = side[columns]
        values = self.function(moved)[rows]
        if side.dtype.kind == "c":
            return values.imag / step.imag, step
        return (values - self.center[rows]) / np.where(step, step, 1), step
