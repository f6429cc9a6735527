"""Jacobians by differences that stay inside the bounds.

A stencil has a column for each unknown, with the values that it takes while the others stay at x: one row
for forward differences and the complex step, two for differences of second order. A value equal to x skips
the unknown.
"""

from collections.abc import Callable

import numpy as np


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


def difference_jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    center: np.ndarray,
    stencil: np.ndarray,
    bends: np.ndarray | None,
) -> np.ndarray:
    """The Jacobian of `function`, whose value at `x` is `center`.

    A column's bend is the norm of the difference between its two quotients. Their squares add to `bends`.
    """
    columns, moved = np.zeros((len(x), len(center))), x.astype(stencil.dtype)
    for j in np.flatnonzero(stencil[0] != x):
        column, a, b = columns[j], stencil[0, j] - x[j], stencil[-1, j] - x[j]
        moved[j] = stencil[0, j]
        if np.iscomplexobj(stencil):
            np.divide(function(moved).imag, a.imag, out=column)
        else:
            np.subtract(function(moved), center, out=column)
            column /= a
        if b not in (0, a):  # the slope at x of the parabola through the three points
            moved[j] = stencil[1, j]
            other = (function(moved) - center) / b
            bend = other - column
            if np.isfinite(square := bend @ bend):
                column += bend * (a / (a - b))
            else:  # at the edge of the function's domain, one side has to do
                np.copyto(column, other, where=~np.isfinite(column))
            if bends is not None:
                bends[j] += square
        moved[j] = x[j]
    return columns.T
