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


def judge(program: Program, x: np.ndarray, y: np.ndarray, tol: float) -> tuple[float, dict[str, Any]]:
    """The largest of the relative violation, dual residual and gap; and the result's fields."""
    audit, cost, (lo, hi) = program.audit(x, y), program.cost, program.box
    fun, gradient = cost.value(x), cost.gradient(x)
    reduced, steepest, size = gradient + audit.force, np.abs(gradient).max(), np.maximum(1, np.abs(x))
    if isinstance(cost, LinearCost):
        scale = np.clip(np.abs(gradient) + audit.terms, 1e-4 * steepest, steepest) if steepest else 1.0
    else:  # the gradient may vanish at the optimum, but for rounding
        scale = max(steepest, max(1, abs(fun)) / size.max()) + 1e-6 * np.abs(cost.hessian(x)) @ np.abs(x)
    # A reduced cost is either the multiplier of the bound that it faces, or part of the residual.
    relative, room = np.abs(reduced) / scale, np.where(reduced > 0, x - lo, hi - x)
    unexplained = (room == np.inf) | ((relative <= tol) & (room > size))
    gap = audit.complementarity + np.abs(reduced) @ np.where(unexplained, size, room)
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
    error = np.max([audit.relative_violation, residual, gap / max(1, abs(fun))])
    return float(error) if np.isfinite(error + fun) else np.inf, fields


def proves_infeasible(program: Program, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether Σ yᵢ·(rowᵢ − sideᵢ) is positive all over the bounds. Curved rows count by their tangents at x."""
    x = np.zeros_like(x) if program.flat else x
    audit = program.audit(x, y)
    moves = np.where(audit.force > 0, *program.box) - x
    endless = np.isinf(moves)
    moves[endless] = 0
    margin = audit.surplus + audit.force @ moves
    noise = np.abs(audit.force) <= ROUNDING * audit.terms
    if not program.flat:  # a gradient that vanishes at x has no terms to be compared with
        noise |= np.abs(audit.force) * (1 + np.abs(x).max()) <= ROUNDING * margin
    size = audit.weight + audit.complementarity + audit.terms @ (np.abs(moves) + np.abs(x))
    return bool(program.convex and noise[endless].all() and margin > 1e-10 * size)


def find_ray(program: Program, guess: np.ndarray) -> np.ndarray | None:
    """A direction near `guess` in which a linear program's cost falls and no row or bound is ever met."""
    c, (lo, hi), ray = program.cost.gradient(guess), program.box, guess.copy()
    for _ in range(6):
        largest = np.abs(ray).max()
        ray[(np.abs(ray) <= 1e-12 * largest) | np.isfinite(np.where(ray > 0, hi, lo))] = 0
        if not c @ ray < -1e-9 * (np.abs(c) @ np.abs(ray)):
            return None
        ray /= np.abs(ray).max()
        stopping, gram, push = program.obstacles(ray, 1e-9)
        if not stopping:
            return ray
        used = np.flatnonzero(ray)
        ray[used] -= la.pinvh(gram[np.ix_(used, used)], check_finite=False) @ push[used]
        if np.abs(ray).max() < 0.5:
            return None
    return None
