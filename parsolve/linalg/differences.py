"""Jacobians by differences that stay inside the bounds.

A stencil has a column for each unknown, with the values that it takes while the others stay at x: one row
for forward differences and the complex step, two for differences of second order. A value equal to x skips
the unknown.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

_CENTRAL_STEP = 6e-6  # the cube root of the machine's precision balances rounding against truncation


def central_jacobian(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> np.ndarray:
    """The Jacobian of a function whose unknowns are of order one or larger."""
    stencil = central_stencil(x, _CENTRAL_STEP * np.maximum(1, np.abs(x)), lo, hi)
    return difference_jacobian(lambda point: function(point.copy()), x, function(x.copy()), stencil, None)


def difference_hessian(
    gradient: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    steps: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
) -> np.ndarray:
    """A symmetric Hessian, by forward differences of `gradient`."""
    slopes = difference_jacobian(gradient, x, gradient(x), forward_stencil(x, steps, lo, hi), None)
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
        a, b = stencil[0, j] - x[j], stencil[-1, j] - x[j]
        moved[j] = stencil[0, j]
        columns[j] = _quotients(function(moved), center, a)
        if b not in (0, a):
            moved[j] = stencil[1, j]
            columns[j], bend = _parabola(columns[j], _quotients(function(moved), center, b), a, b)
            if bends is not None:
                bends[j] += bend @ bend
        moved[j] = x[j]
    return columns.T


def sparse_difference_jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    center: np.ndarray,
    stencil: np.ndarray,
    bends: np.ndarray | None,
    entries: sp.csr_array,
    groups: np.ndarray,
) -> sp.csr_array:
    """`difference_jacobian` at the given `entries`, moving each of the `groups` of unknowns at once."""
    rows, columns = entries.tocoo().coords
    steps, owners = (stencil - x)[:, columns], groups[columns]
    quotients = np.zeros(steps.shape)
    for side, step, found in zip(stencil, steps, quotients, strict=True):
        for group in np.unique(owners[step != 0]):
            chosen = np.flatnonzero((owners == group) & (step != 0))
            values = function(np.where(groups == group, side, x))
            found[chosen] = _quotients(values[rows[chosen]], center[rows[chosen]], step[chosen])
    slopes = quotients[0]
    if (both := (steps[-1] != 0) & (steps[-1] != steps[0])).any():
        slopes[both], bend = _parabola(*quotients[:, both], *steps[:, both])
        if bends is not None:
            bends += np.bincount(columns[both], bend**2, len(x))
    return sp.csr_array((slopes, columns, entries.indptr), shape=entries.shape)


def _quotients(values: np.ndarray, center: np.ndarray, step: np.ndarray) -> np.ndarray:
    return values.imag / step.imag if np.iscomplexobj(step) else (values - center) / step


def _parabola(
    first: np.ndarray, second: np.ndarray, a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the quotients for steps `a` and `b`: the slope at x of the parabola through them, and the bend."""
    bend = second - first
    slopes = first + bend * (a / (a - b))
    if not np.isfinite(bend @ bend):  # at the edge of the function's domain, one side has to do
        slopes = np.where(np.isfinite(first), first, second)
    return slopes, bend
