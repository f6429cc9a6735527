"""The default method: long steps along the central path, for any number of constraints.

It keeps Hall's (1992) control by the Newton decrement λ, but needs no active set, only sums over the rows.
Far from the path a step lowers F, which newton.py defines. Near it a step follows the tangent: first to a
higher pressure, until t is gone or negligible or the rows prove contradictory, and then to a lower r.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from parsolve.barrier.basis import are_ordinary, choose_basis, lengths
from parsolve.barrier.equations import Equations
from parsolve.barrier.newton import Newton, OnPath
from parsolve.barrier.polish import polish, sharpen
from parsolve.barrier.problem import Program
from parsolve.barrier.rebased import Rebased
from parsolve.barrier.verdicts import find_ray, proves_infeasible
from parsolve.run import Method, Status

QUADRATIC = 2 - np.sqrt(3)
"""Below this λ, full Newton steps converge quadratically."""
_NEAR = 0.5  # the λ up to which a point counts as near the path
_SHRINK = np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.6])  # factors for r, tried along the tangent
_BLIND_SHRINK = 0.3  # the factor where the path bends too much for any of them
_LADDER = 0.7 ** np.arange(8)
_KEEP = 0.1  # the share of every slack that a Newton step leaves
_POLISH_GAP = 1e-4  # from this relative gap on, the active rows may be told from the rest
_COARSE = 1e4  # a gap above this many times tol, of the cost's change over a unit step, is worth a new start
_PATIENCE = 150  # steps after which a solve is taken to crawl in a poor basis
_ROUNDING = (
    "Rounding errors stopped the progress. Loosen tol, rescale the unknowns, or check the derivatives."
)
_NOT_FINITE = "A derivative is not finite. Check the functions, or rescale the problem."


def inside(x: np.ndarray, limits: np.ndarray, units: np.ndarray | float) -> np.ndarray:
    """x, moved off the bounds that it touches or breaks."""
    lo, hi = limits
    clipped = np.clip(x, lo, hi)
    margin = np.minimum(1e-2 * np.maximum(units, np.abs(clipped)), (hi - lo) / 4)
    clear = (x > lo + 1e-8 * margin) & (x < hi - 1e-8 * margin)
    return np.where(clear, x, np.clip(x, lo + margin, hi - margin))


class PathFollowing(Method[OnPath]):
    state_type = OnPath
    max_iter = 500

    def __init__(self, given: Program, x0: np.ndarray, guessed: bool, tol: float, stack: ExitStack) -> None:
        self.given, self.x0, self.guessed, self.tol, self._stack = given, x0, guessed, tol, stack

    def start(self) -> OnPath:
        self._enter(self._choose_basis(None), None)
        return self._first_state()

    def restore(self, saved: dict[str, Any]) -> OnPath:
        state = OnPath(**saved)
        self._enter(state.basis, state.restart)
        return state

    def _choose_basis(self, restart: np.ndarray | None) -> np.ndarray | None:
        x = inside(self.x0, self.given.box, self.given.units) if restart is None else restart
        T = choose_basis(self.given, x, stalled=restart is not None)
        if T is None or self.given.linear:
            return T
        # Lengths that were measured in the wrong units, or along parallel columns, can be far off.
        self._enter(T, restart)
        units = lengths(self.program, self._start)
        return T if are_ordinary(units) else T * units

    def _enter(self, T: np.ndarray | None, restart: np.ndarray | None) -> None:
        """Work in the basis T from now on, or in the caller's unknowns."""
        self._stack.close()
        given, self.basis, self.restart = self.given, T, restart
        if T is None:
            self.program, self._start = given, inside(self.x0, given.box, given.units)
        else:
            shortest_steps = np.where(T != 0, np.abs(T), np.inf).min(axis=1)
            x = inside(self.x0, given.box, shortest_steps) if restart is None else restart
            origin = restart if restart is not None and given.linear else np.zeros(given.n)
            self.program = rebased = Rebased(given, T, origin, x, self._stack)
            self._start = inside(rebased.start, rebased.box, rebased.units)
        self.equations = Equations(self.program)
        self.walls = self.program.walls + 1  # t ≥ 0 is one

    def _first_state(self) -> OnPath:
        program, equations, x, (lo, hi) = self.program, self.equations, self._start, self.program.box
        nearest, t = equations.nearest(x), 0.0
        size, clearance = max(1, np.abs(nearest / program.units).max()), program.clearance(x)
        if not (equations.hold_at(x) and clearance > 1e-9 * size):
            if program.linear and self.guessed:  # start as far from the bounds as the rows are from x
                size = max(size, -program.clearance(nearest))
                margin = np.minimum(size * program.units, (hi - lo) / 2)
                x = np.clip(nearest, lo + margin, hi - margin)
                clearance = program.clearance(x)
            t = max(size, -2 * clearance)
        state = OnPath(
            x=x,
            t=t,
            tilt=(equations.E @ x - equations.targets) / (t or np.inf),
            anchor=x,
            size=max(size, t),
            tension=max(1, self.walls / program.n),
            basis=self.basis,
            restart=self.restart,
        )
        for y in equations.contradictions(nearest):  # the path would never notice them
            if self._refute(state, x, sharpen(program, x, y)):
                break
        return state

    def step(self, state: OnPath) -> OnPath:
        with np.errstate(all="ignore"):
            try:
                state = self._advance(state)
            except FloatingPointError:
                state.stall(_ROUNDING if self.program.linear else _NOT_FINITE)
            state.steps += 1
            crawling = state.status is None and state.steps == _PATIENCE
            if crawling or state.status == Status.STALLED:
                state.accept(self.program, self.tol)
            stuck = (crawling and state.status is None) or state.message == _ROUNDING
            if state.restart is None and state.ray is None and (stuck or self._is_coarse(state)):
                return self._restarted(state)
            return state

    def _is_coarse(self, state: OnPath) -> bool:
        """Whether a linear program has converged only thanks to an offset, which a new start would shed."""
        if not (state.status == Status.CONVERGED and state.best and self.given.linear):
            return False
        change = np.abs(self.given.cost.gradient(state.x)) @ self.given.units
        return bool(state.best["gap"] > _COARSE * self.tol * change > 0)

    def _restarted(self, state: OnPath) -> OnPath:
        """A new start from the point that was reached, in a basis that suits it."""
        x, (lo, hi) = self.program.given_point(state.x), self.given.box
        if not np.isfinite(x).all():
            return state
        if not ((lo < x) & (x < hi) | (lo == hi)).all():
            x = inside(x, self.given.box, self.given.units)
        self._enter(self._choose_basis(x), x)
        fresh = self._first_state()
        return fresh if fresh.status else replace(fresh, best=state.best, error=state.error)

    def figures(self, state: OnPath) -> dict[str, Any]:
        return state.figures(self.program, state.r * self.walls)

    def _advance(self, state: OnPath) -> OnPath:
        program = self.program
        if state.ray is not None and self._is_feasible(state.x):
            state.status = Status.UNBOUNDED
            state.message = "The ray from x improves the objective without end."
            return state
        if state.t > 2 * state.settled_t:  # the cost is buying a wider t
            state.pressure *= 4
        newton = Newton(program, self.equations, state)
        escaping = newton.distance > 1e3 and program.linear and state.ray is None
        if escaping and (ray := self._ray(newton.d[:-1])) is not None:
            return replace(self._first_state(), ray=ray)
        state.setbacks += state.arrived
        # Steps that do not bring λ down, this late, are made of rounding errors.
        noisy = state.setbacks % 15 == 14 and self._gap(state, newton) <= _POLISH_GAP
        if noisy and (self._conclude(state, newton) or state.accept(program, self.tol)):
            return state
        if noisy and state.setbacks > 50:
            state.stall(_ROUNDING)
        elif newton.distance > (1e30 if program.linear else 1e14):
            state.stall("The point ran off to infinity: the cost seems to have no minimum. Add bounds.")
        else:
            followed = newton.decrement <= _NEAR and self._follow(state, newton)
            if not (followed or self._centre(state, newton) or self._conclude(state, newton)):
                state.stall(_ROUNDING)
        return state

    def _is_feasible(self, x: np.ndarray) -> bool:
        if self.program.audit(x).relative_violation > self.tol:
            return False
        return self.given.audit(self.program.given_point(x)).relative_violation <= self.tol

    def _ray(self, guess: np.ndarray) -> np.ndarray | None:
        """A ray near `guess`, in the caller's unknowns."""
        ray = find_ray(self.program, guess)
        if ray is None or self.program is self.given:
            return ray
        return find_ray(self.given, self.program.given_direction(ray), least_fall=1e-11)

    def _gap(self, state: OnPath, newton: Newton) -> float:
        """A bound on the relative gap, for a point near the path."""
        return state.r * (self.walls + np.sqrt(self.walls)) / newton.unit

    def _follow(self, state: OnPath, newton: Newton) -> bool:
        """From a point near the path, conclude or step along it. False if a Newton step is to come first."""
        t = state.settled_t = state.t
        state.arrived, state.setbacks = True, 0
        stuck = state.pressure * t > 2 * self.walls  # a t that can reach 0 is at most walls/pressure
        if stuck and self._refuted(state, newton):
            return True
        if newton.pull @ (state.x - state.anchor) > 2 * self.walls:  # more than the walls can push
            state.tension /= 10
            newton.aim()
            return False
        if t and state.pressure * t < 10 and self._drop_t(state, newton):
            return True
        # The cost may come in only when it is too weak to buy a wider t.
        pulled = abs(newton.tangent(lowers=True, raises=False)[-1] / t) if t else 0.0
        lowers = not stuck and state.ray is None and t <= 1e-3 * state.size and pulled < 0.01
        # Needless pressure would inflate the multipliers of a set without interior, and their rounding.
        gap = self._gap(state, newton)
        raises = not lowers or pulled > 1e-3 or t > 1e-2 * gap
        if lowers and gap <= max(self.tol, _POLISH_GAP):
            if self._conclude(state, newton, polished_only=gap > self.tol):
                return True
            if gap < 1e-9 * self.tol:
                state.stall(_ROUNDING)
                return True
        directions = np.array([newton.d, newton.tangent(lowers=lowers, raises=raises)])
        mixes = np.column_stack((_SHRINK, 1 - _SHRINK))
        for share, rest in mixes[newton.keeps(directions, mixes, _SHRINK / 2)]:
            z = newton.z + (share, rest) @ directions
            if np.isfinite(self.program.cost.value(z[:-1])):
                state.x, state.t, moved = z[:-1], z[-1], True
                break
        else:
            share, moved = _BLIND_SHRINK, False
        state.r *= share if lowers else 1
        state.pressure /= share if raises else 1
        newton.aim()
        return moved

    def _drop_t(self, state: OnPath, newton: Newton) -> bool:
        """Step to t = 0, if the set has an interior there."""
        way = newton.tangent(lowers=False, raises=True)
        if not -way[-1] > state.t / 10:
            return False
        way *= state.t / -way[-1]
        x, (lo, hi) = state.x + way[:-1], self.program.box
        if not ((x - lo >= (state.x - lo) / 2) & (hi - x >= (hi - state.x) / 2)).all():
            return False
        if not self.program.trials(newton.z, way[None], np.ones((1, 1)), False)[0][0] >= 0.5:
            return False
        state.x, state.t, state.pressure = x, 0.0, 0.0
        return True

    def _centre(self, state: OnPath, newton: Newton) -> bool:
        """Take the step along Newton's direction that lowers F most, among a few. False if none does."""
        longest = min(8, (1 - _KEEP) / max(newton.reach(), 0.1))
        steps = np.append(1.0, longest * _LADDER) if longest > 1 else longest * _LADDER
        directions = newton.d[None]
        if not self.program.flat:
            directions = np.array([newton.d, newton.bow(min(longest, 1 / max(1, newton.decrement)))])
        while steps[0] > 1e-14 * longest:
            mixes = steps[:, None] ** np.arange(1, len(directions) + 1)
            changes = newton.changes(directions, mixes, 0.9 * _KEEP)
            # Near the path, rounding in the caller's functions may hide the decrease.
            full = newton.decrement < QUADRATIC and steps[0] == 1 and changes[0] < 1
            k = 0 if full else changes.argmin()
            if full or changes[k] <= -1e-4 * steps[k] * newton.decrement**2:
                z = newton.z + mixes[k] @ directions
                state.x, state.t = z[:-1], z[-1]
                return True
            steps = steps[-1] * 0.4 ** np.arange(1, 9)
        return False

    def _conclude(self, state: OnPath, newton: Newton, polished_only: bool = False) -> bool:
        """Judge the polished point, and then the barrier's own."""
        if state.ray is not None:
            return False
        if newton.bends_down():
            state.stall("The point is stationary, but the cost is not convex there. Try another x0.")
            return True
        program, y = self.program, newton.multipliers()
        polished = polish(program, newton.z, y, *newton.closing(newton.tangent(lowers=True, raises=True)))
        if polished and state.consider(program, *polished, self.tol):
            return True
        return not polished_only and state.consider(program, state.x, newton.refined(y), self.tol)

    def _refuted(self, state: OnPath, newton: Newton) -> bool:
        program, y = self.program, newton.multipliers() / (state.r * state.pressure)
        if program.flat:
            return self._refute(state, state.x, sharpen(program, state.x, y))
        tilt = np.zeros(len(program.equations))
        tilt[np.searchsorted(program.equations, self.equations.rows)] = state.tilt
        polished = polish(
            program, newton.z, y, *newton.closing(newton.tangent(lowers=False, raises=True)), tilt
        )
        return polished is not None and self._refute(state, *polished)

    def _refute(self, state: OnPath, x: np.ndarray, y: np.ndarray) -> bool:
        y = y / (np.abs(y).max() or 1)
        proved = proves_infeasible(self.program, x, y)
        if proved and self.program is not self.given:
            point, y = self.program.given_point(x), y[: self.given.m]
            y = sharpen(self.given, point, y) if self.given.flat else y
            proved = proves_infeasible(self.given, point, y)
        if proved:
            state.status = Status.INFEASIBLE
            state.message = "The certificate shows that no point is feasible."
            state.x, state.certificate, state.best = x, y, None
        return proved
