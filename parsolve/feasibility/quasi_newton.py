"""Limited-memory BFGS (Nocedal, 1980) on the proximity function, inside the box.

The pass of PPSA gives β, twice the proximity function, and v, its gradient. So an iteration costs one pass,
as a rule, and with an empty memory it is PPSA's. Unknowns that the gradient holds at a bound are left out.
"""

from collections.abc import Callable

import numpy as np

from parsolve.feasibility.problem import Problem
from parsolve.feasibility.stage import Stage
from parsolve.feasibility.state import QuasiNewtonMemory, Search
from parsolve.jit import kernel

_WINDOW = 25  # iterations between two judgements of the progress
_PLATEAU = 1e-3  # β fell by less than this in a window: it may be heading for a positive minimum
_FLAT = 1e-10  # and by less than this: it has arrived
_FEWEST_PAIRS, _MOST_PAIRS = 5, 20
_ENTRIES_PER_PAIR = (
    12  # for each unknown, so that the memory stays small beside the matrix, in bytes and work
)
_SMALL_MATRIX = 2_000_000  # entries; a smaller matrix gets the memory of one of this size
_RENEWAL = 0.01  # the fall of β after which the functions' frozen weights are out of date
_TRIALS, _TRIALS_WITHOUT_MEMORY = 8, 30
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
_ROUNDING = 1e-15  # a smaller share of β cannot be seen to fall
_SHORTEST, _LONGEST = 0.01, 0.5  # bounds on the factor by which a failed trial shortens the step


class QuasiNewton(Stage[QuasiNewtonMemory]):
    """`worth_leaving(iterations so far, iterations still needed)` says when a later stage is cheaper."""

    memory_type = QuasiNewtonMemory

    def __init__(
        self,
        problem: Problem,
        tol: float,
        relaxation: float,
        worth_leaving: Callable[[int, float], bool] | None,
    ) -> None:
        super().__init__(problem)
        self.tol, self.relaxation, self.worth_leaving = tol, relaxation, worth_leaving
        self.ones = np.ones(problem.n)

    def enter(self, state: Search) -> QuasiNewtonMemory:
        problem, x = self.problem, state.best_x
        problem.freeze_functions(state.metric, x)
        state.move(x, problem.proximity(x))
        pairs = max(problem.entries, _SMALL_MATRIX) // (_ENTRIES_PER_PAIR * problem.n)
        steps = np.zeros((2, np.clip(pairs, _FEWEST_PAIRS, _MOST_PAIRS), problem.n))
        return QuasiNewtonMemory(
            steps=steps, anchor=x, anchor_beta=state.at_x.beta, window_beta=state.at_x.beta
        )

    def restore(self, state: Search, memory: QuasiNewtonMemory) -> None:
        self.problem.freeze_functions(state.metric, memory.anchor)

    def step(self, state: Search, memory: QuasiNewtonMemory) -> bool:
        if self.problem.functions and state.at_x.beta < _RENEWAL * memory.anchor_beta:
            # The functions' weights are frozen, so that there is one function to minimize. Renew them.
            memory.anchor, memory.kept, memory.window_beta = state.x, 0, np.inf
            self.restore(state, memory)
            state.move(state.x, self.problem.proximity(state.x))
            memory.anchor_beta = state.at_x.beta
        moved = self._search(state, memory)
        if not moved and memory.kept:
            memory.kept = 0
            moved = self._search(state, memory)
        if not moved:
            state.proof_due = True
            return False
        return (state.steps + 1) % _WINDOW != 0 or self._is_promising(state, memory)

    def _search(self, state: Search, memory: QuasiNewtonMemory) -> bool:
        """Backtrack along the projected path until β falls."""
        problem, x, here, (lo, hi) = self.problem, state.x, state.at_x, self.problem.box
        metric = self.ones if state.metric is None else state.metric
        if problem.bounded:
            metric = metric * np.where(here.v > 0, x > lo, x < hi)
        direction, overshoot = _direction(
            here.v, metric, memory.steps, memory.kept, self.relaxation * here.beta
        )
        length = 1.0
        for _ in range(_TRIALS if memory.kept else _TRIALS_WITHOUT_MEMORY):
            trial = problem.clip(x - length * direction)
            step = np.subtract(trial, x)
            slope = here.v @ step
            if not np.isfinite(slope) or not step.any():
                return False
            if slope >= 0:  # the box bent the step uphill
                length /= 4
                continue
            there = problem.proximity(trial)
            if there.beta < here.beta + 2 * _SUFFICIENT * slope or there.worst <= self.tol:
                _remember(step, there.v - here.v, overshoot, memory.steps, memory.kept)
                memory.kept += 1
                state.move(trial, there)
                return True
            if -slope < _ROUNDING * here.beta:
                return False
            length *= np.clip(-slope / (there.beta - here.beta - 2 * slope), _SHORTEST, _LONGEST)
        return False

    def _is_promising(self, state: Search, memory: QuasiNewtonMemory) -> bool:
        here, steps = state.at_x, state.steps + 1
        rate, memory.window_beta = np.log(memory.window_beta / here.beta), here.beta
        needed = 2 * _WINDOW * np.log(here.worst / self.tol) / rate
        if self.worth_leaving and self.worth_leaving(steps, needed):
            return False
        if rate < _FLAT or (rate < _PLATEAU and steps >= memory.next_proof):
            memory.next_proof, state.proof_due = 2 * steps, True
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
