"""The damped Gauss-Newton model of the cost around a point, and its minimizer on a face.

With g = JᵀF, B = JᵀJ and the scale D of the unknowns, the model is g·d + ½d·Bd + ½λ‖Dd‖². The three kinds
differ in what they know of B: its entries, a triangle with RᵀR = B, or only its products.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from parsolve.backends import Max, Sum
from parsolve.linalg.cholesky import with_least_shift
from parsolve.lsq.problem import Problem
from parsolve.lsq.state import EPS, Point

_WORST_GRAM = 1e11  # a condition number of B beyond which a step has few digits left
_RADIUS_SLACK = 1.1  # a step may be this much longer than the radius, as in Moré (1978)
_RADIUS_FITS = 30  # Newton steps on the damping; two or three are usual
_LOOSEST_FORCING = 1e-2  # conjugate gradients always reduce the slope's square to this share
_SLOW_GAIN = 0.1  # of their best step's gain; with less, they give up a face that leads out of the box


class Model(ABC):
    def __init__(
        self, problem: Problem, point: Point, scale: np.ndarray, damping: float, radius: float = np.inf
    ) -> None:
        self.problem, self.point, self.scale = problem, point, scale
        self.damping, self.radius = damping, radius
        self.low, self.high = problem.lo - point.x, problem.hi - point.x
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
        for _ in range(_RADIUS_FITS):
            U, correction = self.factor(free, self.weights, d)
            target[free] = d[free] + correction
            if d.any() or not (length := self.length(target)) > _RADIUS_SLACK * self.radius:
                break
            # Newton's method on 1/length (Moré, 1978) approaches the fitting damping from below.
            q, _ = lapack.dtrtrs(U, (self.scale**2 * target / length)[free], trans=1)
            self.damping += float((length / self.radius - 1) / (q @ q))
            self.limited = True
        return target


class Gram(Factored):
    def slope(self, d: np.ndarray) -> np.ndarray:
        return self.point.gradient + self.point.matrix @ d

    def factor(self, free: np.ndarray, weights: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            U, _ = with_least_shift(partial(self.attempt, free, weights), self.floor)
        except FloatingPointError:  # the model has overflowed; a step of NaN is refused like any bad one
            U = np.full((free.sum(),) * 2, np.nan)
        inverse_condition, _ = lapack.dpocon(U / np.linalg.norm(U, axis=0), 1.0)
        self.doubtful = not inverse_condition * _WORST_GRAM > 1
        correction, _ = lapack.dpotrs(U, -self.damped_slope(d)[free])
        return U, correction

    def attempt(self, free: np.ndarray, weights: np.ndarray, floor: float) -> np.ndarray | None:
        """U with this floor under the damping, if that makes B positive definite."""
        assert self.point.matrix is not None
        self.floor, B = floor, self.point.matrix[np.ix_(free, free)].T
        np.fill_diagonal(B, B.diagonal() + np.maximum(weights, self.weights)[free])
        U, failed = lapack.dpotrf(B, overwrite_a=True)
        return None if failed else U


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
        triangle, *_ = lapack.dtpqrt(0, min(k + 1, 32), damping, rows, overwrite_a=True)
        U = np.asfortranarray(triangle[:k, :k])
        correction, _ = lapack.dtrtrs(U, -triangle[:k, k])
        return U, correction


@dataclass
class _Search:
    """The owned slices of the vectors of conjugate gradients. Its methods work on a range of them."""

    weights: np.ndarray
    inverse: np.ndarray
    """The preconditioner, which is 0 off the face."""
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    d: np.ndarray
    residual: np.ndarray
    direction: np.ndarray

    def measure(self, start: int, stop: int, product: np.ndarray) -> tuple[float, float, float, float]:
        """Damp the `product` with B. Return the curvature, and the scaled products of d and the direction."""
        own = slice(start, stop)
        product[own] += self.weights[own] * self.direction[own]
        d, p = self.scale[own] * self.d[own], self.scale[own] * self.direction[own]
        return self.direction[own] @ product[own], d @ d, d @ p, p @ p

    def advance(self, start: int, stop: int, alpha: float, product: np.ndarray) -> tuple[float, bool]:
        """Return the preconditioned square of the new residual, and whether d has left the box."""
        own = slice(start, stop)
        d, residual = self.d[own], self.residual[own]
        d += alpha * self.direction[own]
        residual -= alpha * product[own]
        return residual @ (self.inverse[own] * residual), bool(
            ((d < self.low[own]) | (d > self.high[own])).any()
        )

    def turn(self, start: int, stop: int, beta: float) -> tuple[()]:
        own = slice(start, stop)
        self.direction[own] = self.inverse[own] * self.residual[own] + beta * self.direction[own]
        return ()


class ConjugateGradients(Model):
    """B is known by its products, at a pass each. The radius ends the iteration as in Steihaug (1983)."""

    _last_step = _last_product = np.empty(0)

    def slope(self, d: np.ndarray) -> np.ndarray:
        if not np.array_equal(d, self._last_step):  # a repeated question costs no pass
            space = self.problem.space
            product = space.whole(self.problem.product(self.point, space.own(d))) if d.any() else d
            self._last_step, self._last_product = d, product
        return self.point.gradient + self._last_product

    def on_face(self, free: np.ndarray, d: np.ndarray) -> np.ndarray:
        problem, space, slope = self.problem, self.problem.space, self.damped_slope(d)
        inverse = np.where(free, 1 / self.scale**2, 0)
        given = self.weights, inverse, self.scale, self.low, self.high, d.copy(), -slope, -inverse * slope
        search, square = _Search(*map(space.own, given)), float(slope @ (inverse * slope))
        goal, best = self._forcing(free, slope) * square, 0.0
        # The limit grows: short runs serve far from the solution, but near it restarts cost digits.
        for _ in range(min(100 * problem.sampling.njev**2, 50 * len(d))):
            product = problem.product(self.point, search.direction)
            curvature, dd, dp, pp = space.combine(search.measure, product, into=[Sum()] * 4)
            if not curvature > 0:
                break
            alpha, before = square / curvature, square
            if dd + alpha * (2 * dp + alpha * pp) > self.radius**2:
                self.limited = True
                alpha = (np.sqrt(dp**2 + pp * max(0, self.radius**2 - dd)) - dp) / pp
                return space.whole(search.d + alpha * search.direction)
            square, outside = space.combine(search.advance, alpha, product, into=(Sum(), Max()))
            best = max(best, gain := alpha * before)
            # Outside the box this is the wrong face, and a rough minimizer will do (Moré and Toraldo, 1991).
            if not square > goal or (gain < _SLOW_GAIN * best and outside):
                break
            space.combine(search.turn, square / before)
        return space.whole(search.d)

    def _forcing(self, free: np.ndarray, slope: np.ndarray) -> float:
        """The share of the slope's square that may remain: less as the solution nears, down to rounding."""
        point = self.point
        steepness = float(np.linalg.norm(slope[free] / point.norms[free]))
        nearness = min(steepness, point.residual_norm) / point.size
        return float(np.clip(nearness, EPS, _LOOSEST_FORCING))


MODELS: dict[str, type[Model]] = {"gram": Gram, "tsqr": Tsqr, "cg": ConjugateGradients}
