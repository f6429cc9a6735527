"""The linear program of a working set, solved by HiGHS. What it finds is a proposal, to be judged.

A simplex step costs HiGHS as much as a sweep over its rows, so it gets only a few even of the held ones.
Those that its vertex violates are added, and it goes on from its basis, until all held rows are met.

If the rows contradict each other, it gets the elastic program: minimize t ≥ 0, with every row widened by
t times its norm. The multipliers at that optimum are a Farkas certificate.
"""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from parsolve.barrier.parts import ROUNDING, row_norms
from parsolve.barrier.sides import blocking
from parsolve.data import Block, dense
from parsolve.linalg.small_lp import Algorithm, Outcome, SmallLP

WIDE = 200  # unknowns from which presolve and the interior method beat a cold start of the simplex method
_TOLERANCE = 1e-10  # the least that HiGHS takes
_INTERIOR_TOLERANCE = 1e-7  # the simplex method does the rest
_BATCH = 2  # rows for each unknown that are added at a time
_FREE_ROWS = 40  # besides; so few cost HiGHS less than one more call
_CROWDED = 4  # rows for each unknown from which slack ones are removed
_PRUNINGS = 50  # after so many, rows only come in, which rules out a cycle
_STEPS = 100  # simplex steps for each row and unknown, beyond which HiGHS is taken to cycle
_MAGNIFIED = 1e3, 1e6, 1e9  # sizes of the cost, tried in turn while HiGHS overlooks small reduced costs
_EXACT = ROUNDING / 2  # of a residual's terms; `parsolve verify` takes twice as much for rounding
_REFINEMENTS = 2  # each gains what the condition of the basis leaves of 16 digits
_NOISE = 1e-17  # of the largest scaled entry: what refining leaves of an entry that should be zero


class Program(NamedTuple):
    """Minimize c·x subject to lower ≤ A·x ≤ upper, within `box`. The unknowns have the sizes `units`."""

    c: np.ndarray
    A: Block
    lower: np.ndarray
    upper: np.ndarray
    box: np.ndarray
    units: np.ndarray


class Vertex(NamedTuple):
    outcome: Outcome
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    """The multipliers; or if infeasible, the certificate."""
    ray: np.ndarray | None = None
    rows: np.ndarray | None = None
    """The rows that HiGHS ended with, which are the best start for a program with more."""
    is_exact: bool = False
    """Whether the dual residual is known to be only rounding, in which parallel columns can hide nothing."""


def solve_program(lp: Program, leading: np.ndarray, should_stop: Callable[[], bool]) -> Vertex:
    """HiGHS begins with the rows `leading`."""
    try:
        found = _optimize(lp, leading, should_stop)
        if found.outcome in (Outcome.INFEASIBLE, Outcome.UNDECIDED) and len(lp.lower):
            return _least_violation(lp, leading if found.rows is None else found.rows, should_stop)
    except FloatingPointError:
        return Vertex(Outcome.UNDECIDED)
    return found


def next_start(lp: Program, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Those of the `rows` that lie nearest to x or beyond it, and the most violated of the others."""
    n, values = len(x), lp.A @ x
    distances = np.maximum(values - lp.upper, lp.lower - values) / row_norms(lp.A, lp.units)
    kept = rows if n >= WIDE else np.delete(rows, _slackest(-distances[rows], max(0, len(rows) - n)))
    distances[kept] = 0
    return np.append(kept, worst_rows(distances, _BATCH * n + _FREE_ROWS))


def _least_violation(lp: Program, leading: np.ndarray, should_stop: Callable[[], bool]) -> Vertex:
    (m, n), uppers, lowers = lp.A.shape, np.flatnonzero(lp.upper < np.inf), np.flatnonzero(lp.lower > -np.inf)
    rows, signs = np.append(uppers, lowers), np.repeat([1.0, -1.0], (len(uppers), len(lowers)))
    elastic = Program(
        c=np.append(np.zeros(n), 1),
        A=sp.hstack(
            (sp.csr_array(lp.A[rows]), (-signs * row_norms(lp.A, lp.units)[rows])[:, None]), format="csr"
        ),
        lower=np.where(signs < 0, lp.lower[rows], -np.inf),
        upper=np.where(signs > 0, lp.upper[rows], np.inf),
        box=np.column_stack((lp.box, (0, np.inf))),
        units=np.append(lp.units, 1),
    )
    found = _optimize(elastic, np.flatnonzero(np.isin(rows, leading)), should_stop)
    if found.x is None or found.y is None or not found.x[n] > 0:
        return Vertex(Outcome.STOPPED if found.outcome == Outcome.STOPPED else Outcome.UNDECIDED)
    return Vertex(Outcome.INFEASIBLE, found.x[:n], np.bincount(rows, found.y, m))


def _optimize(lp: Program, rows: np.ndarray, should_stop: Callable[[], bool]) -> Vertex:
    lo, hi = lp.box
    with SmallLP(lp.c, lo, hi, lp.units, should_stop) as highs:
        highs.add_rows(lp.A[rows], lp.lower[rows], lp.upper[rows])
        if len(lp.c) < WIDE:
            return _refined(lp, highs, _generate_rows(lp, highs, rows, "dual simplex"))
        first = highs.solve("interior", presolve=True, tolerance=_INTERIOR_TOLERANCE)
        if first.outcome in (Outcome.STOPPED, Outcome.INFEASIBLE):
            return Vertex(first.outcome, rows=rows)
        best = _refined(lp, highs, _generate_rows(lp, highs, rows, "dual simplex"))
        for largest in _MAGNIFIED:
            if best.outcome != Outcome.OPTIMAL or best.rows is None or best.is_exact:
                break
            highs.set_cost(lp.c, largest)
            found = _refined(lp, highs, _generate_rows(lp, highs, best.rows, "primal simplex"))
            if found.outcome not in (Outcome.OPTIMAL, Outcome.STOPPED):
                break
            best = found
        return best


def _generate_rows(lp: Program, highs: SmallLP, rows: np.ndarray, algorithm: Algorithm) -> Vertex:
    """`highs` has the `rows` so far, in that order. The `algorithm` is for its first solve."""
    (m, n), norms = lp.A.shape, row_norms(lp.A, lp.units)
    for solves in count(1):
        steps = _STEPS * (len(rows) + n)
        outcome, x, y, _ = highs.solve(algorithm, tolerance=_TOLERANCE, most_iterations=steps)
        if outcome == Outcome.UNBOUNDED and (ray := highs.descent_ray()) is not None:
            found, rates = Vertex(outcome, ray=ray, rows=rows), lp.A @ ray / np.abs(ray / lp.units).max()
            distances = np.abs(rates) * blocking(rates, lp.lower, lp.upper, 0.0) / norms
        elif outcome == Outcome.OPTIMAL and x is not None and y is not None:
            found = Vertex(
                outcome, np.clip(x, *lp.box), _on_finite_sides(lp, np.bincount(rows, y, m)), rows=rows
            )
            values = lp.A @ x
            distances = np.maximum(values - lp.upper, lp.lower - values) / norms
        else:
            return Vertex(Outcome.UNDECIDED if outcome == Outcome.UNBOUNDED else outcome, rows=rows)
        slacks, distances[rows] = -distances[rows], 0
        if not len(new := worst_rows(distances, _BATCH * n + _FREE_ROWS)):
            break
        if (
            y is not None
            and outcome == Outcome.OPTIMAL
            and len(rows) > _CROWDED * n + _FREE_ROWS
            and solves < _PRUNINGS
        ):
            highs.remove_rows(slack := _slackest(slacks * (y == 0), len(rows) - _BATCH * n))
            rows = np.delete(rows, slack)
        highs.add_rows(lp.A[new], lp.lower[new], lp.upper[new])
        rows, algorithm = np.append(rows, new), "dual simplex"
    return found


def _on_finite_sides(lp: Program, y: np.ndarray) -> np.ndarray:
    """y without the multipliers of the wrong sign that HiGHS's tolerance allows."""
    return np.where(np.isinf(np.where(y > 0, lp.upper, lp.lower)), 0.0, y)


def _slackest(slacks: np.ndarray, most: int) -> np.ndarray:
    chosen = np.argsort(-slacks, kind="stable")[:most]
    return chosen[slacks[chosen] > _TOLERANCE]


def worst_rows(distances: np.ndarray, most: int) -> np.ndarray:
    """The `most` violated rows. Those that are worse than both neighbours come first, as in a Remez step."""
    broken = np.flatnonzero(distances > _TOLERANCE)
    if len(broken) <= most:
        return broken
    around = np.maximum(distances[broken - 1], distances[(broken + 1) % len(distances)])
    return broken[np.lexsort((-distances[broken], distances[broken] < around))[:most]]


def _refined(lp: Program, highs: SmallLP, found: Vertex) -> Vertex:
    """The vertex of the basis that `highs` has, and its multipliers, to the last digits.

    This is iterative refinement, with residuals in extended precision where the machine has it.
    """
    if found.x is None or found.y is None or found.rows is None or (basis := highs.basis()) is None:
        return found
    tight, basic = found.rows[basis.rows], basis.unknowns
    A, units = lp.A[tight], lp.units[basic]
    sizes = row_norms(A, lp.units)
    if (solve := _factored(A[:, basic] * units / sizes[:, None])) is None:
        return found
    values, lower, upper = A @ found.x, lp.lower[tight], lp.upper[tight]
    sides = np.where(upper - values < values - lower, upper, lower)
    sides = np.where(np.isfinite(sides), sides, values)
    A, x, y = (array.astype(np.longdouble) for array in (A, found.x, found.y[tight]))
    for _ in range(_REFINEMENTS):
        x[basic] += units * solve(((sides - A @ x) / sizes).astype(np.float64), False)
        y -= solve(((lp.c + y @ A)[basic] * units).astype(np.float64), True) / sizes
    y[np.abs(y * sizes) <= _NOISE * np.abs(y * sizes).max(initial=0)] = 0
    x, y = np.clip(x.astype(np.float64), *lp.box), np.bincount(tight, y.astype(np.float64), len(found.y))
    y = _on_finite_sides(lp, y)
    return found._replace(x=x, y=y, is_exact=_is_exact(lp, x, y))


def _factored(B: Block) -> Callable[[np.ndarray, bool], np.ndarray] | None:
    """A function that solves with B, or if its second argument says so, with Bᵀ. None if B is singular."""
    if not B.shape[0]:
        return lambda right, transposed: right
    if B.shape[0] < WIDE:
        LU, pivots, is_singular = lapack.dgetrf(dense(B))
        return (
            None if is_singular else lambda right, transposed: lapack.dgetrs(LU, pivots, right, transposed)[0]
        )
    from scipy.sparse.linalg import splu

    try:
        factors = splu(sp.csc_array(B))
    except RuntimeError:
        return None
    return lambda right, transposed: factors.solve(right, "T" if transposed else "N")


def _is_exact(lp: Program, x: np.ndarray, y: np.ndarray) -> bool:
    A, y = lp.A[y != 0], y[y != 0]
    reduced, terms = lp.c + y @ A, np.abs(lp.c) + np.abs(y) @ abs(A)
    return bool(((np.abs(reduced) <= _EXACT * terms) | (x == np.where(reduced > 0, *lp.box))).all())
