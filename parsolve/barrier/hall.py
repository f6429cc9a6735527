"""Hall's (1992) parameterized barrier algorithm, versions 1a, 1b, 2a and 2b.

Phase 1 reaches the central path. Phase 2 follows it by displaced SQP steps, stretched as far as λ allows;
the b versions solve for the stretched step again. The 2 versions end with a phase 3 of fixed steps. Every
step takes all constraints to be active.

Three rules differ from the printed text. A step that leaves the path is taken and followed by recentring,
and the b versions take their second α from the ratio of ideal r's: the thesis's tables do both. Phase 3
begins when the gap is small and the multipliers are positive, as the printed test holds all along the path.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from parsolve.barrier.basis import lengths
from parsolve.barrier.displaced import Point, Walls
from parsolve.barrier.path import QUADRATIC
from parsolve.barrier.polish import polish
from parsolve.barrier.problem import Program
from parsolve.barrier.verdicts import Candidate, cost_unit
from parsolve.errors import InputError
from parsolve.run import Method, Status

VERSIONS = ("1a", "1b", "2a", "2b")
_LEAST_ENTRY_R = 10.0
_CENTRED = 0.01  # the λ at which centring stops
_LOST = "The steps lost the path; they need every constraint to be active at the optimum. Use method auto."


@dataclass(kw_only=True)
class InPhase(Candidate):
    phase: int = 1
    alpha: float = 0.9
    r: float = np.inf


class Hall(Method[InPhase]):
    state_type = InPhase
    max_iter = 500

    def __init__(self, program: Program, x0: np.ndarray, version: str, tol: float) -> None:
        self.program, self.x0, self.version, self.tol = program, x0, version, tol
        count, cure = program.walls, "use method auto"
        if len(program.equations) or (program.box[0] == program.box[1]).any():
            raise InputError(f"method {version} takes no equations or fixed unknowns; {cure}")
        if not 0 < count <= program.n:
            raise InputError(
                f"method {version} needs from 1 to {program.n} inequalities and finite bounds, at most as "
                f"many as unknowns, but there are {count}; {cure}"
            )
        self.walls = Walls(program, x0)
        if not Point(self.walls, x0).feasible:
            raise InputError(
                f"method {version} needs an x0 strictly inside all constraints; give one, or {cure}"
            )
        if not program.linear:  # only the verdict depends on them
            program.units = np.minimum(1, lengths(program, x0))

    def start(self) -> InPhase:
        return InPhase(x=self.x0)

    def step(self, state: InPhase) -> InPhase:
        with np.errstate(all="ignore"):
            try:
                self._advance(state)
            except FloatingPointError:
                state.stall(_LOST)
            if state.status == Status.STALLED:
                state.accept(self.program, self.tol)
        return state

    def figures(self, state: InPhase) -> dict[str, Any]:
        return state.figures(self.program, state.r * len(self.walls)) | {"phase": state.phase}

    def _advance(self, state: InPhase) -> None:
        point = Point(self.walls, state.x)
        if not point.feasible:  # only by another layout's rounding
            raise FloatingPointError
        program = self.program
        unit = cost_unit(point.fun, point.slope, program.cost.hessian(point.x), program.sizes(point.x))
        if state.phase == 1:
            state.r = point.entry_r(_LEAST_ENTRY_R * min(1, unit))
            if point.newton(state.r)[1] >= _CENTRED:
                state.x = point.centred(state.r).x
                return
            state.phase = 2
        if not _is_usable(point):
            raise FloatingPointError
        state.r = point.ideal_r
        gap, estimates = len(self.walls) * state.r / unit, point.displaced(0.2)[1]
        # A negative multiplier marks a constraint that is not active, from which the steps would never part.
        if (estimates < 0).any() and self._polished(state, point, np.maximum(estimates, 0), estimates > 0):
            return
        if gap <= self.tol:
            self._conclude(state, point)
            return
        if self.version[0] == "2" and gap <= 0.1 and (estimates > 0).all():
            state.phase = 3
        state.x = (self._long_step(state, point) if state.phase == 2 else _final_step(point)).x

    def _long_step(self, state: InPhase, point: Point) -> Point:
        while not _is_usable(best := point.moved(step := point.displaced(state.alpha)[0])):
            state.alpha = (1 + state.alpha) / 2
            if state.alpha > 1 - 1e-9:
                raise FloatingPointError
        if not _is_good(best):
            return _recentred(state, best)
        for stretch in (2 ** (j / 2) for j in count(1)):
            if stretch * (1 - state.alpha) > 0.4 or not _is_good(farther := point.moved(stretch * step)):
                break
            best = farther
        if self.version[1] == "a":
            return best
        again = point.moved(point.displaced(best.ideal_r / point.ideal_r)[0])
        if not _is_usable(again):
            return best
        return again if _is_good(again) else _recentred(state, again)

    def _conclude(self, state: InPhase, point: Point) -> None:
        estimates = state.r / point.slacks
        if self._polished(state, point, estimates, estimates > point.slacks):
            return
        y = self.walls.signed(np.maximum(point.displaced(0.2)[1], 0))[0]
        if not state.consider(self.program, point.x, y, self.tol):
            state.stall(_LOST)

    def _polished(self, state: InPhase, point: Point, estimates: np.ndarray, active: np.ndarray) -> bool:
        """Whether Newton's method on the `active` walls alone ends the solve."""
        y, signs = self.walls.signed(estimates)[0], map(np.sign, self.walls.signed(active))
        found = polish(self.program, np.append(point.x, 0), y, *signs)
        return found is not None and state.consider(self.program, *found, self.tol)


def _is_usable(point: Point) -> bool:
    return point.feasible and 0 < point.ideal_r < np.inf


def _is_good(point: Point) -> bool:
    return _is_usable(point) and point.newton(point.ideal_r)[1] <= QUADRATIC / 2


def _recentred(state: InPhase, point: Point) -> Point:
    r, state.alpha = point.ideal_r, min((1 + state.alpha) / 2, 0.98)
    for _ in range(50):
        d, decrement = point.newton(r)
        if decrement < _CENTRED:
            break
        full = point.moved(d)
        point = full if decrement < QUADRATIC and full.feasible else point.centred(r)
    return point


def _final_step(point: Point) -> Point:
    step = point.displaced(0.2)[0]
    for halvings in range(50):
        moved = point.moved(step / 2**halvings)
        if moved.feasible and (moved.slacks >= 0.1 * point.slacks).all():
            return moved
    raise FloatingPointError
