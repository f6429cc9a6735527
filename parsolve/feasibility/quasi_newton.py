"""Limited-memory BFGS (Nocedal, 1980) on the proximity function, inside the box.

The pass of PPSA gives β, twice the proximity function, and v, its gradient. So an iteration costs one pass,
as a rule, and with an empty memory it is PPSA's. Unknowns that the gradient holds at a bound are left out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parsolve.feasibility.problem import System
from parsolve.feasibility.state import Search, Stage
from parsolve.jit import kernel

_WINDOW = 25  # iterations between two judgements of the progress
_PLATEAU = 1e-3  # β fell by less than this in a window: it may be heading for a positive minimum
_FLAT = 1e-10


class QuasiNewton(Stage):
    """`worth_leaving(iterations so far, iterations still needed)` says when a later stage is cheaper."""

    def __init__(
        self,
        system: System,
        tol: float,
        relaxation: float,
        worth_leaving: Callable[[int, float], bool] | None,
    ) -> None:
        super().__init__(system)
        self.tol, self.relaxation, self.worth_leaving = tol, relaxation, worth_leaving
        # The memory stays small beside the matrix, in bytes and in work.
        self.memory = int(np.clip(max(system.entries, 2_000_000) // (12 * system.n), 5, 20))
        self.ones = np.ones(system.n)

    def enter(self, state: Search) -> bool:
        steps = np.zeros((2, self.memory, self.system.n))
        state.work |= {"anchor": state.best_x, "steps": steps, "kept": 0, "next_proof": 0}
        super().enter(state)
        state.work |= {"anchor_beta": state.at_x.beta, "window_beta": state.at_x.beta}
        return True

    def restore(self, state: Search) -> None:
        self.system.freeze_functions(state.metric, state.work["anchor"])

    def step(self, state: Search) -> bool:
        work = state.work
        if self.system.functions and state.at_x.beta < 0.01 * work["anchor_beta"]:
            # The functions' weights are frozen, so that there is one function to minimize. Renew them.
            work |= {"anchor": state.x, "kept": 0, "window_beta": np.inf}
            self.restore(state)
            state.move(state.x, self.system.pull(state.x))
            work["anchor_beta"] = state.at_x.beta
        moved = self._search(state)
        if not moved and work["kept"]:
            work["kept"] = 0
            moved = self._search(state)
        if not moved:
            state.proof_due = True
            return False
        return (state.steps + 1) % _WINDOW != 0 or self._is_promising(state)

    def _search(self, state: Search) -> bool:
        """Backtrack along the projected path until β falls."""
        system, work, x, here = self.system, state.work, state.x, state.at_x
        metric = self.ones if state.metric is None else state.metric
        if system.bounded:
            metric = metric * np.where(here.v > 0, x > system.box[0], x < system.box[1])
        first_length = self.relaxation * here.beta
        direction, overshoot = _direction(here.v, metric, work["steps"], work["kept"], first_length)
        length = 1.0
        for _ in range(8 if work["kept"] else 30):
            trial = system.clip(x - length * direction)
            step = np.subtract(trial, x)
            slope = here.v @ step
            if not np.isfinite(slope) or not step.any():
                return False
            if slope >= 0:  # the box bent the step uphill
                length /= 4
                continue
            there = system.pull(trial)
            if there.beta < here.beta + 2e-4 * slope or there.worst <= self.tol:
                _remember(step, there.v - here.v, overshoot, work["steps"], work["kept"])
                work["kept"] += 1
                state.move(trial, there)
                return True
            if -slope < 1e-15 * here.beta:
                return False
            length *= np.clip(-slope / (there.beta - here.beta - 2 * slope), 0.01, 0.5)
        return False

    def _is_promising(self, state: Search) -> bool:
        work, here, steps = state.work, state.at_x, state.steps + 1
        rate, work["window_beta"] = np.log(work["window_beta"] / here.beta), here.beta
        needed = 2 * _WINDOW * np.log(here.worst / self.tol) / rate
        if self.worth_leaving and self.worth_leaving(steps, needed):
            return False
        if rate < _FLAT or (rate < _PLATEAU and steps >= work["next_proof"]):
            work["next_proof"], state.proof_due = 2 * steps, True
        return rate >= _FLAT


@kernel
def _direction(
    v: np.ndarray, metric: np.ndarray, pairs: np.ndarray, kept: int, beta: float
) -> tuple[np.ndarray, float]:
    """The two-loop recursion on the unknowns whose `metric` is not zero. The pairs lie in a ring.

    Also returns the fraction of the last step that went past the minimum along it.
    """
    steps, changes = pairs[0], pairs[1]
    n, memory = len(v), len(steps)
    free = (metric > 0).astype(np.float64)
    q = v * free
    count = min(kept, memory)
    alphas, curvatures, scale = np.zeros(count), np.zeros(count), 0.0
    for age in range(count):
        s, y = steps[(kept - 1 - age) % memory], changes[(kept - 1 - age) % memory]
        sq, sy, yy = 0.0, 0.0, 0.0
        for j in range(n):
            sq += s[j] * q[j]
            sy += s[j] * y[j] * free[j]
            yy += y[j] * y[j] * metric[j]
        if sy > 0 and yy > 0:
            # The usual scale is the last pair's. The largest takes a sixth fewer passes in tomography.
            alpha, curvatures[age], scale = sq / sy, sy, max(scale, sy / yy)
            alphas[age] = alpha
            for j in range(n):
                q[j] -= alpha * y[j] * free[j]
    if scale == 0:
        scale = beta / np.sum(v * v * metric)
    for j in range(n):
        q[j] *= scale * metric[j]
    for age in range(count - 1, -1, -1):
        if curvatures[age] > 0:
            s, y = steps[(kept - 1 - age) % memory], changes[(kept - 1 - age) % memory]
            yq = 0.0
            for j in range(n):
                yq += y[j] * q[j]
            factor = alphas[age] - yq / curvatures[age]
            for j in range(n):
                q[j] += factor * s[j] * free[j]
    return q, min(max(alphas[0], 0.0), 1.0) if count else 0.0


@kernel
def _remember(step: np.ndarray, change: np.ndarray, overshoot: float, pairs: np.ndarray, kept: int) -> None:
    """Keep a pair, measured from where the last step should have ended.

    That makes the steps nearly conjugate, as exact line searches would, without their passes.
    """
    steps, changes = pairs[0], pairs[1]
    slot, last = kept % len(steps), (kept - 1) % len(steps)
    for j in range(len(step)):
        steps[slot, j] = step[j] + overshoot * steps[last, j]
        changes[slot, j] = change[j] + overshoot * changes[last, j]
