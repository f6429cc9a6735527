"""The function whose minimizers are the central path, and its Newton system at one point.

    F(x, t) = cost(x)/r + pressure·t − Σ ln slack(x, t) − ln t + tether(x),   with E·x = targets + t·tilt.

The unknown t widens every row, so that any start is interior, and so is a set that has no interior of its
own. Once t is 0 its terms are gone. The tether, tension·Σ √(1 + ((xⱼ − anchorⱼ)/radiusⱼ)²), keeps x from
drifting off in directions that cost nothing; its pull on the solution falls with r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parsolve.barrier.equations import Equations
from parsolve.barrier.problem import Program
from parsolve.barrier.saddle import Saddle
from parsolve.barrier.sides import Sides, excess
from parsolve.barrier.verdicts import Candidate, cost_unit

RADIUS = 1e3
"""Of the tether, over the size of the start."""


@dataclass(kw_only=True)
class OnPath(Candidate):
    """A point and the parameters of F."""

    r: float = 0.0
    """0 until the first step chooses it."""
    pressure: float = 0.0
    t: float
    tilt: np.ndarray
    anchor: np.ndarray
    size: float
    """Of the start, in the program's units."""
    tension: float
    arrived: bool = False
    """Whether the path has been reached."""
    settled_t: float = np.inf
    setbacks: int = 0
    """Steps since the point was last near the path."""
    basis: np.ndarray | None = None
    """T, if the points and directions here, but for `best` and `ray`, are u of x = origin + T·u."""
    restart: np.ndarray | None = None
    """The caller's x from which the solve began again, if it did. For a linear program, u = 0 there."""
    steps: int = 0


class Newton:
    """Building it takes the one costly pass of an iteration. Directions hold x and then t."""

    d: np.ndarray
    """Newton's direction."""
    decrement: float
    """λ, the length of d in the norm of F's Hessian."""

    def __init__(self, program: Program, equations: Equations, state: OnPath) -> None:
        self.program, self.equations, self.state = program, equations, state
        x, t, n = state.x, state.t, program.n
        self.z, self.fun = np.append(x, t), program.cost.value(x)
        self._priced = state.ray is None
        self._slope = np.append(program.cost.gradient(x) * self._priced, 0)
        self._E = np.column_stack((equations.E, -state.tilt))
        self._misses = equations.targets - self._E @ self.z
        self._bounds = Sides(program.box[0], program.box[1], 0.0)
        self._bounds.move(x, 0)
        self._free = np.append(~self._bounds.equal, t > 0)
        self._push, _, self._stiffness, *_ = self._bounds.derivatives()
        self._radius = RADIUS * state.size * program.units
        self._stretch = np.hypot(self._radius, x - state.anchor)
        self.distance = np.abs((x - state.anchor) / self._radius).max()
        self._curvature = program.cost.hessian(x)
        self.unit = cost_unit(self.fun, self._slope[:n], self._curvature, program.sizes(x))

        self._gradient, H = program.barrier(self.z)
        self._gradient += np.append(self._push, t and -1 / t)
        tether = state.tension * self._radius / self._stretch**3
        H[np.diag_indices(n + 1)] += np.append(self._stiffness + tether, t and t**-2)
        if not state.r:
            self._factor(H)
            # Where the equations hold the cost constant, its spread is a rounding error.
            state.r = max(self._spread(), 1e-6 * float(np.abs(self._slope[:n]) @ program.sizes(x))) or 1.0
            state.pressure = -self._gradient[-1] if t else 0.0
        if not program.linear:
            H[:n, :n] += self._curvature / state.r
        self._factor(H)
        if not state.arrived:  # the region that the steps have opened up may call for a larger r
            state.r = max(state.r, self._spread())
        self.aim()

    def aim(self) -> None:
        """Find d for the state's present parameters, which may have changed since the factorization."""
        state = self.state
        self.pull = state.tension / self._radius * (state.x - state.anchor) / self._stretch
        gradient = self._gradient + self._slope / state.r + np.append(self.pull, state.pressure)
        self.d, self._nu = self._solve(-gradient, self._misses)
        self._residual = gradient + self._nu @ self._E
        self.decrement = float(np.sqrt(np.abs(self._residual @ self.d)))
        if not np.isfinite(self.decrement):
            raise FloatingPointError

    def tangent(self, *, lowers: bool, raises: bool) -> np.ndarray:
        """The first-order step to the path's end, if it `lowers` r to 0 or `raises` the pressure to ∞."""
        force = self._slope / self.state.r * lowers
        force[-1] = self.state.pressure * raises
        return self._solve(-force, self._misses)[0]

    def bends_down(self) -> bool:
        """Whether the cost has a negative curvature, beyond rounding, that the walls do not outweigh."""
        if self._saddle.shift < 1e-3 or not np.any(self._curvature):
            return False
        least, most = np.linalg.eigvalsh(self._curvature)[[0, -1]]
        return bool(least < -1e-3 * abs(most))

    def reach(self) -> float:
        """The largest share of a slack that a step d takes, to first order."""
        return max(self.program.reach(self.z, self.d), self._lost(self.d).max(initial=0))

    def bow(self, step: float) -> np.ndarray:
        """c such that on the arc z + s·d + s²·c, curvature takes little of the slacks, judged at s = `step`.

        Straight steps beside a curved wall are so short that a point which has come near one crawls along it.
        """
        push = self.program.bow(self.z, step * self.d) / step**2
        return self._solve(-push, 0 * self._misses)[0] if np.isfinite(push).all() else 0 * self.d

    def keeps(self, directions: np.ndarray, mixes: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        """Whether every slack keeps that share of itself, at each z + mix·directions."""
        return self._try(directions, mixes, shares, sums=False) < np.inf

    def changes(self, directions: np.ndarray, mixes: np.ndarray, share: float) -> np.ndarray:
        """How F changes on the way to each z + mix·directions; infinite unless every slack keeps `share`.

        Slope and curvature are summed apart, since F itself has too few digits left when r is small.
        """
        changes, state = self._try(directions, mixes, share, sums=True), self.state
        for k in np.flatnonzero(changes < np.inf):
            move = mixes[k] @ directions
            lost, x = self._lost(move), state.x + move[:-1]
            stretch = np.hypot(self._radius, x - state.anchor) - self._stretch
            changes[k] += self._residual @ move + excess(1 - lost, lost.sum())
            changes[k] += state.tension * (stretch / self._radius).sum() - self.pull @ move[:-1]
            if not self.program.linear:
                changes[k] += (self.program.cost.value(x) - self.fun - self._slope @ move) / state.r
        return np.where(np.isfinite(changes), changes, np.inf)

    def closing(self, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signs of the rows' sides, and of the bounds, that `tangent` is heading for."""
        bounds = self._bounds
        return self.program.closing(self.z, tangent), bounds.closing(bounds.shrinkage(tangent[:-1], 0))

    def multipliers(self) -> np.ndarray:
        return self._multipliers(self.d, self._nu, 1.0)

    def refined(self, y: np.ndarray) -> np.ndarray:
        """The `multipliers` without the errors that the tether and the system's rounding leave in them."""
        program, r = self.program, self.state.r
        of_bounds = r * (self._push + self._stiffness * self.d[:-1])
        for _ in range(2):
            residual = self._slope[:-1] + program.audit(self.state.x, y).force + of_bounds
            d, nu = self._solve(np.append(-residual / r, 0), 0 * self._misses)
            better = y + self._multipliers(d, nu, 0.0)
            flipped = better * y <= 0
            flipped[program.equations] = False
            y, of_bounds = np.where(flipped, 0, better), of_bounds + r * self._stiffness * d[:-1]
        return y

    def _factor(self, H: np.ndarray) -> None:
        self._saddle = Saddle(H[np.ix_(self._free, self._free)], self._E[:, self._free])

    def _solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = np.zeros(len(f))
        d[self._free], nu = self._saddle.solve(f[self._free], g)
        return d, nu

    def _spread(self) -> float:
        """How much the cost varies over Dikin's ellipsoid: the r at which it weighs as much as the walls."""
        return float(np.sqrt(np.abs(self._slope @ self._solve(self._slope, 0 * self._misses)[0])))

    def _lost(self, move: np.ndarray) -> np.ndarray:
        """The shrinkage of the slacks that no shard holds: the bounds' and t."""
        lost = self._bounds.shrinkage(move[:-1], 0).ravel()
        return np.append(lost, -move[-1] / self.z[-1]) if self.z[-1] else lost

    def _try(
        self, directions: np.ndarray, mixes: np.ndarray, shares: np.ndarray | float, sums: bool
    ) -> np.ndarray:
        shares, above = np.broadcast_to(shares, len(mixes)), np.full(len(mixes), np.inf)
        # The bounds come first, for the caller's functions may be undefined outside them.
        inside = np.array([1 - self._lost(mix @ directions).max(initial=0) for mix in mixes]) >= shares
        least, sums_found = self.program.trials(self.z, directions, mixes[inside], sums)
        above[inside] = np.where(least >= shares[inside], sums_found, np.inf)
        return above

    def _multipliers(self, d: np.ndarray, nu: np.ndarray, base: float) -> np.ndarray:
        y = self.program.multipliers(self.z, d, base)
        y[self.equations.rows] = nu
        return self.state.r * y
