"""The function whose minimizers are the central path, and its Newton system at one point.

    F(x, t) = cost(x)/r + penalty·t − Σ ln slack(x, t) − ln t + anchor_weight·Σ √(1 + (δⱼ/radiusⱼ)²),

subject to E·x = targets + t·tilt, where δ = x − anchor. This is the barrier function of Fiacco and McCormick
(1968), with two more terms. The elastic unknown t widens every row, so that any start is interior, and so is
a set that has no interior of its own; once t is 0 its terms are gone. The anchor term keeps x from drifting
off in directions that cost nothing; its effect on the solution falls with r.

A point z or a direction d holds x and then t. With F's Hessian H, Newton's direction solves H·d + Eᵀν = −∇F,
and the decrement is λ = √(dᵀHd) (Nesterov and Nemirovskii, 1994).
"""

import numpy as np

from parsolve.barrier.equations import Equations
from parsolve.barrier.problem import Problem
from parsolve.barrier.saddle import Saddle
from parsolve.barrier.sides import BarrierSides, log_remainder
from parsolve.barrier.state import PathState
from parsolve.barrier.verdicts import cost_unit

QUADRATIC = 2 - np.sqrt(3)  # below this λ, full Newton steps converge quadratically
_RADIUS = 1e3  # over the size of the start; within it the anchor term is all but flat
_LEAST_R = 1e-6  # of the cost's terms; where equations hold the cost constant, its spread is only rounding
_CONCAVE = 1e-3  # a negative curvature, as a share of the largest, that differences do not explain
_KEEP = 0.1  # the share of every slack that a step leaves to first order
_KEEP_EXACTLY = 0.9 * _KEEP  # and in fact, so that rounding and slight curvature do not refuse it
_LONGEST, _SHORTEST = 8, 1e-14  # of Newton's step, which falls short far from the path; of the longest step
_FIRST_TRIALS, _LATER_TRIALS = 0.7 ** np.arange(8), 0.4 ** np.arange(1, 9)  # the lengths tried in one pass
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve


class Newton:
    """The direction `d` and its `decrement` λ. Building it takes the one costly pass of an iteration."""

    def __init__(self, problem: Problem, equations: Equations, state: PathState) -> None:
        self.problem, self.equations, self.state = problem, equations, state
        x, t, n = state.x, state.t, problem.n
        self.z, self.fun = np.append(x, t), problem.cost.value(x)
        self._has_cost = state.ray is None
        self._slope = np.append(problem.cost.gradient(x) * self._has_cost, 0)
        self._E = np.column_stack((equations.E, -state.tilt))
        self._misses = equations.targets - self._E @ self.z
        self._bounds = BarrierSides(problem.lo, problem.hi, 0.0)
        self._bounds.move(x, 0)
        self._free = np.append(~self._bounds.equal, t > 0)
        self._of_bounds = self._bounds.derivatives()
        self._radius = _RADIUS * state.size * problem.units
        self._stretch = np.hypot(self._radius, x - state.anchor)
        self.distance = np.abs((x - state.anchor) / self._radius).max()
        self._curvature = problem.cost.hessian(x)
        self.unit = cost_unit(self.fun, self._slope[:n], self._curvature, problem.sizes(x))

        self._gradient, H = problem.barrier(self.z)
        self._gradient += np.append(self._of_bounds.v, t and -1 / t)
        anchor_bend = state.anchor_weight * self._radius / self._stretch**3
        H[np.diag_indices(n + 1)] += np.append(self._of_bounds.vv + anchor_bend, t and t**-2)
        if not state.r:
            self._factor(H)
            state.r = max(self._spread(), _LEAST_R * np.abs(self._slope[:n]) @ problem.sizes(x)) or 1.0
            state.penalty = -self._gradient[-1] if t else 0.0
        if not problem.linear:
            H[:n, :n] += self._curvature / state.r
        self._factor(H)
        if not state.arrived:  # the region that the steps have opened up may call for a larger r
            state.r = max(state.r, self._spread())
        self.aim()

    def aim(self) -> None:
        """Find d for the state's present parameters, which may have changed since the factorization."""
        state = self.state
        self.anchor_slope = state.anchor_weight / self._radius * (state.x - state.anchor) / self._stretch
        gradient = self._gradient + self._slope / state.r + np.append(self.anchor_slope, state.penalty)
        self.d, self._nu = self._solve(-gradient, self._misses)
        self._residual = gradient + self._nu @ self._E
        self.decrement = float(np.sqrt(np.abs(self._residual @ self.d)))
        if not np.isfinite(self.decrement):
            raise FloatingPointError

    def tangent(self, *, lowers_r: bool, raises_penalty: bool) -> np.ndarray:
        """The first-order step to the path's end, where r is 0, or the penalty is infinite, or both."""
        change = self._slope / self.state.r * lowers_r
        change[-1] = self.state.penalty * raises_penalty
        return self._direction(-change, self._misses)

    def bends_down(self) -> bool:
        """Whether the cost has a negative curvature, beyond rounding, that the barrier does not outweigh."""
        if self._saddle.shift < _CONCAVE or not np.any(self._curvature):
            return False
        least, most = np.linalg.eigvalsh(self._curvature)[[0, -1]]
        return bool(least < -_CONCAVE * abs(most))

    def damped_step(self) -> np.ndarray | None:
        """The point along Newton's direction that lowers F most, among a few. None if none does."""
        most_lost = max(self.problem.most_lost(self.z, self.d), self._lost(self.d).max(initial=0))
        longest = min(_LONGEST, (1 - _KEEP) / max(most_lost, _KEEP))
        steps = np.append(1.0, longest * _FIRST_TRIALS) if longest > 1 else longest * _FIRST_TRIALS
        directions = self.d[None]
        if not self.problem.polyhedral:
            directions = np.array([self.d, self._arc(min(longest, 1 / max(1, self.decrement)))])
        while steps[0] > _SHORTEST * longest:
            mixes = steps[:, None] ** np.arange(1, len(directions) + 1)
            changes = self._changes(directions, mixes)
            # Near the path, rounding in the caller's functions may hide the decrease.
            full = self.decrement < QUADRATIC and steps[0] == 1 and changes[0] < 1
            k = 0 if full else changes.argmin()
            if full or changes[k] <= -_ARMIJO * steps[k] * self.decrement**2:
                return self.z + mixes[k] @ directions
            steps = steps[-1] * _LATER_TRIALS
        return None

    def _arc(self, step: float) -> np.ndarray:
        """c such that on the arc z + s·d + s²·c, curvature takes little of the slacks, judged at s = `step`.

        Straight steps beside a curved side are so short that a point which has come near one crawls along it.
        """
        slope = self.problem.arc_slope(self.z, step * self.d) / step**2
        return self._direction(-slope) if np.isfinite(slope).all() else 0 * self.d

    def keeps(self, directions: np.ndarray, mixes: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        """Whether every slack keeps that share of itself, at each z + mix·directions."""
        return self._try(directions, mixes, shares, sums=False) < np.inf

    def _changes(self, directions: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """How F changes on the way to each z + mix·directions; infinite where a slack gets too small.

        Slope and curvature are summed apart, since F itself has too few digits left when r is small.
        """
        changes, state = self._try(directions, mixes, _KEEP_EXACTLY, sums=True), self.state
        for k in np.flatnonzero(changes < np.inf):
            move = mixes[k] @ directions
            lost, x = self._lost(move), state.x + move[:-1]
            stretch = np.hypot(self._radius, x - state.anchor) - self._stretch
            changes[k] += self._residual @ move + log_remainder(1 - lost, lost.sum())
            changes[k] += state.anchor_weight * (stretch / self._radius).sum() - self.anchor_slope @ move[:-1]
            if not self.problem.linear:
                changes[k] += (self.problem.cost.value(x) - self.fun - self._slope @ move) / state.r
        return np.where(np.isfinite(changes), changes, np.inf)

    def active_signs(self, *, lowers_r: bool) -> tuple[np.ndarray, np.ndarray]:
        """The signs of the rows' sides, and of the bounds, that the `tangent` is heading for."""
        d, bounds = self.tangent(lowers_r=lowers_r, raises_penalty=True), self._bounds
        return self.problem.active_signs(self.z, d), bounds.active_signs(bounds.shrinkage(d[:-1], 0))

    def multipliers(self) -> np.ndarray:
        return self._multipliers(self.d, self._nu, 1.0)

    def refined(self, y: np.ndarray) -> np.ndarray:
        """The `multipliers` without the errors that the anchor and the system's rounding leave in them."""
        problem, r = self.problem, self.state.r
        of_bounds = r * (self._of_bounds.v + self._of_bounds.vv * self.d[:-1])
        for _ in range(2):
            residual = self._slope[:-1] + problem.audit(self.state.x, y).slope + of_bounds
            d, nu = self._solve(np.append(-residual / r, 0), 0 * self._misses)
            better = y + self._multipliers(d, nu, 0.0)
            flipped = better * y <= 0
            flipped[problem.equations] = False
            y, of_bounds = np.where(flipped, 0, better), of_bounds + r * self._of_bounds.vv * d[:-1]
        return y

    def _factor(self, H: np.ndarray) -> None:
        self._saddle = Saddle(H[np.ix_(self._free, self._free)], self._E[:, self._free])

    def _solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = np.zeros(len(f))
        d[self._free], nu = self._saddle.solve(f[self._free], g)
        return d, nu

    def _direction(self, f: np.ndarray, g: np.ndarray | None = None) -> np.ndarray:
        d, _ = self._solve(f, 0 * self._misses if g is None else g)
        return d

    def _spread(self) -> float:
        """How much the cost varies over Dikin's ellipsoid: the r at which it weighs as much as the rest."""
        return float(np.sqrt(np.abs(self._slope @ self._direction(self._slope))))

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
        least, sums_found = self.problem.trials(self.z, directions, mixes[inside], sums)
        above[inside] = np.where(least >= shares[inside], sums_found, np.inf)
        return above

    def _multipliers(self, d: np.ndarray, nu: np.ndarray, base: float) -> np.ndarray:
        y = self.problem.multipliers(self.z, d, base)
        y[self.equations.rows] = nu
        return self.state.r * y
