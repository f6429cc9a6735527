"""The default method: long steps along the central path, for any number of constraints.

It keeps Hall's (1992) control by the Newton decrement λ, but needs no active set, only sums over the rows.
Far from the path a step lowers F, which newton.py defines. Near it a step follows the tangent: first to a
higher pressure, until t is gone or negligible or the rows prove contradictory, and then to a lower r.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from parsolve.barrier.equations import Equations
from parsolve.barrier.newton import Newton, OnPath
from parsolve.barrier.polish import polish, sharpen
from parsolve.barrier.program import Program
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
_ROUNDING = (
    "Rounding errors stopped the progress. Loosen tol, rescale the unknowns, or check the derivatives."
)
_NOT_FINITE = "A derivative is not finite. Check the functions, or rescale the problem."


class PathFollowing(Method[OnPath]):
    state_type = OnPath
    max_iter = 500

    def __init__(self, program: Program, x0: np.ndarray, guessed: bool, tol: float) -> None:
        self.program, self.x0, self.guessed, self.tol = program, x0, guessed, tol
        self.equations = Equations(program)
        self.walls = program.walls + 1  # t ≥ 0 is one

    def start(self) -> OnPath:
        program, equations, x, (lo, hi) = self.program, self.equations, self.x0, self.program.box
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
        )
        if (y := equations.contradiction(nearest)) is not None:  # the path would never notice it
            self._refute(state, x, sharpen(program, x, y))
        return state

    def step(self, state: OnPath) -> OnPath:
        with np.errstate(all="ignore"):
            try:
                return self._advance(state)
            except FloatingPointError:
                state.stall(_ROUNDING if self.program.linear else _NOT_FINITE)
                return state

    def figures(self, state: OnPath) -> dict[str, Any]:
        return state.figures(self.program, state.r * self.walls)

    def _advance(self, state: OnPath) -> OnPath:
        program = self.program
        if state.ray is not None and program.audit(state.x).relative_violation <= self.tol:
            state.status = Status.UNBOUNDED
            state.message = "The ray from x improves the objective without end."
            return state
        if state.t > 2 * state.settled_t:  # the cost is buying a wider t
            state.pressure *= 4
        newton = Newton(program, self.equations, state)
        escaping = newton.distance > 1e3 and program.linear and state.ray is None
        if escaping and (ray := find_ray(program, newton.d[:-1])) is not None:
            return replace(self.start(), ray=ray)
        state.setbacks += state.arrived
        # Steps that do not bring λ down, this late, are made of rounding errors.
        noisy = state.setbacks % 15 == 14 and self._gap(state, newton) <= _POLISH_GAP
        if noisy and self._conclude(state, newton):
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
            if gap < 1e-6 * self.tol:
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
        if proved := proves_infeasible(self.program, x, y):
            state.status = Status.INFEASIBLE
            state.message = "The certificate shows that no point is feasible."
            state.x, state.certificate, state.best = x, y, None
        return proved
