"""The caller's smooth functions, with their values checked and missing Hessians filled in."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends import Team
from parsolve.constraints import CheckedSmooth
from parsolve.data import Block, dense, returned
from parsolve.errors import InputError
from parsolve.linalg.differences import difference_hessian

_STEP = 1e-7  # about the root of the machine's precision, which balances rounding against truncation
_LEAST_STEP = 1e-13  # of x, which a shorter step would hardly change
_NEAR_BOUND = 1e-3  # of the distance to a bound, the scale on which a function such as x·ln x bends
_CHECK_STEP = 1e-4  # of the room about x; long, as the check of a gradient is only for gross errors
_GROSS = 1e-2  # the relative error of a gradient that is refused
_BISECTIONS = 42  # they leave 2e-13 of a line, which is still longer than the rounding of x
_LASTING = 8  # a change of slope that keeps half of itself through so many bisections is a jump
_JUMP = 1e-9  # of the change along the whole line; a smaller jump may be the gradient's rounding
_COST_NOISE = 1e-12  # the relative rounding error of a cost


class Cost(Protocol):
    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` is exact, and not made of differences."""

    def value(self, x: np.ndarray) -> float: ...

    def gradient(self, x: np.ndarray) -> np.ndarray: ...

    def hessian(self, x: np.ndarray) -> np.ndarray | float: ...


@dataclass(frozen=True)
class LinearCost:
    c: np.ndarray
    has_hessian = True

    def value(self, x: np.ndarray) -> float:
        return float(self.c @ x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.c

    def hessian(self, x: np.ndarray) -> float:
        return 0.0


@dataclass(frozen=True)
class SmoothCost:
    """Every rank calls the functions, and an error on one is raised on all."""

    team: Team
    fun: Callable[[np.ndarray], ArrayLike]
    jac: Callable[[np.ndarray], ArrayLike]
    hess: Callable[[np.ndarray], ArrayLike] | None
    box: np.ndarray

    @property
    def has_hessian(self) -> bool:
        return self.hess is not None

    def value(self, x: np.ndarray) -> float:
        with self.team.together():
            return float(_numbers(self.fun(x.copy()), 1, "cost", "one real number")[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        with self.team.together():
            return self._gradient(x)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        with self.team.together():
            if self.hess is None:
                return differenced(self._gradient, x, self.box)
            return square(self.hess(x.copy()), len(x), "hess")

    def check(self, x: np.ndarray) -> None:
        """Refuse a start outside the functions' domain, and a gradient that is plainly wrong."""
        fun, gradient = self.value(x), self.gradient(x)
        if not np.isfinite(np.append(gradient, fun)).all():
            raise InputError(
                "the cost or its gradient is not finite at the start; give an x0 at which it is defined"
            )
        way = _CHECK_STEP * self._way(x)
        with np.errstate(all="ignore"):
            long, short = ((self.value(x + h * way) - self.value(x - h * way)) / (2 * h) for h in (1, 0.13))
            # The two quotients differ by about their own error.
            doubt = (
                abs(long - short) / _GROSS + _GROSS * np.abs(gradient) @ np.abs(way) + _COST_NOISE * abs(fun)
            )
            # A convex cost's slope lies between its one-sided quotients, even if the step is far too long.
            doubt += abs(self.value(x + way) + self.value(x - way) - 2 * fun) / 2
            if short and abs(long - gradient @ way) > doubt + _GROSS * abs(long):
                raise InputError(
                    "jac is not the gradient of the cost: differences at the start contradict it"
                )

    @np.errstate(all="ignore")
    def has_kink_near(self, x: np.ndarray) -> bool:
        """Whether the slope along a line through x jumps.

        The half of the line in which the slope changes more is halved again and again. A smooth cost's change
        shrinks with it, and a jump stays.
        """
        way = self._way(x)
        ends, slopes = [-0.5, 0.5], [self.gradient(x + end * way) @ way for end in (-0.5, 0.5)]
        changes, terms = [abs(slopes[1] - slopes[0])], np.abs(self.gradient(x)) @ np.abs(way)
        for _ in range(_BISECTIONS):
            slope = self.gradient(x + (middle := sum(ends) / 2) * way) @ way
            dropped = int(abs(slope - slopes[0]) > abs(slopes[1] - slope))
            ends[dropped], slopes[dropped] = middle, slope
            changes.append(abs(slopes[1] - slopes[0]))
        return bool(changes[-1] > max(changes[-_LASTING] / 2, _JUMP * changes[0], _COST_NOISE * terms))

    def _way(self, x: np.ndarray) -> np.ndarray:
        """A step in no special direction, about as long as x, which stays within the bounds both ways."""
        room = np.minimum(np.maximum(1, np.abs(x)), np.abs(self.box - x).min(axis=0))
        return room * np.cos(np.arange(len(x)) + 0.5)

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return _numbers(self.jac(x.copy()), len(x), "jac", f"the gradient, {len(x)} real numbers")


def _numbers(given: ArrayLike, size: int, name: str, wanted: str) -> np.ndarray:
    found = returned(given, name)
    found = found.toarray() if hasattr(found, "toarray") else found
    if found.size != size or found.dtype.kind not in "iuf":
        raise InputError(f"{name} must return {wanted}, not {found.dtype} of shape {found.shape}")
    return found.astype(np.float64).ravel()


def square(found: ArrayLike, size: int, name: str) -> np.ndarray:
    """A Hessian that came as an array, a sparse matrix or an operator, as a new array."""
    found = operator.matmul(found, np.eye(size)) if hasattr(found, "matvec") else found
    return _numbers(found, size * size, name, f"a real matrix of shape {(size, size)}").reshape(size, size)


def differenced(
    gradient: Callable[[np.ndarray], np.ndarray], x: np.ndarray, box: np.ndarray, step: float = _STEP
) -> np.ndarray:
    """A Hessian by one-sided differences of `gradient`, which is called inside the bounds `box` only."""
    size, room = np.maximum(1, np.abs(x)), np.abs(box - x).min(axis=0)
    # Far from the origin the step grows only with the root of x, as its rounding error does.
    steps = np.clip(_NEAR_BOUND * room, _LEAST_STEP * size, step * np.sqrt(size))
    return difference_hessian(gradient, x, steps, *box)


def squared_balls(block: CheckedSmooth) -> CheckedSmooth:
    """Balls as (‖x − center‖² − radius²)/(2·radius) ≤ 0; any other block as it is.

    The distance has a kink at the centre, which is where a barrier leads. This form is smooth, and has the
    same gradient on the sphere, and so the same multipliers.
    """
    return replace(block, g=_ball_value, jac=_ball_gradient, hess=_ball_hessian) if block.exact else block


def _divisors(radii: np.ndarray) -> np.ndarray:
    return np.where(radii > 0, radii, 1).astype(np.float64)


def _ball_value(x: np.ndarray, centers: Block, radii: np.ndarray) -> np.ndarray:
    offsets = x - dense(centers)
    return (np.einsum("ij,ij->i", offsets, offsets) - dense(radii) ** 2) / (2 * _divisors(radii))


def _ball_gradient(x: np.ndarray, centers: Block, radii: np.ndarray) -> np.ndarray:
    return (x - dense(centers)) / _divisors(radii)[:, None]


def _ball_hessian(x: np.ndarray, v: np.ndarray, centers: Block, radii: np.ndarray) -> np.ndarray:
    return (v / _divisors(radii)).sum() * np.eye(len(x))
