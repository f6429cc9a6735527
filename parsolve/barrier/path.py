"""Long steps along the central path, for any number of constraints.

The path consists of the minimizers of F(x, t), which newton.py defines with its parameters r and penalty.
With ν inequalities, a point on it has a cost within r·ν of the least, and t ≤ ν/penalty if the rows can be
met. As in Hall (1992), the Newton decrement λ controls the steps; but they need no active set, only sums.

Far from the path, a damped Newton step lowers F. Near it, a step follows the tangent: first to a higher
penalty, until t is gone or negligible or the rows prove contradictory, and then to a lower r.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from parsolve.barrier.basis import are_ordinary, choose_basis, lengths
from parsolve.barrier.equations import Equations
from parsolve.barrier.newton import Newton
from parsolve.barrier.polish import polish
from parsolve.barrier.problem import Problem, inside
from parsolve.barrier.rebased import Rebased
from parsolve.barrier.state import Minimizer, PathState
from parsolve.barrier.verdicts import certificate_near, is_feasible, ray_near
from parsolve.run import Status

_INTERIOR = 1e-9  # of the start's size; a smaller slack may be a rounding error, so the rows are widened
_NEAR = 0.5  # the λ up to which a point counts as near the path
_SHRINK = np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.6])  # factors for r, tried along the tangent
_BLIND_SHRINK = 0.3  # the factor where the path bends too much for any of them
_PENALTY_BOOST = 4  # when t has doubled, since the cost gains more from it than the penalty takes
_ANCHOR_RELIEF = 10  # the divisor of an anchor weight that holds x back from the optimum
_DROPPABLE = 10  # penalty·t is about 1 if the set has an interior; up to this, a step to t = 0 is tried
_SMALL_T = 1e-3  # of the start's size; r waits for this, or it would fall toward the wrong problem's optimum
_WEAK_COST = 1e-2  # the relative change of t, as r goes to 0, below which r may fall
_IDLE_COST = 1e-3  # the same change, below which the penalty need not rise with 1/r
_NEGLIGIBLE_T = 1e-2  # of the relative gap; such a t does not show in the verdict
_POLISH_GAP = 1e-4  # from this relative gap on, the active rows may be told from the rest
_HOPELESS_GAP = 1e-9  # of tol; if the evidence still fails, a lower r will not mend it
_SETBACKS = 15  # after each so many steps off the path at a small gap, the point is judged as it is
_MOST_SETBACKS = 50  # beyond these, the steps are made of rounding errors
_ESCAPING = 1e3  # the distance from the anchor, in radii, from which a ray is sought
_LOST_LINEAR, _LOST_CURVED = 1e30, 1e14  # the distance at which to give up; linear sides can be huge
_COARSE = 1e4  # a gap above this many times tol, of the cost's change over a unit step, is worth a new start
_PATIENCE = 150  # steps after which a solve is taken to crawl in a poor basis
_ROUNDING = (
    "Rounding errors stopped the progress. Loosen tol, rescale the unknowns, or check the derivatives."
)
_NOT_FINITE = "A derivative is not finite. Check the functions, or rescale the problem."


class PathFollowing(Minimizer[PathState]):
    """`guessed` says that x0 is not the caller's. `stack` owns the shards of the problem in another basis."""

    state_type = PathState

    def __init__(self, given: Problem, x0: np.ndarray, guessed: bool, tol: float, stack: ExitStack) -> None:
        self.given, self.x0, self.guessed, self.tol, self._stack = given, x0, guessed, tol, stack

    def start(self) -> PathState:
        self._enter(self._choose_basis(None), None)
        return self._first_state()

    def restore(self, saved: dict[str, Any]) -> PathState:
        state = super().restore(saved)
        self._enter(state.basis, state.restart)
        return state

    def _choose_basis(self, restart: np.ndarray | None) -> np.ndarray | None:
        x = inside(self.x0, self.given.box, self.given.units) if restart is None else restart
        T = choose_basis(self.given, x, stalled=restart is not None)
        if T is None or self.given.linear:
            return T
        # Lengths that were measured in the wrong units, or along parallel columns, can be far off.
        self._enter(T, restart)
        units = lengths(self.problem, self._start)
        return T if are_ordinary(units) else T * units

    def _enter(self, T: np.ndarray | None, restart: np.ndarray | None) -> None:
        """Work in the basis T from now on, or in the caller's unknowns."""
        self._stack.close()
        given, self.basis, self.restart = self.given, T, restart
        if T is None:
            self.problem, self._start = given, inside(self.x0, given.box, given.units)
        else:
            shortest_steps = np.where(T != 0, np.abs(T), np.inf).min(axis=1)
            x = inside(self.x0, given.box, shortest_steps) if restart is None else restart
            origin = restart if restart is not None and given.linear else np.zeros(given.n)
            self.problem = rebased = Rebased(given, T, origin, x, self._stack)
            self._start = inside(rebased.start, rebased.box, rebased.units)
        self.equations = Equations(self.problem)
        self.nu = self.problem.inequalities + 1  # t ≥ 0 is one

    def _first_state(self) -> PathState:
        problem, equations, x, (lo, hi) = self.problem, self.equations, self._start, self.problem.box
        nearest, t = equations.nearest(x), 0.0
        size, clearance = max(1, np.abs(nearest / problem.units).max()), problem.clearance(x)
        if not (equations.hold_at(x) and clearance > _INTERIOR * size):
            if problem.linear and self.guessed:  # start as far from the bounds as the rows are from x
                size = max(size, -problem.clearance(nearest))
                margin = np.minimum(size * problem.units, (hi - lo) / 2)
                x = np.clip(nearest, lo + margin, hi - margin)
                clearance = problem.clearance(x)
            t = max(size, -2 * clearance)
        state = PathState(
            x=x,
            t=t,
            tilt=(equations.E @ x - equations.targets) / (t or np.inf),
            anchor=x,
            size=max(size, t),
            anchor_weight=max(1, self.nu / problem.n),
            basis=self.basis,
            restart=self.restart,
        )
        for y in equations.contradictions(nearest):  # the path would never notice them
            if self._refute(state, x, y):
                break
        return state

    @np.errstate(all="ignore")
    def step(self, state: PathState) -> PathState:
        try:
            state = self._advance(state)
        except FloatingPointError:
            state.stall(_ROUNDING if self.problem.linear else _NOT_FINITE)
        state.steps += 1
        crawling = state.status is None and state.steps == _PATIENCE
        if crawling or state.status == Status.STALLED:
            state.accept(self.problem, self.tol)
        stuck = (crawling and state.status is None) or state.message == _ROUNDING
        if state.restart is None and state.ray is None and (stuck or self._is_coarse(state)):
            return self._restarted(state)
        return state

    def _is_coarse(self, state: PathState) -> bool:
        """Whether a linear program has converged only thanks to an offset, which a new start would shed."""
        if not (state.status == Status.CONVERGED and state.best and self.given.linear):
            return False
        change = np.abs(self.given.cost.gradient(state.x)) @ self.given.units
        return bool(change > 0 and state.best.gap > _COARSE * self.tol * change)

    def _restarted(self, state: PathState) -> PathState:
        """A new start from the point that was reached, in a basis that suits it."""
        x, (lo, hi) = self.problem.given_point(state.x), self.given.box
        if not np.isfinite(x).all():
            return state
        if not ((lo < x) & (x < hi) | (lo == hi)).all():
            x = inside(x, self.given.box, self.given.units)
        self._enter(self._choose_basis(x), x)
        fresh = self._first_state()
        return fresh if fresh.status else replace(fresh, best=state.best, error=state.error)

    def figures(self, state: PathState) -> dict[str, Any]:
        return self._figures(state, gap=state.r * self.nu)

    def _advance(self, state: PathState) -> PathState:
        problem = self.problem
        if state.ray is not None and is_feasible(problem, state.x, self.tol):
            state.end_unbounded()
            return state
        if state.t > 2 * state.settled_t:
            state.penalty *= _PENALTY_BOOST
        newton = Newton(problem, self.equations, state)
        escaping = newton.distance > _ESCAPING and problem.linear and state.ray is None
        if escaping and (ray := ray_near(problem, newton.d[:-1])) is not None:
            return replace(self._first_state(), ray=ray)
        state.setbacks += state.arrived
        noisy = (state.setbacks + 1) % _SETBACKS == 0 and self._gap(state, newton) <= _POLISH_GAP
        if noisy and (self._conclude(state, newton) or state.accept(problem, self.tol)):
            return state
        if noisy and state.setbacks > _MOST_SETBACKS:
            state.stall(_ROUNDING)
        elif newton.distance > (_LOST_LINEAR if problem.linear else _LOST_CURVED):
            state.stall("The point ran off to infinity: the cost seems to have no minimum. Add bounds.")
        elif newton.decrement > _NEAR or not self._follow(state, newton):
            if (z := newton.damped_step()) is not None:
                state.x, state.t = z[:-1], z[-1]
            elif not self._conclude(state, newton):
                state.stall(_ROUNDING)
        return state

    def _gap(self, state: PathState, newton: Newton) -> float:
        """A bound on the relative gap, for a point near the path."""
        return state.r * (self.nu + np.sqrt(self.nu)) / newton.unit

    def _follow(self, state: PathState, newton: Newton) -> bool:
        """From a point near the path, conclude or step along it. False if a Newton step is to come first."""
        t = state.settled_t = state.t
        state.arrived, state.setbacks = True, 0
        seems_infeasible = state.penalty * t > 2 * self.nu
        if seems_infeasible and self._refute_by_multipliers(state, newton):
            return True
        if newton.anchor_slope @ (state.x - state.anchor) > 2 * self.nu:  # the barrier alone gives at most ν
            state.anchor_weight /= _ANCHOR_RELIEF
            newton.aim()
            return False
        if t and state.penalty * t < _DROPPABLE and self._drop_t(state, newton):
            return True
        gap = self._gap(state, newton)
        t_change = abs(newton.tangent(lowers_r=True, raises_penalty=False)[-1] / t) if t else 0.0
        t_is_settled = not seems_infeasible and t <= _SMALL_T * state.size and t_change < _WEAK_COST
        lowers_r = t_is_settled and state.ray is None
        # A needless penalty would inflate the multipliers of a set without interior, and their rounding.
        raises_penalty = not lowers_r or t_change > _IDLE_COST or t > _NEGLIGIBLE_T * gap
        if lowers_r and gap <= max(self.tol, _POLISH_GAP):
            if self._conclude(state, newton, polished_only=gap > self.tol):
                return True
            if gap < _HOPELESS_GAP * self.tol:
                state.stall(_ROUNDING)
                return True
        directions = np.array([newton.d, newton.tangent(lowers_r=lowers_r, raises_penalty=raises_penalty)])
        mixes = np.column_stack((_SHRINK, 1 - _SHRINK))
        for share, rest in mixes[newton.keeps(directions, mixes, _SHRINK / 2)]:
            z = newton.z + (share, rest) @ directions
            if np.isfinite(self.problem.cost.value(z[:-1])):
                state.x, state.t, moved = z[:-1], z[-1], True
                break
        else:
            share, moved = _BLIND_SHRINK, False
        state.r *= share if lowers_r else 1
        state.penalty /= share if raises_penalty else 1
        newton.aim()
        return moved

    def _drop_t(self, state: PathState, newton: Newton) -> bool:
        """Step along the tangent to t = 0, if every slack keeps half of itself there."""
        way = newton.tangent(lowers_r=False, raises_penalty=True)
        if not -way[-1] > state.t / _DROPPABLE:
            return False
        way *= state.t / -way[-1]
        x, (lo, hi) = state.x + way[:-1], self.problem.box
        if not ((x - lo >= (state.x - lo) / 2) & (hi - x >= (hi - state.x) / 2)).all():
            return False
        least_ratio, _ = self.problem.trials(newton.z, way[None], np.ones((1, 1)), sums=False)
        if not least_ratio.item() >= 1 / 2:
            return False
        state.x, state.t, state.penalty = x, 0.0, 0.0
        return True

    def _conclude(self, state: PathState, newton: Newton, polished_only: bool = False) -> bool:
        """Judge the polished point, and then the barrier's own."""
        if state.ray is not None:
            return False
        if newton.bends_down():
            state.stall("The point is stationary, but the cost is not convex there. Try another x0.")
            return True
        problem, y = self.problem, newton.multipliers()
        polished = polish(problem, newton.z, y, *newton.active_signs(lowers_r=True))
        if polished and state.consider(problem, *polished, self.tol):
            return True
        return not polished_only and state.consider(problem, state.x, newton.refined(y), self.tol)

    def _refute_by_multipliers(self, state: PathState, newton: Newton) -> bool:
        problem, y = self.problem, newton.multipliers() / (state.r * state.penalty)
        if problem.polyhedral:
            return self._refute(state, state.x, y)
        tilt = np.zeros(len(problem.equations))
        tilt[np.searchsorted(problem.equations, self.equations.rows)] = state.tilt
        polished = polish(problem, newton.z, y, *newton.active_signs(lowers_r=False), tilt)
        return polished is not None and self._refute(state, *polished)

    def _refute(self, state: PathState, x: np.ndarray, y: np.ndarray) -> bool:
        if (certificate := certificate_near(self.problem, x, y)) is not None:
            state.end_infeasible(x, certificate)
        return certificate is not None
