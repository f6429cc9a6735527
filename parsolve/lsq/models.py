"""The damped Gauss-Newton model of the cost around a point, and its minimizer on a face.

With g = JᵀF, B = JᵀJ and the scale D of the unknowns, the model is g·d + ½d·Bd + ½λ‖Dd‖². The three kinds
differ in what they know of B: its entries, a triangle with RᵀR = B, or only its products.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from parsolve.lsq.problem import EPS, Objective, Point

_WORST_GRAM = 1e11  # a condition number of B beyond which a step has few digits left


class Model(ABC):
    def __init__(
        self, objective: Objective, point: Point, scale: np.ndarray, damping: float, radius: float = np.inf
    ) -> None:
        self.objective, self.point, self.scale = objective, point, scale
        self.damping, self.radius = damping, radius
        self.low, self.high = objective.lo - point.x, objective.hi - point.x
        """The bounds on a step."""
        self.limited = False
        """Whether the radius cut the step short."""
        self.doubtful = False
        """Whether B was too ill-conditioned for this kind of model."""
        # Without this floor, the gradient's rounding error would drive x along J's null space.
        self.floor = 1e3 * EPS * max(point.residual_norm / point.size, 10 * EPS)

    @abstractmethod
    def slope(self, d: np.ndarray) -> np.ndarray:
        """g + Bd."""

    @abstractmethod
    def on_face(self, free: np.ndarray, d: np.ndarray) -> np.ndarray:
        """The model's minimizer among the steps that differ from `d` only in the `free` unknowns."""

    def decrease(self, d: np.ndarray) -> float:
        """What the undamped model promises for the step `d`."""
        return -float((self.point.gradient + self.slope(d)) @ d) / 2

    def allows(self, d: np.ndarray) -> bool:
        return bool(((self.low <= d) & (d <= self.high)).all())

    def length(self, d: np.ndarray) -> float:
        return float(np.linalg.norm(self.scale * d))

    @property
    def weights(self) -> np.ndarray:
        """What the damping adds to B's diagonal."""
        return self.damping * self.scale**2 + self.floor * self.point.norms**2

    def damped_slope(self, d: np.ndarray) -> np.ndarray:
        return self.slope(d) + self.weights * d

    def value(self, d: np.ndarray) -> float:
        return float((self.point.gradient + self.damped_slope(d)) @ d) / 2


class Factored(Model):
    """A model that is solved by an upper triangle U, with UᵀU the damped B of the free unknowns."""

    @abstractmethod
    def factor(self, free: np.ndarray, weights: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U with `weights` as the damping, and the correction to `d` on the face."""

    def on_face(self, free: np.ndarray, d: np.ndarray) -> np.ndarray:
        target = d.copy()
        for _ in range(30):
            U, correction = self.factor(free, self.weights, d)
            target[free] = d[free] + correction
            if d.any() or not (length := self.length(target)) > 1.1 * self.radius:
                break
            # Newton's method on 1/length (Moré, 1978) approaches the fitting damping from below.
            pull = lapack.dtrtrs(U, (self.scale**2 * target / length)[free], trans=1)[0]
            self.damping += float((length / self.radius - 1) / (pull @ pull))
            self.limited = True
        return target


class Gram(Factored):
    def slope(self, d: np.ndarray) -> np.ndarray:
        return self.point.gradient + self.point.matrix @ d

    def factor(self, free: np.ndarray, weights: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.point.matrix is not None
        for _ in range(100):
            B = self.point.matrix[np.ix_(free, free)].T
            diagonal = B.diagonal() + np.maximum(weights, self.weights)[free]
            np.fill_diagonal(B, diagonal)
            U, failed = lapack.dpotrf(B, overwrite_a=True)
            if not failed:
                break
            self._stiffen()
        self.doubtful = not lapack.dpocon(U / np.sqrt(diagonal), 1.0)[0] * _WORST_GRAM > 1
        return U, lapack.dpotrs(U, -self.damped_slope(d)[free])[0]

    def _stiffen(self) -> None:
        """Add to the diagonal of a matrix that was not positive definite."""
        self.floor = max(10 * self.floor, EPS)


class Tsqr(Factored):
    def _residual(self, d: np.ndarray) -> np.ndarray:
        return self.point.matrix @ np.append(d, 1.0)

    def slope(self, d: np.ndarray) -> np.ndarray:
        return (self._residual(d) @ self.point.matrix)[:-1]

    def factor(self, free: np.ndarray, weights: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.point.matrix is not None
        roots, k = np.sqrt(weights[free]), int(free.sum())
        rows = np.column_stack((self.point.matrix[:, :-1][:, free], self._residual(d)))
        damping = np.zeros((k + 1, k + 1), order="F")
        np.fill_diagonal(damping[:k], roots)
        damping[:k, k] = roots * d[free]
        triangle = lapack.dtpqrt(0, min(k + 1, 32), damping, rows, overwrite_a=True)[0]
        U = np.asfortranarray(triangle[:k, :k])
        return U, lapack.dtrtrs(U, -triangle[:k, k])[0]


class Products(Model):
    """Conjugate gradients, with a pass for each step; the radius ends them as in Steihaug (1983)."""

    _last = (np.empty(0), np.empty(0))

    def slope(self, d: np.ndarray) -> np.ndarray:
        if not np.array_equal(d, self._last[0]):  # a repeated question costs no pass
            self._last = (d, self.objective.product(self.point, d) if d.any() else d)
        return self.point.gradient + self._last[1]

    def on_face(self, free: np.ndarray, d: np.ndarray) -> np.ndarray:
        weights, inverse = self.weights, np.where(free, 1 / self.scale**2, 0)
        residual = -self.damped_slope(d)
        way = inverse * residual
        square = residual @ way
        goal, best = self._forcing(free, residual) * square, 0.0
        # The limit grows: short runs serve far from the solution, but near it restarts cost digits.
        for _ in range(min(100 * self.objective.sampling.njev**2, 50 * len(d))):
            pushed = self.objective.product(self.point, way) + weights * way
            if not (curvature := way @ pushed) > 0:
                break
            alpha = square / curvature
            if self.length(moved := d + alpha * way) > self.radius:
                self.limited = True
                return d + self._to_radius(d, way) * way
            d, residual = moved, residual - alpha * pushed
            best = max(best, gain := alpha * square)
            square, before = residual @ (inverse * residual), square
            # Outside the box this is the wrong face, and a rough minimizer will do (Moré and Toraldo, 1991).
            if not square > goal or (gain < 0.1 * best and not self.allows(d)):
                break
            way = inverse * residual + square / before * way
        return d

    def _forcing(self, free: np.ndarray, slope: np.ndarray) -> float:
        """The share of the slope's square that may remain: less as the solution nears, down to rounding."""
        point = self.point
        steepness = float(np.linalg.norm(slope[free] / point.norms[free]))
        nearness = min(steepness, point.residual_norm) / point.size
        return float(np.clip(nearness, EPS, 1e-2))

    def _to_radius(self, d: np.ndarray, way: np.ndarray) -> float:
        a, b = self.length(way) ** 2, (self.scale**2 * d) @ way
        return float((np.sqrt(b**2 + a * max(0, self.radius**2 - self.length(d) ** 2)) - b) / a)


MODELS: dict[str, type[Model]] = {"gram": Gram, "tsqr": Tsqr, "cg": Products}
