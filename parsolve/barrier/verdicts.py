"""The evidence behind each verdict, judged on the caller's own rows: never on the widened ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parsolve.barrier.functions import LinearCost
from parsolve.barrier.held import Held
from parsolve.barrier.parts import LAST_DIGITS, ROUNDING, Breach
from parsolve.barrier.problem import MOST_ENTRIES, MOST_UNKNOWNS, Problem
from parsolve.barrier.rebased import Rebased
from parsolve.barrier.results import Solution
from parsolve.linalg.farkas import Combination, HeldRows, clean_up

_FAR = 1e4  # how many times the size of x the optimum may lie away, for all that a residual can tell
_ROUNDING_UNITS = 2e8  # times its rounding is what a gap may be compared with, so a tiny tol is never met
_MOST_ROUNDING = 1e4  # the factor by which that may widen the tolerance of the gap
_SAFETY = 10  # between an estimate of an error and what is allowed for it
_NEARBY = 100  # a cost that is this many times its change over a unit step is mostly an offset
_CURVED = 1e-3  # the least pivot of a scaled Hessian's Cholesky factor that differences can be trusted for
_CURVATURE_SHARE = 1e-6  # of |W|·|x|, the least size of a gradient that vanishes at the optimum
_COSTLESS = 1e-4  # of the largest cost, the least size of a column that has none and only rounding for terms
_RAY_ROUNDS = 6  # projections of a ray onto the rows that stop it
_RAY_NOISE = 1e-12  # of a ray's largest entry; smaller ones are zero
_PARALLEL = 1e-9  # the cosine up to which a ray runs along a row, or along a level of the cost
_PARALLEL_AS_GIVEN = 1e-11  # the same for the cost, if another basis has shown the fall already


class Judgement(NamedTuple):
    solution: Solution
    error: float  # the largest of the relative violation, dual residual and gap
    is_final: bool  # whether the point passes, and would even if the cost and the sides had no offsets


def cost_unit(fun: float, gradient: np.ndarray, hessian: np.ndarray | float, sizes: np.ndarray) -> float:
    """What a gap is compared with: the cost, or 1, or less if the cost varies by less than 1."""
    return max(abs(fun), min(1, _variation(gradient, hessian, sizes))) or 1.0


def _variation(gradient: np.ndarray, hessian: np.ndarray | float, sizes: np.ndarray) -> float:
    return float((np.abs(gradient) + np.dot(np.abs(hessian), sizes)) @ sizes)


def judge(problem: Problem, x: np.ndarray, y: np.ndarray, tol: float) -> Judgement:
    """How well the multipliers y show that x is optimal."""
    audit, cost, (lo, hi) = problem.audit(x, y), problem.cost, problem.box
    fun, gradient, hessian, size = cost.value(x), cost.gradient(x), cost.hessian(x), problem.sizes(x)
    reduced, unit = gradient + audit.slope, cost_unit(fun, gradient, hessian, size)
    W = None if problem.linear else hessian + problem.curvature(x, y)
    steepest = np.abs(gradient * problem.units).max() / problem.units
    if W is not None and (W.any() or not isinstance(cost, LinearCost)):
        scale = np.maximum(steepest, unit / size.max()) + _CURVATURE_SHARE * np.abs(W) @ np.abs(x)
    elif gradient.any():
        floor = _COSTLESS * np.minimum(steepest, np.abs(gradient).max()) * (gradient == 0)
        scale = np.minimum(np.abs(gradient) + audit.slope_terms + floor, steepest)
    else:
        scale = np.ones(len(x))
    # A reduced cost is either the multiplier of the bound that it faces, or part of the residual.
    relative, room = np.abs(reduced) / scale, np.where(reduced > 0, x - lo, hi - x)
    unexplained = (room == np.inf) | ((relative <= tol) & (room > size))
    terms = np.abs(gradient) + audit.slope_terms
    noise = _SAFETY * LAST_DIGITS * (terms + (steepest if W is None else 0))

    def gain(unexplained: np.ndarray) -> float:
        to_bounds = np.abs(reduced) @ np.where(unexplained, 0, room)
        return to_bounds + _residual_gain(reduced * unexplained, noise, size, W)

    # A small reduced cost may be stopped sooner by its bound, or by curvature.
    choices = unexplained, room == np.inf, unexplained | (relative <= tol)
    gains = [gain(choice) for choice in choices[: 2 if W is None else 3]]
    unexplained = choices[0 if gains[0] <= tol * unit / _SAFETY else int(np.argmin(gains))]
    residual = relative[unexplained].max(initial=0.0)
    gap = audit.complementarity + audit.price * audit.distance + gain(unexplained)
    rounding = LAST_DIGITS * terms @ np.abs(x)
    violation, z = audit.relative_violation, np.where(unexplained, 0.0, -reduced)

    nearby = _NEARBY * _variation(gradient, hessian, problem.units)
    settled = gap <= tol * (nearby or np.inf) + _SAFETY * rounding and audit.distance <= _NEARBY * tol
    if isinstance(problem, Rebased):
        given = problem.given
        x, y, z = problem.given_point(x), y[: given.m], problem.given_bound_multipliers(y[given.m :], z)
        audit = given.audit(x, y)
        fun, violation = given.cost.value(x), max(violation, audit.relative_violation)
        unit = max(unit, abs(fun))
        rounding = LAST_DIGITS * (np.abs(given.cost.gradient(x)) + audit.slope_terms) @ np.abs(x)
        gap = max(gap, audit.complementarity + audit.price * audit.distance)
    gap += rounding / 4  # what rounding can hide
    unit = max(unit, min(_ROUNDING_UNITS * rounding, _MOST_ROUNDING * unit))
    error = np.max([violation, residual, gap / unit])
    solution = Solution(
        x=x,
        fun=fun,
        gap=float(gap) if max(violation, residual) <= max(tol, ROUNDING) else np.inf,
        max_violation=float(audit.violation),
        dual_residual=float(residual),
        multipliers=y,
        bound_multipliers=z,
    )
    error = float(error) if np.isfinite(error + fun) else np.inf
    return Judgement(solution, error, bool(error <= tol and settled))


def on_all_rows(held: Held, found: Judgement, others: Breach, tol: float) -> Judgement:
    """What was `found` on the `held` rows, for the whole problem, whose rows have the breach `others`."""
    cost, x, y = held.cost, found.solution.x, found.solution.multipliers
    assert y is not None
    solution = found.solution
    hidden = others.distance and others.distance * held.audit(x, y).price
    gradient, hessian = cost.gradient(x), cost.hessian(x)
    unit = cost_unit(solution.fun, gradient, hessian, held.sizes(x))
    error = max(others.relative_violation, found.error + hidden / unit)
    nearby = _NEARBY * _variation(gradient, hessian, held.units)
    settled = hidden <= tol * (nearby or np.inf) and others.distance <= _NEARBY * tol
    solution = replace(
        solution,
        multipliers=held.padded(y),
        gap=float(solution.gap + hidden) if others.relative_violation <= max(tol, ROUNDING) else np.inf,
        max_violation=float(max(solution.max_violation, others.violation)),
    )
    return Judgement(solution, float(error), bool(found.is_final and error <= tol and settled))


def _residual_gain(e: np.ndarray, noise: np.ndarray, size: np.ndarray, W: np.ndarray | None) -> float:
    """How far the Lagrangian, with the gradient e and the Hessian W, can fall below its value at x."""
    gain = float((np.abs(e) + _FAR * np.maximum(np.abs(e) - noise, 0)) @ size)
    if W is None or not (bends := np.diag(W) > 0).any() or not np.isfinite(W).all():
        return gain
    roots = np.sqrt(np.diag(W)[bends])
    R, order, rank, _ = la.lapack.dpstrf(W[np.ix_(bends, bends)] / roots / roots[:, None], tol=_CURVED**2)
    # Curvature stops the fall in the first `rank` unknowns. What is left of e acts along flat directions.
    curved, flat = np.split(np.flatnonzero(bends)[order - 1], [rank])
    w = la.solve_triangular(
        R[:rank, :rank], e[curved] / roots[order[:rank] - 1], trans="T", check_finite=False
    )
    left = e.copy()
    left[curved] = 0
    left[flat] -= w @ R[:rank, rank:] * roots[order[rank:] - 1]
    noise = noise + LAST_DIGITS * np.abs(W) @ size
    return min(gain, 2 * float(w @ w) + _residual_gain(left, noise, size, None))


def is_feasible(problem: Problem, x: np.ndarray, tol: float) -> bool:
    if problem.audit(x).relative_violation > tol:
        return False
    return not isinstance(problem, Rebased) or is_feasible(problem.given, problem.given_point(x), tol)


def certificate_near(problem: Problem, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Multipliers near y that refute the caller's rows, if there are any. x violates them least."""
    count = min(int(np.count_nonzero(y)), problem.most_held)
    if problem.polyhedral and count * problem.n <= MOST_ENTRIES:
        rows = np.sort(np.argsort(-np.abs(y), kind="stable")[:count])
        values, J, lower, upper, _ = problem.linearize(x, rows)
        held = HeldRows(J, y[rows], lower - values, upper - values)
        clean_up(held, problem.lo - x, problem.hi - x, np.zeros_like(x))
        y = np.bincount(rows, held.y, problem.m)
    y = y / (np.abs(y).max() or 1)
    if not (problem.convex and _refutes(problem, x, y)):
        return None
    if isinstance(problem, Rebased):
        return certificate_near(problem.given, problem.given_point(x), y[: problem.given.m])
    return y


def _refutes(problem: Problem, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether Σ yᵢ·(rowᵢ − sideᵢ) is positive within the bounds. Curved rows count by tangents at x.

    The unknowns are measured from x, so that the margin does not grow with an offset of theirs.
    """
    audit, (lo, hi) = problem.audit(x, y), problem.box - x
    slope, terms = audit.slope, audit.slope_terms
    if not problem.polyhedral:  # a gradient that vanishes at x has no terms to be compared with
        noise = ROUNDING * np.maximum(terms, audit.surplus / (1 + np.abs(x).max()))
        slope = np.where(np.isinf(np.where(slope > 0, lo, hi)) & (np.abs(slope) <= noise), 0, slope)
    limit_terms = audit.complementarity + min(audit.weight + terms @ np.abs(x), audit.price)
    return Combination(slope, terms, -audit.surplus, limit_terms, (y != 0).sum()).refutes(lo, hi, x)


def ray_near(problem: Problem, guess: np.ndarray, least_fall: float = _PARALLEL) -> np.ndarray | None:
    """A direction of the caller's unknowns in which a linear cost falls and no row or bound is ever met."""
    units, (lo, hi) = problem.units, problem.box
    c, ray = problem.cost.gradient(guess) * units, guess / units
    for _ in range(_RAY_ROUNDS):
        largest = np.abs(ray).max()
        ray[(np.abs(ray) <= _RAY_NOISE * largest) | np.isfinite(np.where(ray > 0, hi, lo))] = 0
        if not c @ ray < -least_fall * (np.abs(c) @ np.abs(ray)):
            return None
        ray /= np.abs(ray).max()
        if not problem.stops(ray * units):
            ray = ray * units / np.abs(ray * units).max()
            if isinstance(problem, Rebased):
                return ray_near(problem.given, problem.basis.T @ ray, _PARALLEL_AS_GIVEN)
            return ray
        if problem.n > MOST_UNKNOWNS:
            return None
        gram, push = problem.blocking_rows(ray * units, _PARALLEL)
        used, gram, push = np.flatnonzero(ray), gram * units * units[:, None], push * units
        ray[used] -= la.pinvh(gram[np.ix_(used, used)], check_finite=False) @ push[used]
        if np.abs(ray).max() < 1 / 2:  # most of the guess is gone
            return None
    return None
