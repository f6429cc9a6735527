"""What one shard knows of a block of constraints. Rows are numbered through all blocks, in their order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.barrier.sides import BarrierSides, blocking, log_remainder
from parsolve.constraints import checked_sides
from parsolve.data import Block, dense, require_finite
from parsolve.errors import InputError
from parsolve.linalg.farkas import weighed_sides
from parsolve.linalg.products import Matrix

ROUNDING = 1e-13  # a sum counts as zero if it is below this share of the sum of its terms' sizes
LAST_DIGITS = 1e-15  # the share by which a sum is commonly off, even at the best x that floats can hold
_CANCELLING = 1e-5  # of a row's terms, which its violation may be compared with where they cancel
_FEW = 8  # if under one row in this many is needed, copying them is cheaper than a pass over all

quietly = np.errstate(all="ignore")


class Breach(NamedTuple):
    """The most by which a point breaks some rows."""

    violation: float = 0.0
    relative_violation: float = 0.0
    """Of a row, over the largest of its side, its norm up to 1, and a share of its terms."""
    distance: float = 0.0
    """The farthest that x lies outside a row, beyond rounding, in the problem's units."""


class Audit(NamedTuple):
    """The `Breach` of the caller's own rows at a point x, and sums over them with multipliers y."""

    violation: float
    relative_violation: float
    distance: float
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


def plain_norms(J: Block, units: np.ndarray | float = 1.0) -> np.ndarray:
    return np.sqrt(Matrix(J).row_sums(2, np.full(J.shape[1], units**2)))


def row_norms(A: Block, units: np.ndarray) -> np.ndarray:
    """With the unknowns in these units. An empty row has 1."""
    norms = plain_norms(A, units)
    return np.where(norms > 0, norms, 1)


def _is_absent(side: np.ndarray) -> bool:
    """Whether it was given as one infinite number, which `checked_sides` spreads over the rows."""
    return not side.strides[0] and bool(np.isinf(side[0]))


def of_rows(function: Callable[[Block], np.ndarray], J: Block, own: np.ndarray) -> np.ndarray:
    """`function(J)[own]`, for a function that gives a number for each row."""
    return function(J[own]) if len(own) < J.shape[0] // _FEW else function(J)[own]


class Part(ABC):
    """Rows `first` and on. Every method is a function of its arguments; what is kept is only a cache."""

    sides: BarrierSides

    def __init__(self, first: int, lower: np.ndarray, upper: np.ndarray) -> None:
        self.first, self.rows, self.lower, self.upper = first, slice(first, first + len(lower)), lower, upper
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
    def sources(self) -> tuple[Block, ...]:
        """The arrays that were sharded, each with an entry for every row."""

    @abstractmethod
    def _ratios(self, z: np.ndarray, mix: np.ndarray, shrinkages: Sequence[np.ndarray]) -> np.ndarray:
        """The slacks at z over the present ones. z is reached by a `mix` of steps with these `shrinkages`."""

    def _stated(self, x: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The values in the caller's units."""
        return found

    def scale(self, own: np.ndarray) -> np.ndarray:
        """How much each of these rows, counted from `first`, changes over a unit of distance."""
        return np.asarray(self.sides.scale)[own]

    def _present_scale(self, J: Block, own: np.ndarray) -> np.ndarray:
        """`scale` where the gradients are J."""
        return self.scale(own)

    def own(self, rows: np.ndarray) -> np.ndarray:
        """Those of the sorted `rows` that lie here, counted from `first`."""
        return rows[slice(*np.searchsorted(rows, (self.rows.start, self.rows.stop)))] - self.first

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far each row lies outside its sides; if negative, how far inside."""
        found = self.values(x)
        if _is_absent(self.lower):
            return np.subtract(found, self.upper, out=found)
        if _is_absent(self.upper):
            return np.subtract(self.lower, found, out=found)
        return np.maximum(found - self.upper, self.lower - found, out=found)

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

    def count_sides(self) -> tuple[int]:
        return (self.sides.count,)

    def equations(self) -> tuple[np.ndarray]:
        return (self.first + np.flatnonzero(self.lower == self.upper),)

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
        own = self.own(rows)
        return Linearized(*self._chosen(x, own), self.lower[own], self.upper[own], self.scale(own))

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
            room = np.minimum(np.abs(self.upper - found), np.abs(found - self.lower))
        if stride > 1 and isinstance(self, LinearPart):
            J, room = (rows[-self.first % stride :: stride] for rows in (J, room))
        T = dense(T) if isinstance(J, np.ndarray) else T
        for rows, tile in Matrix(J).tiles():
            sizes = plain_norms(tile, units) + room[rows]
            counts = (sizes > 0) & ((tile != 0).sum(axis=1) > isinstance(self, LinearPart))
            gram += Matrix(tile @ T).gram(np.where(counts, sizes**-2.0, 0))
        return (gram,)

    @quietly
    def lagrangian(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray]:
        return (np.zeros((len(x), len(x))) + self.curvature(x, y[self.rows]),)

    @quietly
    def audit(self, x: np.ndarray, y: np.ndarray) -> Audit:
        found, J, y, lower, upper = self.values(x), self.jacobian(x), y[self.rows], self.lower, self.upper
        worst, used = self.breach(x, found, J), np.flatnonzero(y)
        price = np.abs(y[used]) @ self._present_scale(J, used)
        if len(used) < len(y) // _FEW:
            J, y, found, lower, upper = (rows[used] for rows in (J, y, found, lower, upper))
        side = weighed_sides(y, lower, upper)
        products = y * (found - side)
        slope, terms, weight = Matrix(J).transposed(y), Matrix(J).term_sizes(y), np.abs(y * side).sum()
        return Audit(*worst, slope, terms, products.sum(), np.abs(products).sum(), weight, price)

    def breach(self, x: np.ndarray, found: np.ndarray, J: Block) -> Breach:
        """At x, where the rows have the values `found` and the gradients J."""
        stated = self._stated(x, found)
        if not len(broken := np.flatnonzero(~((stated <= self.upper) & (stated >= self.lower)))):
            return Breach()
        nearest = np.clip(stated[broken], self.lower[broken], self.upper[broken])
        outside, scale = np.abs(stated[broken] - nearest), self._present_scale(J, broken)
        terms = of_rows(lambda rows: Matrix(rows).row_sums(1, np.abs(x)), J, broken)
        sizes = np.maximum(np.maximum(np.abs(nearest), np.minimum(1, scale)), _CANCELLING * terms)
        distances = (outside - LAST_DIGITS * terms) / scale
        return Breach(outside.max(), (outside / sizes).max(), distances.max(initial=0.0))


class LinearPart(Part):
    """The norms and the barrier's `sides` wait until they are needed: a working set needs few of them."""

    @quietly
    def __init__(self, start: int, name: str, offset: int, A: Block, *sides: ArrayLike) -> None:
        entries = A.ravel() if isinstance(A, np.ndarray) else A.data
        if not np.isfinite(entries @ entries) and not np.isfinite(norms := plain_norms(A)).all():
            require_finite(A, name, start)
            raise InputError(f"row {start + np.isinf(norms).argmax()} of {name} overflows; scale it down")
        super().__init__(offset + start, *checked_sides(name, start, A.shape[0], *sides))
        self.A, self._units = A, np.ones(A.shape[1])

    @cached_property
    def sides(self) -> BarrierSides:  # type: ignore[override]
        return BarrierSides(self.lower, self.upper, row_norms(self.A, self._units))

    def measure(self, units: np.ndarray) -> tuple[()]:
        """Take the rows' norms with the unknowns in these units."""
        self._units = units
        vars(self).pop("sides", None)
        return ()

    def scale(self, own: np.ndarray) -> np.ndarray:
        is_few = len(own) < len(self.lower) // _FEW
        return row_norms(self.A[own], self._units) if is_few else super().scale(own)

    def sources(self) -> tuple[Block, ...]:
        return self.A, self.lower, self.upper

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

    def stopping(self, ray: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows, counted from `first`, that stop `ray` beyond rounding; and the rates at which they do."""
        rates = self.values(ray)
        own = np.flatnonzero(blocking(rates, self.lower, self.upper, 0.0))
        terms = of_rows(lambda rows: Matrix(rows).row_sums(1, np.abs(ray)), self.A, own)
        own = own[np.abs(rates[own]) > ROUNDING * terms]
        return own, np.abs(rates[own])

    @quietly
    def blocking_rows(self, ray: np.ndarray, near: float) -> tuple[np.ndarray, np.ndarray]:
        """BᵀB and BᵀB·ray for the unit rows B that stop or nearly stop `ray`."""
        rates, scale = self.values(ray), self.sides.scale
        weights = blocking(rates, self.lower, self.upper, -near * scale) / scale**2
        gram, (push,) = Matrix(self.A).gram_and_products(weights, (weights * rates)[None])
        return gram, push
