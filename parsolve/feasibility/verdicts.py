"""Proofs of infeasibility: from a stage's multipliers to a certificate that holds on the given data.

`linalg/farkas.py` has the test and the clean-up; here they meet the shards. Each part sets the rows with
multipliers aside, and the proof works on those alone.

Functions enter by their linearizations, which lie below them. One point's are seldom enough, since they would
have to cancel exactly, so they are also taken at points on both sides of it along each axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Max, Sum
from parsolve.feasibility.gram import Gram, Solver, Terms
from parsolve.feasibility.parts import Cuts, FunctionPart, MatrixPart, Part
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.state import Search
from parsolve.feasibility.working_set import own_rows
from parsolve.linalg.farkas import Combination, clean_up, scaled, weighed_sides
from parsolve.linalg.products import Matrix, Operator

Multipliers = Callable[[Part], np.ndarray]

_MOST_CUT_ENTRIES = 2e7  # of the functions' linearizations at all points: 160 MB
_SPREADS = 0.3, 3e-3  # of those points, in turn, as shares of the distance between the conflicting rows
_LEAST_BUDGET = 100  # passes that a round of the clean-up may cost, however short the search was
_MOST_COPIED, _ALWAYS_COPIED = 0.25, 4e6  # the share of a part's rows, and the entries, that may be set aside
_CG_TOLERANCE = 1e-7  # two rounds then reach the rounding error
_RAYS = np.logspace(-3, 2, 16)  # how far from x, in units of its size, convexity is spot-checked
_FUNCTION_ROUNDING = 1e-9  # the share of its terms by which a function may dip below its linearization


def prove_at(problem: Problem, state: Search) -> bool:
    """Try the weighted excesses at `state.x`, which are a certificate where the proximity is least."""
    return prove(problem, state, partial(_weighted_excesses, state.x))


def prove_by_rows(problem: Problem, state: Search, rows: np.ndarray, y: np.ndarray) -> bool:
    """Try the multipliers y of the sorted `rows`."""
    return prove(problem, state, partial(_given_multipliers, rows, y))


def prove(problem: Problem, state: Search, multipliers: Multipliers) -> bool:
    """Try to make a certificate of each part's `multipliers`. If that works, it is put into `state`."""
    for points in _point_sets(problem, state):
        optional, cuts = list(problem.allowances), _ShardedCuts(problem, state)
        (spoilt,) = problem.shards.reduce(_propose, multipliers, points, optional, into=[Max()], changes=True)
        is_proof = spoilt <= 0 and clean_up(cuts, *problem.box, state.x)
        if is_proof and _functions_lie_above(problem, state, points):
            (table,) = problem.shards.collect(_table, len(points))
            table = table / (size := np.abs(table.sum(axis=1)).max())
            state.certificate, state.proof_gap = table.sum(axis=1), cuts.last.gap(*problem.box) / size
            state.linearizations = (points, table.T.copy()) if problem.functions else None
            return True
    return False


def violations_in(problem: Problem, certificate: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By how much the whole vector x breaks each row that has a multiplier."""
    (sizes,) = problem.shards.collect(_violations, np.flatnonzero(certificate), x, is_pass=True)
    return sizes


def _point_sets(problem: Problem, state: Search) -> list[np.ndarray]:
    x, n = state.x, problem.n
    if not problem.function_rows or (2 * n + 1) * n * max(problem.function_rows, 4) > _MOST_CUT_ENTRIES:
        return [x[None]]
    axes = np.sqrt(state.at_x.beta) * np.diag(state.units())
    return [x[None], *(problem.clip(x + share * np.vstack((0 * x, axes, -axes))) for share in _SPREADS)]


@dataclass
class _ShardedCuts:
    """The `WeightedRows` that the parts hold as `cuts`."""

    problem: Problem
    state: Search
    last: Combination = field(init=False)

    def combine(self) -> Combination:
        n, reduce = self.problem.n, self.problem.shards.reduce
        self.last = Combination(*reduce(_combine, into=(Sum(n), Sum(n), Sum(), Sum(), Sum())))
        return self.last

    def cancel(self, present: Combination, columns: np.ndarray, attempt: int) -> bool:
        problem, budget = self.problem, max(_LEAST_BUDGET, self.state.steps)
        problem.stop_point()
        gram = Gram(problem.shards, columns, None if problem.has_operator else partial(_lengths, columns))
        if gram.cost <= budget * problem.pass_cost:
            # Only QR reaches between nearly parallel columns, but it also magnifies the slopes' rounding
            # there, which the shifted Cholesky factor of the following attempts clears up.
            solve = gram.factor(_terms, np.zeros(problem.n), by_qr=attempt % 4 == 1)
        else:
            solve = self._conjugate_gradients(np.flatnonzero(columns), present.slope_terms, budget)
        if solve is None or not np.isfinite(change := solve(present.slope)).all():
            return False
        problem.shards.reduce(_adjust, change, into=(), changes=True)
        return True

    def _conjugate_gradients(self, used: np.ndarray, sizes: np.ndarray, passes: int) -> Solver:
        from scipy.sparse.linalg import LinearOperator, cg

        problem, scales = self.problem, np.sqrt(self.state.units()[used] / sizes[used])

        def padded(values: np.ndarray) -> np.ndarray:
            return np.bincount(used, scales * values, problem.n)

        def product(values: np.ndarray) -> np.ndarray:
            problem.stop_point()
            (total,) = problem.shards.reduce(_gram_times, padded(values), into=[Sum(problem.n)])
            return scales * total[used]

        def solve(right: np.ndarray) -> np.ndarray:
            gram = LinearOperator((len(used), len(used)), product, dtype=np.float64)
            solution, _ = cg(gram, scales * right[used], rtol=_CG_TOLERANCE, maxiter=passes)
            return padded(solution)

        return solve


def _functions_lie_above(problem: Problem, state: Search, points: np.ndarray) -> bool:
    """Spot-check convexity, near and far: a wrong `jac` or a function that is not convex proves nothing."""
    if not problem.functions:
        return True
    x, directions = state.x, np.random.default_rng(0).standard_normal((len(_RAYS), problem.n))
    rays = (1 + np.abs(x).max()) * _RAYS[:, None] * directions
    probes = problem.clip(np.vstack((problem.x0, points[: 2 * len(rays)], x + rays, x - rays)))
    (dips,) = problem.shards.reduce(_dips_below, probes, into=[Max()])
    return dips <= 0


def _weighted_excesses(x: np.ndarray, part: Part) -> np.ndarray:
    return part.weights * part.excesses(x)


@np.errstate(all="ignore")
def _violations(part: Part, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray]:
    mine = rows[own_rows(part, rows)] - part.rows.start
    return (np.abs(part.excesses(x)[mine]) if len(mine) else np.empty(0),)


def _given_multipliers(rows: np.ndarray, y: np.ndarray, part: Part) -> np.ndarray:
    mine, spread = own_rows(part, rows), np.zeros(part.count)
    spread[rows[mine] - part.rows.start] = y[mine]
    return spread


@np.errstate(all="ignore")
def _propose(part: Part, multipliers: Multipliers, points: np.ndarray, optional: list[int]) -> tuple[bool]:
    """Set `part.cuts`. Return whether the part spoils the proof. Rows of the `optional` blocks may fail."""
    y = np.zeros(part.count) if part.block in optional else multipliers(part)
    units = np.sqrt(part.weights)
    if isinstance(part, MatrixPart):
        rows = np.flatnonzero(y)
        if len(rows) <= part.count * max(_MOST_COPIED, _ALWAYS_COPIED / max(1, len(part.stored.data))):
            sides = weighed_sides(y[rows], part.lower[rows], part.upper[rows])
            block = part.matrix.block[rows].astype(np.float64, copy=False)
            part.cuts = Cuts(Matrix(block), y[rows], sides, np.abs(sides), units[rows], rows)
            return (False,)
    if not isinstance(part, FunctionPart):
        sides, matrix = weighed_sides(y, part.lower, part.upper), part.derivative(points[0])
        part.cuts = Cuts(matrix, y, sides, np.abs(sides), units)
        return (isinstance(matrix, Operator) and bool(y.any()) and not matrix.is_exact(),)
    rows = np.flatnonzero((y > 0) & part.smooth.convex)
    blocks, offsets, sizes = [], [], []
    for point in points:
        t, g = part.derivative(point).block[rows], part.products(point)[rows]
        blocks.append(t)
        offsets.append(t @ point - g)
        sizes.append(abs(t) @ np.abs(point) + np.abs(g))
    stacked = sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)
    y, units = np.tile(y[rows] / len(points), len(points)), np.tile(units[rows], len(points))
    part.cuts = Cuts(Matrix(stacked), y, np.concatenate(offsets), np.concatenate(sizes), units, rows)
    return (not np.isfinite(part.cuts.side_sizes).all(),)


@np.errstate(all="ignore")
def _combine(part: Part) -> Combination:
    cuts, y = part.cuts, part.cuts.y
    slope, slope_terms = cuts.matrix.transposed(y), cuts.matrix.term_sizes(y)
    return Combination(slope, slope_terms, y @ cuts.sides, np.abs(y) @ cuts.side_sizes, (y != 0).sum())


def _lengths(columns: np.ndarray, part: Part) -> np.ndarray:
    return part.cuts.matrix.row_sums(0, columns.astype(np.float64))[part.cuts.y != 0]


def _terms(part: Part) -> Terms:
    return Terms.of(part.cuts.matrix, part.cuts.weights())


def _gram_times(part: Part, d: np.ndarray) -> tuple[np.ndarray]:
    return (part.cuts.matrix.transposed(part.cuts.weights() * part.cuts.matrix.times(d)),)


def _adjust(part: Part, change: np.ndarray) -> tuple[()]:
    cuts = part.cuts
    cuts.y = scaled(cuts.y, 1 - np.sign(cuts.y) * cuts.units * cuts.matrix.times(change))
    return ()


@np.errstate(all="ignore")
def _dips_below(part: Part, probes: np.ndarray) -> tuple[bool]:
    cuts = part.cuts
    if not isinstance(part, FunctionPart) or cuts.rows is None or not len(cuts.rows):
        return (False,)
    for probe in probes:
        try:
            g = np.tile(part.products(probe)[cuts.rows], len(cuts.y) // len(cuts.rows))
        except (ArithmeticError, ValueError):  # outside its domain, a convex function is infinite
            continue
        rounding = _FUNCTION_ROUNDING * (cuts.matrix.row_sums(1, np.abs(probe)) + cuts.side_sizes)
        if ((cuts.y > 0) & (g < cuts.matrix.times(probe) - cuts.sides - rounding)).any():
            return (True,)
    return (False,)


def _table(part: Part, points: int) -> tuple[np.ndarray]:
    """Each row's multiplier at each point."""
    table = np.zeros((part.count, points))
    if part.cuts.rows is None:
        table[:, 0] = part.cuts.y
    elif not isinstance(part, FunctionPart):
        table[part.cuts.rows, 0] = part.cuts.y
    else:
        table[part.cuts.rows] = part.cuts.y.reshape(points, -1).T
    return (table,)
