"""Hall's (1992) parameterized barrier algorithm, versions 1a, 1b, 2a and 2b.

With slacks s = −g(x) > 0 and b = Σ ∇gᵢ/sᵢ, the barrier function is F_r = f/r − Σ ln sᵢ, and λ is its Newton
decrement. A displaced SQP step aims to multiply every slack by α. The problem is held whole.

Phase 1 reaches the central path. Phase 2 follows it by displaced SQP steps, stretched as far as λ allows;
the b versions solve for the stretched step again. The 2 versions end with a phase 3 of fixed steps. Every
step takes all constraints to be active.

Three rules differ from the printed text. A step that leaves the path is taken and followed by recentring,
and the b versions take their second α from the ratio of ideal r's: Hall's (1992) tables do both. Phase 3
begins when the gap is small and the multipliers are positive, as the printed test holds all along the path.
"""

from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from parsolve.barrier.basis import lengths
from parsolve.barrier.newton import QUADRATIC
from parsolve.barrier.polish import polish
from parsolve.barrier.problem import Problem
from parsolve.barrier.saddle import Saddle
from parsolve.barrier.state import HallState, Minimizer
from parsolve.barrier.verdicts import cost_unit
from parsolve.errors import InputError
from parsolve.run import Status

VERSIONS = ("1a", "1b", "2a", "2b")
_GOLDEN, _SECTION_TOL = (np.sqrt(5) - 1) / 2, 1e-4  # the relative width at which the golden section ends
_LEAST_STEP = 1e-16  # a shorter step would not change x
_LEAST_ENTRY_R = 10.0  # the path is easier to reach where it is far from the sides
_FINAL_GAP, _FINAL_ALPHA = 0.1, 0.2  # the relative gap at which phase 3 may begin, and its α
_MOST_STRETCH = 0.4  # the share of the slacks that a stretched step may aim to take
_MOST_ALPHA, _STUCK_ALPHA = 0.98, 1 - 1e-9  # after recentring; and the α at which steps no longer move
_ATTEMPTS = 50  # of recentring, or of halving a step
_CENTRED = 0.01  # the λ at which centring stops
_LOST = "The steps lost the path; they need every constraint to be active at the optimum. Use method auto."


class Inequalities:
    """Every finite side of the rows, and then of the bounds, as a constraint gᵢ(x) ≤ 0."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self.problem = problem
        rows = problem.linearize(x, np.arange(problem.m))
        sides = np.array([np.append(rows.upper, problem.hi), np.append(rows.lower, problem.lo)])
        kinds, self._places = np.nonzero(np.isfinite(sides))
        self._signs, self._sides = 1.0 - 2 * kinds, sides[kinds, self._places]

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g(x) and its Jacobian."""
        values, J, *_ = self.problem.linearize(x, np.arange(self.problem.m))
        values, J = np.append(values, x)[self._places], np.vstack((J, np.eye(len(x))))[self._places]
        return self._signs * (values - self._sides), self._signs[:, None] * J

    def signed(self, weights: np.ndarray) -> list[np.ndarray]:
        """A weight for each inequality, as one for each row and one for each bound."""
        m, n = self.problem.m, self.problem.n
        return np.split(np.bincount(self._places, self._signs * weights, m + n), [m])


class Point:
    """Only `feasible` may be asked of a point that is not strictly feasible."""

    def __init__(self, inequalities: Inequalities, x: np.ndarray) -> None:
        self.inequalities, self.x, self._cost = inequalities, x, inequalities.problem.cost
        lo, hi = inequalities.problem.box
        self.feasible = bool(((lo < x) & (x < hi)).all())
        if self.feasible:
            g, self.J = inequalities.at(x)
            self.slacks = -g
            self.feasible = bool((g < 0).all() and np.isfinite(self.fun))

    @cached_property
    def fun(self) -> float:
        return self._cost.value(self.x)

    @cached_property
    def slope(self) -> np.ndarray:
        return self._cost.gradient(self.x)

    @cached_property
    def b(self) -> np.ndarray:
        return (1 / self.slacks) @ self.J

    @cached_property
    def ideal_r(self) -> float:
        """r_F, which minimizes ‖∇F_r‖ (eq. 4.6a)."""
        return float(-(self.slope @ self.slope) / (self.slope @ self.b))

    def entry_r(self, floor: float) -> float:
        """r_B, which minimizes ‖r·∇F_r‖ (eq. 4.6b), but at least `floor`."""
        return float(np.fmax(-(self.slope @ self.b) / (self.b @ self.b), floor))

    def moved(self, step: np.ndarray) -> "Point":
        return Point(self.inequalities, self.x + step)

    def gradient(self, r: float) -> np.ndarray:
        return self.slope / r + self.b

    def newton(self, r: float) -> tuple[np.ndarray, float]:
        """Newton's direction for F_r, and the decrement λ."""
        scaled, gradient = self.J / self.slacks[:, None], self.gradient(r)
        d, _ = Saddle(self._lagrangian(r) / r + scaled.T @ scaled, self.J[:0]).solve(-gradient, np.empty(0))
        return d, float(np.sqrt(np.abs(gradient @ d)))

    def centred(self, r: float) -> "Point":
        """The minimizer of F_r along Newton's direction, by golden section."""
        d, _ = self.newton(r)

        def change(step: float) -> float:
            point = self.moved(step * d)
            if not point.feasible:
                return np.inf
            return float((point.fun - self.fun) / r - np.log(point.slacks / self.slacks).sum())

        low, high = 0.0, 2.0
        left, right = change(high - _GOLDEN * high), change(_GOLDEN * high)
        while high - low > _SECTION_TOL * high and high > _LEAST_STEP:
            if left <= right:
                high = low + _GOLDEN * (high - low)
                left, right = change(high - _GOLDEN * (high - low)), left
            else:
                low = high - _GOLDEN * (high - low)
                left, right = right, change(low + _GOLDEN * (high - low))
        point = self.moved((low + high) / 2 * d)
        return point if point.feasible else self

    def decrement(self, r: float) -> float:
        _, decrement = self.newton(r)
        return decrement

    def sqp_step(self, alpha: float) -> np.ndarray:
        """The displaced SQP step (section 4.1)."""
        step, _ = self._sqp.solve(-self.slope, (1 - alpha) * self.slacks)
        return step

    def multipliers(self) -> np.ndarray:
        _, y = self._sqp.solve(-self.slope, (1 - _FINAL_ALPHA) * self.slacks)
        return y

    @cached_property
    def _sqp(self) -> Saddle:
        return Saddle(self._lagrangian(self.ideal_r), self.J)

    def _lagrangian(self, r: float) -> np.ndarray:
        y, _ = self.inequalities.signed(r / self.slacks)
        return self._cost.hessian(self.x) + self.inequalities.problem.curvature(self.x, y)


class Hall(Minimizer[HallState]):
    state_type = HallState

    def __init__(self, problem: Problem, x0: np.ndarray, version: str, tol: float) -> None:
        self.given = self.problem = problem
        self.x0, self.version, self.tol = x0, version, tol
        count, cure = problem.inequalities, "use method auto"
        if len(problem.equations) or (problem.lo == problem.hi).any():
            raise InputError(f"method {version} takes no equations or fixed unknowns; {cure}")
        if not 0 < count <= problem.n:
            raise InputError(
                f"method {version} needs from 1 to {problem.n} inequalities and finite bounds, at most as "
                f"many as unknowns, but there are {count}; {cure}"
            )
        self.inequalities = Inequalities(problem, x0)
        if not Point(self.inequalities, x0).feasible:
            raise InputError(
                f"method {version} needs an x0 strictly inside all constraints; give one, or {cure}"
            )
        if not problem.linear:  # only the verdict depends on them
            problem.units = np.minimum(1, lengths(problem, x0))

    def start(self) -> HallState:
        return HallState(x=self.x0)

    @np.errstate(all="ignore")
    def step(self, state: HallState) -> HallState:
        try:
            self._advance(state)
        except FloatingPointError:
            state.stall(_LOST)
        if state.status == Status.STALLED:
            state.accept(self.problem, self.tol)
        return state

    def figures(self, state: HallState) -> dict[str, Any]:
        return self._figures(state, gap=state.r * self.problem.inequalities) | {"phase": state.phase}

    def _advance(self, state: HallState) -> None:
        point = Point(self.inequalities, state.x)
        if not point.feasible:  # only by another layout's rounding
            raise FloatingPointError
        problem = self.problem
        unit = cost_unit(point.fun, point.slope, problem.cost.hessian(point.x), problem.sizes(point.x))
        if state.phase == 1:
            state.r = point.entry_r(_LEAST_ENTRY_R * min(1, unit))
            if point.decrement(state.r) >= _CENTRED:
                state.x = point.centred(state.r).x
                return
            state.phase = 2
        if not _is_usable(point):
            raise FloatingPointError
        state.r = point.ideal_r
        gap, estimates = problem.inequalities * state.r / unit, point.multipliers()
        # A negative multiplier marks a constraint that is not active, from which the steps would never part.
        if (estimates < 0).any() and self._polished(state, point, np.maximum(estimates, 0), estimates > 0):
            return
        if gap <= self.tol:
            self._conclude(state, point)
            return
        if self.version.startswith("2") and gap <= _FINAL_GAP and (estimates > 0).all():
            state.phase = 3
        state.x = (self._long_step(state, point) if state.phase == 2 else _final_step(point)).x

    def _long_step(self, state: HallState, point: Point) -> Point:
        while not _is_usable(best := point.moved(step := point.sqp_step(state.alpha))):
            state.alpha = (1 + state.alpha) / 2
            if state.alpha > _STUCK_ALPHA:
                raise FloatingPointError
        if not _is_good(best):
            return _recentred(state, best)
        for stretch in (2 ** (j / 2) for j in count(1)):
            if stretch * (1 - state.alpha) > _MOST_STRETCH or not _is_good(
                farther := point.moved(stretch * step)
            ):
                break
            best = farther
        if self.version.endswith("a"):
            return best
        again = point.moved(point.sqp_step(best.ideal_r / point.ideal_r))
        if not _is_usable(again):
            return best
        return again if _is_good(again) else _recentred(state, again)

    def _conclude(self, state: HallState, point: Point) -> None:
        estimates = state.r / point.slacks
        if self._polished(state, point, estimates, estimates > point.slacks):
            return
        y, _ = self.inequalities.signed(np.maximum(point.multipliers(), 0))
        if not state.consider(self.problem, point.x, y, self.tol):
            state.stall(_LOST)

    def _polished(self, state: HallState, point: Point, estimates: np.ndarray, active: np.ndarray) -> bool:
        """Whether Newton's method on the `active` inequalities alone ends the solve."""
        (y, _), signs = self.inequalities.signed(estimates), map(np.sign, self.inequalities.signed(active))
        found = polish(self.problem, np.append(point.x, 0), y, *signs)
        return found is not None and state.consider(self.problem, *found, self.tol)


def _is_usable(point: Point) -> bool:
    return point.feasible and 0 < point.ideal_r < np.inf


def _is_good(point: Point) -> bool:
    return _is_usable(point) and point.decrement(point.ideal_r) <= QUADRATIC / 2


def _recentred(state: HallState, point: Point) -> Point:
    r, state.alpha = point.ideal_r, min((1 + state.alpha) / 2, _MOST_ALPHA)
    for _ in range(_ATTEMPTS):
        d, decrement = point.newton(r)
        if decrement < _CENTRED:
            break
        full = point.moved(d)
        point = full if decrement < QUADRATIC and full.feasible else point.centred(r)
    return point


def _final_step(point: Point) -> Point:
    step = point.sqp_step(_FINAL_ALPHA)
    for halvings in range(_ATTEMPTS):
        moved = point.moved(step / 2**halvings)
        if moved.feasible and (moved.slacks >= _FINAL_ALPHA / 2 * point.slacks).all():
            return moved
    raise FloatingPointError
