"""What one shard knows of a block of constraints. Rows are numbered through all blocks, in their order."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.barrier.functions import differenced, square, squared_balls
from parsolve.barrier.sides import BarrierSides, log_remainder
from parsolve.constraints import CheckedSmooth, checked_sides
from parsolve.data import Block, dense, require_finite
from parsolve.errors import InputError
from parsolve.linalg.farkas import weighed_sides
from parsolve.linalg.products import Matrix

ROUNDING = 1e-13  # a sum counts as zero if it is below this share of the sum of its terms' sizes
LAST_DIGITS = 1e-15  # the share by which a sum is commonly off, even at the best x that floats can hold
_CANCELLING = 1e-5  # of a row's terms, which its violation may be compared with where they cancel
_FEW = 8  # if under one row in this many is needed, copying them is cheaper than a pass over all

quietly = np.errstate(all="ignore")


class Audit(NamedTuple):
    """Sums over the caller's own rows, for a point x and multipliers y."""

    violation: float
    relative_violation: float
    """Of a row, over the largest of its side, its norm up to 1, and a share of its terms."""
    distance: float
    """The farthest that x lies outside a row, beyond rounding, in the problem's units."""
    slope: np.ndarray
    """Σ yᵢ·∇(row i)."""
    slope_terms: np.ndarray
    """The same sum of absolute values."""
    surplus: float
    """Σ yᵢ·(valueᵢ − sideᵢ)."""
    complementarity: float
    """The same sum of absolute values."""
    weight: float
    """Σ |yᵢ·sideᵢ|."""
    price: float
    """Σ |yᵢ|·‖row i‖: what the least cost gains if all rows move out by a unit of distance."""


class Linearized(NamedTuple):
    values: np.ndarray
    J: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray


def _norms(J: Block, units: np.ndarray | float = 1.0) -> np.ndarray:
    return np.sqrt(Matrix(J).row_sums(2, np.ones(J.shape[1]) * units**2))


class Part(ABC):
    """Rows `first` and on. Every method is a function of its arguments; what is kept is only a cache."""

    sides: BarrierSides

    def __init__(self, first: int, count: int) -> None:
        self.first, self.rows = first, slice(first, first + count)
        self._z = np.empty(0)
        self._shrinkages: dict[bytes, np.ndarray] = {}

    @abstractmethod
    def values(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def jacobian(self, x: np.ndarray) -> Block: ...

    @abstractmethod
    def curvature(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
        """Σ weights·∇²(row)."""

    @abstractmethod
    def _ratios(self, z: np.ndarray, mix: np.ndarray, shrinkages: Sequence[np.ndarray]) -> np.ndarray:
        """The slacks at z over the present ones. z is reached by a `mix` of steps with these `shrinkages`."""

    def _stated(self, x: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The values in the caller's units."""
        return found

    def _present_scale(self, J: Block) -> np.ndarray:
        """How much each row changes over a unit of distance, where its gradients are J."""
        return np.asarray(self.sides.scale)

    def _move(self, z: np.ndarray) -> None:
        if not np.array_equal(z, self._z):
            self.sides.move(self.values(z[:-1]), z[-1])
            self._z, self._shrinkages, self._J = z.copy(), {}, self.jacobian(z[:-1])

    def _lost(self, z: np.ndarray, d: np.ndarray) -> np.ndarray:
        self._move(z)
        if (key := d.tobytes()) not in self._shrinkages:
            if len(self._shrinkages) > 2:
                self._shrinkages.popitem()
            self._shrinkages[key] = self.sides.shrinkage(Matrix(self._J).times(d[:-1]), d[-1])
        return self._shrinkages[key]

    def count_sides(self) -> tuple[int, int]:
        return self.sides.count, int(self.sides.equal.sum())

    def equations(self) -> tuple[np.ndarray]:
        return (self.first + np.flatnonzero(self.sides.equal),)

    @quietly
    def clearance(self, x: np.ndarray) -> tuple[float]:
        """The least slack, as a distance."""
        slacks = self.sides.slacks(self.values(x), 0.0)
        return (np.min([np.inf, *((slack / self.sides.scale).min() for slack in slacks)]),)

    @quietly
    def barrier(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of −Σ ln slack."""
        self._move(z)
        v, vt, vv, t, tt = self.sides.derivatives()
        gram, (gradient, mixed) = Matrix(self._J).gram_and_products(vv, np.array([v, vt]))
        gram += self.curvature(z[:-1], v)
        return np.append(gradient, t), np.block([[gram, mixed[:, None]], [mixed, tt]])

    @quietly
    def most_lost(self, z: np.ndarray, d: np.ndarray) -> tuple[float]:
        """The largest share of a slack that a unit step along d takes, to first order."""
        return (self._lost(z, d).max(initial=0.0),)

    @quietly
    def trials(
        self, z: np.ndarray, directions: np.ndarray, mixes: np.ndarray, sums: bool
    ) -> tuple[np.ndarray, ...]:
        """At each z + mix·directions, the least ratio of new slack to old and, if `sums`, `log_remainder`."""
        shrinkages = [self._lost(z, d) for d in directions]
        totals, (least, above) = [lost.sum() for lost in shrinkages], np.zeros((2, len(mixes)))
        for k, mix in enumerate(mixes):
            ratios = self._ratios(z + mix @ directions, mix, shrinkages)
            least[k] = ratios.min(initial=1.0)
            above[k] = log_remainder(ratios, mix @ totals) if sums else 0
        return least, above

    @quietly
    def multipliers(self, z: np.ndarray, d: np.ndarray, base: float) -> tuple[np.ndarray]:
        return (self.sides.multipliers(self._lost(z, d), base),)

    @quietly
    def active_signs(self, z: np.ndarray, d: np.ndarray) -> tuple[np.ndarray]:
        return (self.sides.active_signs(self._lost(z, d)),)

    @quietly
    def linearize(self, x: np.ndarray, rows: np.ndarray) -> Linearized:
        """Those of the sorted `rows` that lie here."""
        own = rows[slice(*np.searchsorted(rows, (self.rows.start, self.rows.stop)))] - self.first
        sides = (self.sides.lower, self.sides.upper, np.asarray(self.sides.scale))
        return Linearized(*self._chosen(x, own), *(side[own] for side in sides))

    def _chosen(self, x: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(x)[own], dense(self.jacobian(x)[own])

    @quietly
    def gram(
        self, T: Block, x: np.ndarray, units: np.ndarray, stride: int, by_nearness: bool
    ) -> tuple[np.ndarray]:
        """BᵀB for B = J·T, with unit rows J or, `by_nearness`, smaller ones where the sides are far.

        A linear row with one entry is a bound, and is left out like the other bounds.
        """
        J, gram = self.jacobian(x), np.zeros(T.shape)
        room = np.zeros(J.shape[0])
        if by_nearness:
            found = self.values(x)
            room = np.minimum(np.abs(self.sides.upper - found), np.abs(found - self.sides.lower))
        if stride > 1 and isinstance(self, LinearPart):
            J, room = (rows[-self.first % stride :: stride] for rows in (J, room))
        T = dense(T) if isinstance(J, np.ndarray) else T
        for rows, tile in Matrix(J).tiles():
            sizes = _norms(tile, units) + room[rows]
            counts = (sizes > 0) & ((tile != 0).sum(axis=1) > isinstance(self, LinearPart))
            gram += Matrix(tile @ T).gram(np.where(counts, sizes**-2.0, 0))
        return (gram,)

    @quietly
    def lagrangian(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray]:
        return (np.zeros((len(x), len(x))) + self.curvature(x, y[self.rows]),)

    @quietly
    def audit(self, x: np.ndarray, y: np.ndarray) -> Audit:
        found, J, y, sides = self.values(x), self.jacobian(x), y[self.rows], self.sides
        stated = self._stated(x, found)
        outside = np.maximum(np.maximum(stated - sides.upper, sides.lower - stated), 0)
        broken = np.flatnonzero(outside != 0)
        sizes = np.abs(np.clip(stated[broken], sides.lower[broken], sides.upper[broken]))
        scale, few = self._present_scale(J), len(broken) < len(y) // _FEW
        row_terms = Matrix(J[broken]).row_sums(1, abs(x)) if few else Matrix(J).row_sums(1, abs(x))[broken]
        sizes = np.maximum(sizes, np.minimum(1, scale[broken]))
        relative = outside[broken] / np.maximum(sizes, _CANCELLING * row_terms)
        distances = (outside[broken] - LAST_DIGITS * row_terms) / scale[broken]
        price, used, side = np.abs(y) @ scale, np.flatnonzero(y), weighed_sides(y, sides.lower, sides.upper)
        if len(used) < len(y) // _FEW:
            J, y, found, side = J[used], y[used], found[used], side[used]
        products = y * (found - side)
        worst = outside.max(initial=0.0), relative.max(initial=0.0), distances.max(initial=0.0)
        slope, terms, weight = Matrix(J).transposed(y), Matrix(J).term_sizes(y), np.abs(y * side).sum()
        return Audit(*worst, slope, terms, products.sum(), np.abs(products).sum(), weight, price)


class LinearPart(Part):
    @quietly
    def __init__(self, start: int, name: str, offset: int, A: Block, *sides: ArrayLike) -> None:
        super().__init__(offset + start, A.shape[0])
        self.A, norms = A, _norms(A)
        if not np.isfinite(norms).all():
            require_finite(A, name, start)
            raise InputError(f"row {start + np.isinf(norms).argmax()} of {name} overflows; scale it down")
        lower, upper = checked_sides(name, start, A.shape[0], *sides)
        self.sides = BarrierSides(lower, upper, np.where(norms > 0, norms, 1))

    def measure(self, units: np.ndarray) -> tuple[()]:
        """Take the rows' norms with the unknowns in these units."""
        self.sides.scale = self.norms(units)
        return ()

    def norms(self, units: np.ndarray) -> np.ndarray:
        norms = _norms(self.A, units)
        return np.where(norms > 0, norms, 1)

    def values(self, x: np.ndarray) -> np.ndarray:
        return Matrix(self.A).times(x)

    def jacobian(self, x: np.ndarray) -> Block:
        return self.A

    def curvature(self, x: np.ndarray, weights: np.ndarray) -> float:
        return 0.0

    def _ratios(self, z: np.ndarray, mix: np.ndarray, shrinkages: Sequence[np.ndarray]) -> np.ndarray:
        ratios = 1 - mix[0] * shrinkages[0]
        for step, lost in zip(mix[1:], shrinkages[1:], strict=True):
            ratios -= step * lost
        return ratios

    def _chosen(self, x: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        J = dense(self.A[own])
        return J @ x, J

    @quietly
    def blocking_rows(self, ray: np.ndarray, near: float) -> tuple[int, np.ndarray, np.ndarray]:
        """How many rows stop `ray`; then BᵀB and BᵀB·ray for the unit rows B that stop or nearly stop it."""
        rates, scale = self.values(ray), self.sides.scale
        stopping = self.sides.blocking(rates, ROUNDING * Matrix(self.A).row_sums(1, np.abs(ray)))
        weights = self.sides.blocking(rates, -near * scale) / scale**2
        gram, (push,) = Matrix(self.A).gram_and_products(weights, (weights * rates)[None])
        return int(stopping.sum()), gram, push


class SmoothPart(Part):
    @quietly
    def __init__(
        self, start: int, block: CheckedSmooth, offset: int, x0: np.ndarray, box: np.ndarray, *data: Block
    ) -> None:
        self.given, self.data, self.box = block, data, box
        self.block = squared_balls(block)
        found = block.values(x0, data)
        self.count = len(found)
        super().__init__(offset + start, self.count)
        norms = _norms(self.jacobian(x0))
        if not (finite := np.isfinite(found + norms)).all():
            raise InputError(
                f"row {start + finite.argmin()} (counting from 0) of {block.name} or its gradient is not "
                "finite at the start; give an x0 at which it is defined"
            )
        scale = np.maximum(norms, np.abs(self.values(x0)) / (1 + np.linalg.norm(x0)))
        self.sides = BarrierSides(
            np.full(self.count, -np.inf), np.zeros(self.count), np.where(scale > 0, scale, 1)
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        if len(found := self.block.values(x, self.data)) != self.count:
            raise InputError(f"{self.block.name} returned {self.count} values at first, and now {len(found)}")
        return found

    def jacobian(self, x: np.ndarray) -> Block:
        return self.block.gradients(x, self.data, self.count)

    def curvature(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.block.hess is None:
            return differenced(lambda point: weights @ self.jacobian(point), x, self.box)
        found = self.block.hess(x.copy(), weights.copy(), *self.data)
        return square(found, len(x), f"the hess of {self.block.name}")

    def _ratios(self, z: np.ndarray, mix: np.ndarray, shrinkages: Sequence[np.ndarray]) -> np.ndarray:
        return self.sides.ratios(self.values(z[:-1]), z[-1])

    @quietly
    def arc_slope(self, z: np.ndarray, d: np.ndarray) -> tuple[np.ndarray]:
        """Σ ∇(−ln slack), weighted by the share of each slack that curvature takes in a step d."""
        taken = 1 - self._lost(z, d) - self._ratios(z + d, np.ones(1), ())
        weights = self.sides.multipliers(taken, 0.0)
        return (np.append(weights @ self._J, -weights @ self.sides.scale),)

    def _present_scale(self, J: Block) -> np.ndarray:
        norms = _norms(J)  # at a far start they were far larger
        return np.where(norms > 0, np.minimum(norms, self.sides.scale), self.sides.scale)

    def _stated(self, x: np.ndarray, found: np.ndarray) -> np.ndarray:
        return found if self.block is self.given else self.given.values(x, self.data)
