"""Limited-memory BFGS (Nocedal, 1980) on the proximity function, inside the box.

The pass of PPSA gives β, twice the proximity function, and v, its gradient. So an iteration costs one pass,
as a rule, and with an empty memory it is PPSA's. Unknowns that the gradient holds at a bound are left out.
"""

from collections.abc import Callable

import numpy as np

from parsolve.backends import Sum
from parsolve.feasibility import pairs
from parsolve.feasibility.parts import Box
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.stage import Stage
from parsolve.feasibility.state import QuasiNewtonMemory, Search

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
    spreads, vector_fields = True, ("steps", "anchor")

    def __init__(
        self,
        problem: Problem,
        tol: float,
        relaxation: float,
        worth_leaving: Callable[[int, float], bool] | None,
    ) -> None:
        super().__init__(problem)
        self.tol, self.relaxation, self.worth_leaving = tol, relaxation, worth_leaving

    def enter(self, state: Search) -> QuasiNewtonMemory:
        problem, x = self.problem, state.best_x
        problem.freeze_functions(state.metric, x)
        state.move(x, problem.proximity(x))
        count = max(problem.entries, _SMALL_MATRIX) // (_ENTRIES_PER_PAIR * problem.n)
        steps = np.zeros((2, np.clip(count, _FEWEST_PAIRS, _MOST_PAIRS), len(x)))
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
        problem, here, length = self.problem, state.at_x, 1.0
        direction, overshoot = self._direction(state, memory)
        for _ in range(_TRIALS if memory.kept else _TRIALS_WITHOUT_MEMORY):
            x, slope, distance, _ = problem.descend(state, state.x, length, direction)
            if not np.isfinite(slope) or not distance > 0:
                return False
            if slope >= 0:  # the box bent the step uphill
                length /= 4
                continue
            there = problem.proximity(x)
            if there.beta < here.beta + 2 * _SUFFICIENT * slope or there.worst <= self.tol:
                problem.space.combine(
                    pairs.remember, state.x, here.v, x, there.v, overshoot, memory.steps, memory.kept
                )
                memory.kept += 1
                state.move(x, there)
                return True
            if -slope < _ROUNDING * here.beta:
                return False
            length *= np.clip(-slope / (there.beta - here.beta - 2 * slope), _SHORTEST, _LONGEST)
        return False

    def _direction(self, state: Search, memory: QuasiNewtonMemory) -> tuple[np.ndarray, float]:
        """The inverse Hessian times v; and the share of the last step that went past the minimum along it."""
        combine, v, ring = self.problem.space.combine, state.at_x.v, memory.steps
        count, free, direction = min(memory.kept, ring.shape[1]), np.empty(len(v)), np.empty(len(v))
        slots = (memory.kept - 1 - np.arange(count)) % ring.shape[1]
        fields = Sum(count), Sum(count, count), Sum(count), Sum()
        sv, sy, yy, vv = combine(
            _free_products, state, self.problem.owned_box, free, ring, slots, into=fields
        )
        alphas, scale = pairs.first_loop(sv, sy, yy)
        scale = scale or float(np.divide(self.relaxation * state.at_x.beta, vv))
        (yq,) = combine(
            pairs.subtract_changes, v, free, ring, slots, alphas, scale, direction, into=[Sum(count)]
        )
        combine(pairs.add_steps, free, ring, slots, pairs.second_loop(alphas, yq, sy, yy), direction)
        return direction, min(max(alphas[0], 0.0), 1.0) if count else 0.0

    def _is_promising(self, state: Search, memory: QuasiNewtonMemory) -> bool:
        here, steps = state.at_x, state.steps + 1
        rate, memory.window_beta = np.log(memory.window_beta / here.beta), here.beta
        needed = 2 * _WINDOW * np.log(here.worst / self.tol) / rate
        if self.worth_leaving and self.worth_leaving(steps, needed):
            return False
        if rate < _FLAT or (rate < _PLATEAU and steps >= memory.next_proof):
            memory.next_proof, state.proof_due = 2 * steps, True
        return rate >= _FLAT


def _free_products(
    start: int,
    stop: int,
    state: Search,
    box: Box,
    free: np.ndarray,
    ring: np.ndarray,
    slots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    lo, hi = box
    pairs.free_metric(start, stop, state.x, state.at_x.v, state.kernel_metric, lo, hi, free)
    return pairs.products(start, stop, state.at_x.v, free, ring, slots)
