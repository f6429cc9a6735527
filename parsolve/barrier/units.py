"""A unit for each unknown of a linear program, so that the solve does not depend on the caller's units.

Newton's method needs none. The start, the widening of the rows, the tether and the tolerances do.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Max, Shards, Sum
from parsolve.barrier.parts import LinearPart, Part

_ROUNDS = 20
_EVEN = 25.0  # the spread of the columns' shares that is left alone: a factor 5 in their norms
_SAMPLE = 64  # rows of a dense matrix that are looked at, for each column


def sample_stride(m: int, n: int) -> int:
    return max(1, m // (_SAMPLE * n))


def even_units(shards: Shards, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Units that even out the columns of the linear rows (Ruiz, 2001), and which columns have entries."""
    units, stride = np.ones(n), sample_stride(m, n)
    for done in range(_ROUNDS):
        fields = (Sum(2, len(units)),)
        ((shares, fair),) = shards.reduce(_shares, units, stride, into=fields, is_pass=stride == 1)
        used = shares > 1e-300
        ratios = shares[used] / fair[used]
        if not used.any() or ratios.max() <= (2 if done else _EVEN) * ratios.min():
            break
        units[used] /= np.sqrt(ratios)
        units[used] = (units[used] / np.median(units[used])).clip(1e-50, 1e50)
    return units, used


def choose_units(shards: Shards, box: np.ndarray, m: int) -> np.ndarray:
    """The units of a linear program. The parts measure their rows in them from now on."""
    units, _ = even_units(shards, box.shape[1], m)
    if (units != 1).any():
        shards.reduce(LinearPart.measure, units, into=(), changes=True)
    # If all sides and bounds are near the origin, so is every vertex.
    extent = np.abs(box / units)[np.isfinite(box)].max(initial=0)
    extent = max(extent, shards.reduce(row_extent, None, into=(Max(),), is_pass=False)[0])
    if 1e-50 < extent < 0.1:
        units = units * extent
        shards.reduce(LinearPart.measure, units, into=(), changes=True)
    return units


def _shares(part: Part, units: np.ndarray, stride: int) -> tuple[np.ndarray]:
    """Each column's share of the unit rows' squares, and what it would be if all entries were equal."""
    if not isinstance(part, LinearPart):
        return (np.zeros((2, len(units))),)
    A = part.A if sp.issparse(part.A) else part.A[-part.first % stride :: stride]
    squares = A.astype(np.float64) ** 2 * units**2
    return (np.array([1 / (M.sum(axis=1) + 1e-300) @ M for M in (squares, (squares != 0) * 1.0)]),)


def row_extent(part: Part, units: np.ndarray | None) -> tuple[float]:
    """The largest distance of a linear side from the origin, in `units` or in those that the part has."""
    if not isinstance(part, LinearPart):
        return (0.0,)
    norms = part.sides.scale if units is None else part.norms(units)
    distances = (np.abs(side / norms) for side in (part.sides.lower, part.sides.upper))
    return (max(d.max(where=d < np.inf, initial=0) for d in distances),)
