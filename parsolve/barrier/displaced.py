"""The quantities of Hall (1992) at one point, for a problem small enough to be held whole.

With slacks s = −g(x) > 0 and b = Σ ∇gᵢ/sᵢ, the barrier function is F_r = f/r − Σ ln sᵢ.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from parsolve.barrier.problem import Program
from parsolve.barrier.saddle import Saddle

_GOLDEN = (np.sqrt(5) - 1) / 2


class Walls:
    """Every finite side of the rows, and then of the bounds, as a constraint gᵢ(x) ≤ 0."""

    def __init__(self, program: Program, x: np.ndarray) -> None:
        self.program = program
        _, _, lower, upper, _ = program.linearize(x, np.arange(program.m))
        sides = np.array([np.append(upper, program.box[1]), np.append(lower, program.box[0])])
        kinds, self._places = np.nonzero(np.isfinite(sides))
        self._signs, self._sides = 1.0 - 2 * kinds, sides[kinds, self._places]

    def __len__(self) -> int:
        return len(self._places)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g(x) and its Jacobian."""
        values, J, *_ = self.program.linearize(x, np.arange(self.program.m))
        values, J = np.append(values, x)[self._places], np.vstack((J, np.eye(len(x))))[self._places]
        return self._signs * (values - self._sides), self._signs[:, None] * J

    def signed(self, weights: np.ndarray) -> list[np.ndarray]:
        """A weight for each wall, as one for each row and one for each bound."""
        m, n = self.program.m, self.program.n
        return np.split(np.bincount(self._places, self._signs * weights, m + n), [m])


class Point:
    """Only `feasible` may be asked of a point that is not strictly feasible."""

    def __init__(self, walls: Walls, x: np.ndarray) -> None:
        self.walls, self.x, self._cost = walls, x, walls.program.cost
        lo, hi = walls.program.box
        self.feasible = bool(((lo < x) & (x < hi)).all())
        if self.feasible:
            g, self.J = walls.at(x)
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

    def moved(self, step: np.ndarray) -> Point:
        return Point(self.walls, self.x + step)

    def gradient(self, r: float) -> np.ndarray:
        return self.slope / r + self.b

    def newton(self, r: float) -> tuple[np.ndarray, float]:
        """Newton's direction for F_r, and the decrement λ."""
        scaled, gradient = self.J / self.slacks[:, None], self.gradient(r)
        d, _ = Saddle(self._lagrangian(r) / r + scaled.T @ scaled, self.J[:0]).solve(-gradient, np.empty(0))
        return d, float(np.sqrt(np.abs(gradient @ d)))

    def centred(self, r: float) -> Point:
        """The minimizer of F_r along Newton's direction, by golden section."""
        d = self.newton(r)[0]

        def change(step: float) -> float:
            point = self.moved(step * d)
            if not point.feasible:
                return np.inf
            return float((point.fun - self.fun) / r - np.log(point.slacks / self.slacks).sum())

        low, high = 0.0, 2.0
        left, right = change(high - _GOLDEN * high), change(_GOLDEN * high)
        while high - low > 1e-4 * high > 1e-20:
            if left <= right:
                high = low + _GOLDEN * (high - low)
                left, right = change(high - _GOLDEN * (high - low)), left
            else:
                low = high - _GOLDEN * (high - low)
                left, right = right, change(low + _GOLDEN * (high - low))
        point = self.moved((low + high) / 2 * d)
        return point if point.feasible else self

    def displaced(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The SQP step that aims to multiply every slack by `alpha` (section 4.1), and its multipliers."""
        return self._sqp.solve(-self.slope, (1 - alpha) * self.slacks)

    @cached_property
    def _sqp(self) -> Saddle:
        return Saddle(self._lagrangian(self.ideal_r), self.J)

    def _lagrangian(self, r: float) -> np.ndarray:
        y, _ = self.walls.signed(r / self.slacks)
        return self._cost.hessian(self.x) + self.walls.program.curvature(self.x, y)
