"""The evidence behind each verdict, judged on the caller's own rows: never on the widened ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from parsolve.barrier.functions import LinearCost
from parsolve.barrier.parts import LAST_DIGITS, ROUNDING
from parsolve.barrier.problem import Audit, Program
from parsolve.run import State, Status

_FAR = 1e4
"""How many times the size of x the optimum may lie away, for all that a residual above rounding tells."""
_MOST_ROUNDING = 1e4
"""The factor by which the rounding of the rows' terms may widen the tolerance of the gap."""
_NEARBY = 100
"""A cost that is this many times its change over a unit step is mostly an offset."""
_CURVED = 1e-3
"""The least pivot of a scaled Hessian's Cholesky factor that differences can be trusted for."""


class Judgement(NamedTuple):
    error: float
    """The largest of the relative violation, dual residual and gap."""
    settled: bool
    """Whether the point would pass even if the cost and the sides had no offsets."""
    fields: dict[str, Any]
    """Those of the result."""


@dataclass(kw_only=True)
class Candidate(State):
    """What the states of all methods share: the iterate, and the best evidence so far."""

    x: np.ndarray
    certificate: np.ndarray | None = None
    ray: np.ndarray | None = None
    """In the caller's unknowns. Once there is one, the cost is dropped and a feasible point is sought."""
    best: dict[str, Any] | None = None
    """The fields of the result, as `judge` gives them."""
    error: float = np.inf

    def consider(self, program: Program, x: np.ndarray, y: np.ndarray, tol: float) -> bool:
        """Judge x and its multipliers y, keep them if they are the best yet, and say if they are final."""
        error, settled, fields = judge(program, x, y, tol)
        final = error <= tol and settled
        if final or error < self.error:
            self.best, self.error = fields, error
        return final and self.accept(program, tol)

    def accept(self, program: Program, tol: float) -> bool:
        """End with the best point so far, if it passes."""
        if self.error <= tol:
            self.status, self.message = Status.CONVERGED, "The multipliers show that the point is optimal."
            if not program.linear:
                self.message += " That holds globally if all functions are convex."
        return self.error <= tol

    def stall(self, message: str) -> None:
        self.status, self.message = Status.STALLED, message

    def figures(self, program: Program, gap: float) -> dict[str, Any]:
        """What the callback gets. `gap` is the method's estimate."""
        if self.status and self.best:
            return {name: self.best[name] for name in ("x", "fun", "gap")}
        x = program.given_point(self.x)
        return {"x": x, "fun": (program.given or program).cost.value(x), "gap": float(gap)}


def cost_unit(fun: float, gradient: np.ndarray, hessian: np.ndarray | float, sizes: np.ndarray) -> float:
    """What a gap is compared with: the cost, or 1, or less if the cost varies by less than 1."""
    return max(abs(fun), min(1, _variation(gradient, hessian, sizes))) or 1.0


def _variation(gradient: np.ndarray, hessian: np.ndarray | float, sizes: np.ndarray) -> float:
    return float((np.abs(gradient) + np.dot(np.abs(hessian), sizes)) @ sizes)


def judge(program: Program, x: np.ndarray, y: np.ndarray, tol: float) -> Judgement:
    """How well the multipliers y show that x is optimal."""
    audit, cost, (lo, hi) = program.audit(x, y), program.cost, program.box
    fun, gradient, hessian, size = cost.value(x), cost.gradient(x), cost.hessian(x), program.sizes(x)
    reduced, unit = gradient + audit.force, cost_unit(fun, gradient, hessian, size)
    W = None if program.linear else hessian + program.curvature(x, y)
    steepest = np.abs(gradient * program.units).max() / program.units
    if W is not None and (
        W.any() or not isinstance(cost, LinearCost)
    ):  # the gradient may vanish at the optimum, but for rounding
        scale = np.maximum(steepest, unit / size.max()) + 1e-6 * np.abs(W) @ np.abs(x)
    elif gradient.any():
        # A column without a cost may have no terms but rounding errors.
        floor = 1e-4 * np.minimum(steepest, np.abs(gradient).max()) * (gradient == 0)
        scale = np.minimum(np.abs(gradient) + audit.terms + floor, steepest)
    else:
        scale = np.ones(len(x))
    # A reduced cost is either the multiplier of the bound that it faces, or part of the residual.
    relative, room = np.abs(reduced) / scale, np.where(reduced > 0, x - lo, hi - x)
    unexplained = (room == np.inf) | ((relative <= tol) & (room > size))
    terms = np.abs(gradient) + audit.terms
    noise = 10 * LAST_DIGITS * (terms + (steepest if W is None else 0))

    def gain(unexplained: np.ndarray) -> float:
        to_bounds = np.abs(reduced) @ np.where(unexplained, 0, room)
        return to_bounds + _residual_gain(reduced * unexplained, noise, size, W)

    # A small reduced cost may be stopped sooner by its bound, or by curvature.
    choices = unexplained, room == np.inf, unexplained | (relative <= tol)
    gains = [gain(choice) for choice in choices[: 2 if W is None else 3]]
    unexplained = choices[0 if gains[0] <= 0.1 * tol * unit else int(np.argmin(gains))]
    residual = relative[unexplained].max(initial=0.0)
    gap = audit.complementarity + audit.price * audit.distance + gain(unexplained)
    rounding = LAST_DIGITS * terms @ np.abs(x)
    violation, z = audit.relative_violation, np.where(unexplained, 0.0, -reduced)

    nearby = _NEARBY * _variation(gradient, hessian, program.units)
    settled = gap <= tol * (nearby or np.inf) + 10 * rounding and audit.distance <= _NEARBY * tol
    if (given := program.given) is not None:
        x, y, z, audit = _restated(program, given, x, y, z)
        fun, violation = given.cost.value(x), max(violation, audit.relative_violation)
        unit = max(unit, abs(fun))
        rounding = LAST_DIGITS * (np.abs(given.cost.gradient(x)) + audit.terms) @ np.abs(x)
        gap = max(gap, audit.complementarity + audit.price * audit.distance)
    gap += rounding / 4  # what rounding can hide
    # The allowance shrinks with tol, so that a tolerance below the rounding is never met.
    unit = max(unit, min(2e8 * rounding, _MOST_ROUNDING * unit))
    error = np.max([violation, residual, gap / unit])
    fields = {
        "x": x,
        "fun": fun,
        "gap": float(gap) if max(violation, residual) <= max(tol, ROUNDING) else np.inf,
        "max_violation": float(audit.violation),
        "dual_residual": float(residual),
        "multipliers": y,
        "bound_multipliers": z,
    }
    return Judgement(float(error) if np.isfinite(error + fun) else np.inf, bool(settled), fields)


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


def _restated(
    program: Program, given: Program, u: np.ndarray, y: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Audit]:
    """A point and its multipliers in the caller's program, and their audit there."""
    x, y, z = program.given_point(u), y[: given.m], program.given_bound_multipliers(y[given.m :], z)
    return x, y, z, given.audit(x, y)


def proves_infeasible(program: Program, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether Σ yᵢ·(rowᵢ − sideᵢ) is positive within the bounds. Curved rows count by tangents at x."""
    x = np.zeros_like(x) if program.flat else x
    audit = program.audit(x, y)
    moves = np.where(audit.force > 0, *program.box) - x
    endless = np.isinf(moves)
    moves[endless] = 0
    margin = audit.surplus + audit.force @ moves
    noise = np.abs(audit.force) <= ROUNDING * audit.terms
    if not program.flat:  # a gradient that vanishes at x has no terms to be compared with
        noise |= np.abs(audit.force) * (1 + np.abs(x).max()) <= ROUNDING * margin
    size = audit.weight + audit.complementarity + audit.terms @ np.abs(x)
    rounding = ROUNDING * size + 1e-10 * min(size, audit.price) + ROUNDING * audit.terms @ np.abs(moves)
    return bool(program.convex and noise[endless].all() and margin > rounding)


def find_ray(program: Program, guess: np.ndarray, least_fall: float = 1e-9) -> np.ndarray | None:
    """A direction near `guess` in which a linear program's cost falls and no row or bound is ever met."""
    units, (lo, hi) = program.units, program.box
    c, ray = program.cost.gradient(guess) * units, guess / units
    for _ in range(6):
        largest = np.abs(ray).max()
        ray[(np.abs(ray) <= 1e-12 * largest) | np.isfinite(np.where(ray > 0, hi, lo))] = 0
        if not c @ ray < -least_fall * (np.abs(c) @ np.abs(ray)):
            return None
        ray /= np.abs(ray).max()
        stopping, gram, push = program.obstacles(ray * units, 1e-9)
        if not stopping:
            return ray * units / np.abs(ray * units).max()
        used, gram, push = np.flatnonzero(ray), gram * units * units[:, None], push * units
        ray[used] -= la.pinvh(gram[np.ix_(used, used)], check_finite=False) @ push[used]
        if np.abs(ray).max() < 0.5:
            return None
    return None
