"""Proofs of infeasibility: from a method's multipliers to a Farkas certificate that holds on the given data.

A vector y proves that no x in the box meets lower ≤ Ax ≤ upper if the least value of (Aᵀy)·x over the box
exceeds Σ y·(upper if y > 0, else lower). A method's y comes close, but leaves small entries in Aᵀy where a
bound is infinite. Those are removed by the least relative change of y, until they are rounding noise.

Functions enter by their linearizations, which lie below them. One point's are seldom enough, since they
would have to cancel exactly, so they are also taken at points on both sides of it along each axis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Max, Sum
from parsolve.feasibility.gram import Solver, Terms
from parsolve.feasibility.parts import FunctionPart, Part
from parsolve.feasibility.problem import System
from parsolve.feasibility.state import Search
from parsolve.linalg.products import Matrix, Operator

_SIDE_MARGIN = 1e-11
"""The two sides of the proof must differ by this fraction of the sizes of the terms that bound it."""
_FARTHER = 100
"""They must also differ by what the noise in Aᵀy is worth at a point this many times as large as x."""

_ROUNDS = 20
_MOST_CUT_ENTRIES = 2e7


@dataclass
class Cuts:
    """A part's linear rows with their multipliers. For a function, `rows` of it at each point in turn."""

    matrix: Any
    y: np.ndarray
    sides: np.ndarray
    """The side that each multiplier weighs; a multiplier never changes its sign."""
    side_sizes: np.ndarray
    units: np.ndarray
    """√w, the size of a multiplier per unit of distance."""
    rows: np.ndarray | None = None

    def weights(self) -> np.ndarray:
        return np.abs(self.y) * self.units


def prove_at(system: System, state: Search) -> bool:
    """Try the weighted excesses at `state.x`, which are a certificate where the proximity is least."""
    if not state.at_x.worst < np.inf:
        return False
    if "anchor" not in state.work:  # the functions' weights are those of the current point
        system.freeze_functions(None, state.x)
    return prove(system, state, _weighted_excesses, (state.x,))


def prove_by_row(system: System, state: Search, row: int, sign: float) -> bool:
    return prove(system, state, _one_row, (row, sign))


def prove(
    system: System, state: Search, multipliers: Callable[..., np.ndarray], args: tuple[Any, ...]
) -> bool:
    """Try to make a certificate of `multipliers(part, *args)`. If that works, it is put into `state`."""
    shards = system.shards
    for points in _point_sets(system, state):
        (spoilt,) = shards.reduce(_propose, multipliers, args, points, into=[Max()], changes=True)
        if spoilt <= 0 and _polish(system, state) and _functions_lie_above(system, state, points):
            (table,) = shards.collect(_table, len(points))
            table = table / np.abs(table.sum(axis=1)).max()
            state.certificate = table.sum(axis=1)
            state.linearizations = (points, table.T.copy()) if system.functions else None
            return True
    return False


def _point_sets(system: System, state: Search) -> list[np.ndarray]:
    x, n = state.x, system.n
    sets = [x[None]]
    if system.function_rows and (2 * n + 1) * n * max(system.function_rows, 4) <= _MOST_CUT_ENTRIES:
        units = np.ones(n) if state.metric is None else np.sqrt(state.metric)
        length = np.sqrt(state.at_x.beta)  # how far the rows are from each other
        axes = np.vstack((np.zeros(n), np.diag(units), -np.diag(units)))
        sets += [system.clip(x + fraction * length * axes) for fraction in (0.3, 3e-3)]
    return sets


def _polish(system: System, state: Search) -> bool:
    (lo, hi), x, n = system.box, state.x, system.n
    must_vanish = np.zeros(n, dtype=bool)
    for done in range(_ROUNDS):
        fields = Sum(n), Sum(n), Sum(), Sum(), Sum()
        z, sizes, allowed, side_sizes, count = system.shards.reduce(_combine, into=fields)
        faced = np.where(z > 0, lo, hi)
        rounding = _rounding(count) * sizes
        noise = np.abs(z) <= rounding
        corner = np.where(noise & ~np.isfinite(faced), 0, np.where(z == 0, 0, faced))
        margin = _SIDE_MARGIN * (side_sizes + np.abs(z) @ np.abs(corner))
        margin += _FARTHER * rounding @ np.abs(x) + 1e-13 * sizes @ np.abs(corner)
        if np.isfinite(corner).all() and z @ corner - allowed > margin:
            return True
        # The gap is the violation at x, less what each unknown could gain on its way to the bound it faces.
        violation = z @ x - allowed
        must_vanish |= ~(np.abs(z) * np.abs(x - corner) <= violation / (2 * n))
        must_vanish |= np.isinf(lo) & np.isinf(hi)
        if not violation > _SIDE_MARGIN * side_sizes or noise[must_vanish].all():
            return False
        # Only QR reaches between nearly parallel columns, but it also magnifies the rounding of z there,
        # which the shifted Cholesky factor of the following rounds clears up.
        solve = _solver(system, state, must_vanish, sizes, by_qr=done % 4 == 1)
        if solve is None or not np.isfinite(change := solve(z)).all():
            return False
        system.shards.reduce(_adjust, change, into=(), changes=True)
    return False


def _rounding(count: float) -> float:
    """The error of a sum of `count` terms, as a share of their sizes.

    It must be no more generous than that: beside a column of ones, a second of timestamps in milliseconds
    leaves only 1e-12 of its terms, and that is no noise.
    """
    return min(1e-13, float(np.finfo(float).eps * (8 + np.sqrt(count))))


def _solver(
    system: System, state: Search, columns: np.ndarray, sizes: np.ndarray, by_qr: bool
) -> Solver | None:
    # A factorization, or conjugate gradients for as many passes as the search has earned.
    budget = max(100, state.steps)
    if system.gram.least_cost <= budget * system.pass_cost >= system.gram.cost:
        return system.gram.factor(_gram, np.zeros(system.n), columns, by_qr)
    from scipy.sparse.linalg import LinearOperator, cg

    used = np.flatnonzero(columns & (sizes > 0))
    scales = sizes[used] ** -0.5 * (1 if state.metric is None else state.metric[used] ** 0.25)

    def spread(values: np.ndarray) -> np.ndarray:
        full = np.zeros(system.n)
        full[used] = scales * values
        return full

    def product(values: np.ndarray) -> np.ndarray:
        system.stop_point()
        return scales * system.shards.reduce(_gram_times, spread(values), into=[Sum(system.n)])[0][used]

    gram = LinearOperator((len(used), len(used)), product, dtype=np.float64)
    return lambda z: spread(cg(gram, scales * z[used], rtol=1e-7, maxiter=budget)[0])


def _functions_lie_above(system: System, state: Search, points: np.ndarray) -> bool:
    """Spot-check convexity, near and far: a wrong `jac` or a function that is not convex proves nothing."""
    if not system.functions:
        return True
    x, reach = state.x, 1 + np.abs(state.x).max()
    rays = np.random.default_rng(0).standard_normal((16, system.n)) * np.logspace(-3, 2, 16)[:, None]
    probes = system.clip(np.vstack((system.x0, points[:32], x + reach * rays, x - reach * rays)))
    return system.shards.reduce(_dips_below, probes, into=[Max()])[0] <= 0


def _weighted_excesses(part: Part, x: np.ndarray) -> np.ndarray:
    return part.weights * part.excesses(x)


def _one_row(part: Part, row: int, sign: float) -> np.ndarray:
    return sign * (np.arange(part.rows.start, part.rows.stop) == row)


@np.errstate(all="ignore")
def _propose(
    part: Part, multipliers: Callable[..., np.ndarray], args: Any, points: np.ndarray
) -> tuple[bool]:
    """Set `part.proof`. Return whether the part spoils the proof."""
    y, units = multipliers(part, *args), np.sqrt(part.weights)
    if not isinstance(part, FunctionPart):
        sides = np.where(y > 0, part.upper, np.where(y < 0, part.lower, 0))
        matrix = part.derivative(points[0])
        part.proof = Cuts(matrix, y, sides, np.abs(sides), units)
        return (isinstance(matrix, Operator) and not matrix.is_exact(),)
    rows = np.flatnonzero((y > 0) & part.smooth.convex)
    blocks, offsets, sizes = [], [], []
    for point in points:
        t, g = part.derivative(point).block[rows], part.products(point)[rows]
        blocks.append(t)
        offsets.append(t @ point - g)
        sizes.append(abs(t) @ np.abs(point) + np.abs(g))
    stacked = sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)
    y, units = np.tile(y[rows] / len(points), len(points)), np.tile(units[rows], len(points))
    part.proof = Cuts(Matrix(stacked), y, np.concatenate(offsets), np.concatenate(sizes), units, rows)
    return (not np.isfinite(part.proof.side_sizes).all(),)


@np.errstate(all="ignore")
def _combine(part: Part) -> tuple[Any, ...]:
    cuts = part.proof
    y = cuts.y
    sides = y @ cuts.sides, np.abs(y) @ cuts.side_sizes
    return cuts.matrix.transposed(y), cuts.matrix.term_sizes(y), *sides, np.count_nonzero(y)


def _gram(part: Part) -> Terms:
    return Terms(part.proof.matrix, part.proof.weights())


def _gram_times(part: Part, d: np.ndarray) -> tuple[np.ndarray]:
    return (part.proof.matrix.transposed(part.proof.weights() * part.proof.matrix.times(d)),)


def _adjust(part: Part, change: np.ndarray) -> tuple[()]:
    cuts = part.proof
    factors = 1 - np.sign(cuts.y) * cuts.units * cuts.matrix.times(change)
    cuts.y = cuts.y * np.where(factors > 1e-3, factors, 0)  # a multiplier that all but vanishes is dropped
    return ()


@np.errstate(all="ignore")
def _dips_below(part: Part, probes: np.ndarray) -> tuple[bool]:
    cuts = part.proof
    if cuts.rows is None or not len(cuts.rows):
        return (False,)
    for probe in probes:
        try:
            g = np.tile(part.products(probe)[cuts.rows], len(cuts.y) // len(cuts.rows))
        except (ArithmeticError, ValueError):  # outside its domain, a convex function is infinite
            continue
        rounding = 1e-9 * (cuts.matrix.row_sums(1, np.abs(probe)) + cuts.side_sizes)
        if ((cuts.y > 0) & (g < cuts.matrix.times(probe) - cuts.sides - rounding)).any():
            return (True,)
    return (False,)


def _table(part: Part, points: int) -> tuple[np.ndarray]:
    """Each row's multiplier at each point."""
    cuts, table = part.proof, np.zeros((part.count, points))
    if cuts.rows is None:
        table[:, 0] = cuts.y
    else:
        table[cuts.rows] = cuts.y.reshape(points, -1).T
    return (table,)
