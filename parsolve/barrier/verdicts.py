"""The evidence behind each verdict, judged on the caller's own rows: never on the widened ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from parsolve.barrier.functions import LinearCost
from parsolve.barrier.parts import ROUNDING
from parsolve.barrier.program import Program
from parsolve.run import State, Status


@dataclass(kw_only=True)
class Candidate(State):
    """What the states of all methods share: the iterate, and the best evidence so far."""

    x: np.ndarray
    certificate: np.ndarray | None = None
    ray: np.ndarray | None = None
    """Once there is a ray the cost is dropped, and only a feasible point is sought."""
    best: dict[str, Any] | None = None
    """The fields of the result, as `judge` gives them."""
    error: float = np.inf

    def consider(self, program: Program, x: np.ndarray, y: np.ndarray, tol: float) -> bool:
        """Judge x and its multipliers y, keep them if they are the best yet, and say whether they pass."""
        error, fields = judge(program, x, y, tol)
        if error < self.error:
            self.best, self.error = fields, error
        if error <= tol:
            self.status, self.message = Status.CONVERGED, "The multipliers show that the point is optimal."
            if not program.linear:
                self.message += " That holds globally if all functions are convex."
        return error <= tol

    def stall(self, message: str) -> None:
        self.status, self.message = Status.STALLED, message

    def figures(self, program: Program, gap: float) -> dict[str, Any]:
        """What the callback gets. `gap` is the method's estimate."""
        if self.status and self.best:
            return {name: self.best[name] for name in ("x", "fun", "gap")}
        return {"x": self.x, "fun": program.cost.value(self.x), "gap": float(gap)}


def cost_unit(fun: float, gradient: np.ndarray, hessian: np.ndarray | float, sizes: np.ndarray) -> float:
    """What a gap is compared with: the cost, or 1, or less if the cost varies by less than 1."""
    variation = (np.abs(gradient) + np.dot(np.abs(hessian), sizes)) @ sizes
    return max(abs(fun), min(1, variation)) or 1.0


def judge(program: Program, x: np.ndarray, y: np.ndarray, tol: float) -> tuple[float, dict[str, Any]]:
    """The largest of the relative violation, dual residual and gap; and the result's fields."""
    audit, cost, (lo, hi) = program.audit(x, y), program.cost, program.box
    fun, gradient, hessian, size = cost.value(x), cost.gradient(x), cost.hessian(x), program.sizes(x)
    reduced, unit = gradient + audit.force, cost_unit(fun, gradient, hessian, size)
    steepest = np.abs(gradient * program.units).max() / program.units
    if not isinstance(cost, LinearCost):  # the gradient may vanish at the optimum, but for rounding
        scale = np.maximum(steepest, unit / size.max()) + 1e-6 * np.abs(hessian) @ np.abs(x)
    elif gradient.any():
        # A column without a cost may have no terms but rounding errors.
        floor = 1e-4 * np.minimum(steepest, np.abs(gradient).max()) * (gradient == 0)
        scale = np.minimum(np.abs(gradient) + audit.terms + floor, steepest)
    else:
        scale = np.ones(len(x))
    # A reduced cost is either the multiplier of the bound that it faces, or part of the residual.
    relative, room = np.abs(reduced) / scale, np.where(reduced > 0, x - lo, hi - x)
    unexplained = (room == np.inf) | ((relative <= tol) & (room > size))
    gap = audit.complementarity + np.abs(reduced) @ np.where(unexplained, size, room)
    gap += 1e-16 * audit.terms @ np.abs(x)  # what rounding can hide
    residual = relative[unexplained].max(initial=0.0)
    fields = {
        "x": x,
        "fun": fun,
        "gap": float(gap),
        "max_violation": float(audit.violation),
        "dual_residual": float(residual),
        "multipliers": y,
        "bound_multipliers": np.where(unexplained, 0.0, -reduced),
    }
    error = np.max([audit.relative_violation, residual, gap / unit])
    return float(error) if np.isfinite(error + fun) else np.inf, fields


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
    rounding = 1e-10 * size + ROUNDING * audit.terms @ np.abs(moves)
    return bool(program.convex and noise[endless].all() and margin > rounding)


def find_ray(program: Program, guess: np.ndarray) -> np.ndarray | None:
    """A direction near `guess` in which a linear program's cost falls and no row or bound is ever met."""
    units, (lo, hi) = program.units, program.box
    c, ray = program.cost.gradient(guess) * units, guess / units
    for _ in range(6):
        largest = np.abs(ray).max()
        ray[(np.abs(ray) <= 1e-12 * largest) | np.isfinite(np.where(ray > 0, hi, lo))] = 0
        if not c @ ray < -1e-9 * (np.abs(c) @ np.abs(ray)):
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
