"""What one shard knows of a block of constraints. Rows are numbered through all blocks, in their order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.barrier.functions import differenced, square, squared_balls
from parsolve.barrier.sides import Sides, excess
from parsolve.constraints import CheckedSmooth, checked_sides
from parsolve.data import Block, dense, require_finite
from parsolve.errors import InputError

ROUNDING = 1e-13
"""A sum counts as zero if it is below this share of the sum of its terms' sizes."""
LAST_DIGITS = 1e-15
"""The share of its terms' sizes by which a sum is commonly off, even at the best x that floats can hold."""
_TILE = 2**15  # entries; a weighted tile stays in the cache while it is multiplied by itself

Way = Iterable[tuple[float, np.ndarray]]
"""The legs of a move: each one's length, and the slacks' shrinkage per unit of it."""

quietly = np.errstate(all="ignore")


def _tiles(J: Block) -> Iterator[tuple[slice, Block]]:
    """`J` in float64, in pieces that take little memory."""
    height = max(1, J.shape[0]) if sp.issparse(J) else max(256, _TILE // J.shape[1])
    for start in range(0, J.shape[0], height):
        rows = slice(start, start + height)
        yield rows, (J if height >= J.shape[0] else J[rows]).astype(np.float64, copy=False)


def _times(J: Block, x: np.ndarray) -> np.ndarray:
    return J @ x if J.dtype == np.float64 else np.concatenate([tile @ x for _, tile in _tiles(J)])


def _sizes(J: Block, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """|J|·|x|, for all rows or the given ones."""
    if rows is not None:
        return _sizes(J[rows], x) if len(rows) < J.shape[0] // 8 else _sizes(J, x)[rows]
    return np.concatenate([np.empty(0), *(abs(tile) @ np.abs(x) for _, tile in _tiles(J))])


def _norms(J: Block, units: np.ndarray) -> np.ndarray:
    return np.sqrt(np.concatenate([tile**2 @ units**2 for _, tile in _tiles(J)]))


def _sums(J: Block, weights: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Jᵀ·diag(weights)·J and vectors·J, in one sweep."""
    n, roots = J.shape[1], np.sqrt(weights)
    gram, products = np.zeros((n, n)), np.zeros((len(vectors), n))
    for rows, tile in _tiles(J):
        scaled = sp.diags_array(roots) @ tile if sp.issparse(tile) else tile * roots[rows, None]
        gram += dense(scaled.T @ scaled)
        products += vectors[:, rows] @ tile
    return gram, products


class Part(ABC):
    """Rows `first` and on. Every method is a function of its arguments; what is kept is only a cache."""

    sides: Sides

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
    def _ratios(self, z: np.ndarray, way: Way) -> np.ndarray:
        """The slacks at z over the present ones."""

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
            self._shrinkages[key] = self.sides.shrinkage(_times(self._J, d[:-1]), d[-1])
        return self._shrinkages[key]

    def census(self) -> tuple[int, int]:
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
        gram, (gradient, mixed) = _sums(self._J, vv, np.array([v, vt]))
        gram += self.curvature(z[:-1], v)
        return np.append(gradient, t), np.block([[gram, mixed[:, None]], [mixed, tt]])

    @quietly
    def reach(self, z: np.ndarray, d: np.ndarray) -> tuple[float]:
        """The largest share of a slack that a unit step along d takes, to first order."""
        return (self._lost(z, d).max(initial=0.0),)

    @quietly
    def trials(self, z: np.ndarray, directions: np.ndarray, mixes: np.ndarray, sums: bool) -> tuple[Any, ...]:
        """At each z + mix·directions, the least ratio of new slack to old and, if `sums`, their `excess`."""
        shrinkages = [self._lost(z, d) for d in directions]
        totals, (least, above) = [lost.sum() for lost in shrinkages], np.zeros((2, len(mixes)))
        for k, mix in enumerate(mixes):
            ratios = self._ratios(z + mix @ directions, zip(mix, shrinkages, strict=True))
            least[k] = ratios.min(initial=1.0)
            above[k] = excess(ratios, mix @ totals) if sums else 0
        return least, above

    @quietly
    def multipliers(self, z: np.ndarray, d: np.ndarray, base: float) -> tuple[np.ndarray]:
        lost = self._lost(z, d)
        return (self.sides.multipliers(lost, base),)

    @quietly
    def closing(self, z: np.ndarray, d: np.ndarray) -> tuple[np.ndarray]:
        return (self.sides.closing(self._lost(z, d)),)

    @quietly
    def linearize(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of those of the sorted `rows` that lie here: values, gradients, lower and upper sides, scales."""
        own = rows[slice(*np.searchsorted(rows, (self.rows.start, self.rows.stop)))] - self.first
        sides = (self.sides.lower, self.sides.upper, np.asarray(self.sides.scale))
        return *self._chosen(x, own), *(side[own] for side in sides)

    def _chosen(self, x: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(x)[own], dense(self.jacobian(x)[own])

    @quietly
    def gram(self, T: Block, x: np.ndarray, units: np.ndarray, stride: int, by_nearness: bool) -> np.ndarray:
        """BᵀB for B = J·T, with unit rows J or, `by_nearness`, smaller ones where the sides are far.

        A linear row with one entry is a bound, and is left out like the other bounds.
        """
        J, gram = self.jacobian(x), np.zeros(T.shape)
        sample = slice(-self.first % stride, None, stride)
        room = np.zeros(J.shape[0])
        if by_nearness:
            found = self.values(x)
            room = np.minimum(np.abs(self.sides.upper - found), np.abs(found - self.sides.lower))
        J, room = (J if stride == 1 else J[sample]), room[sample]
        T = T if sp.issparse(J) else dense(T)
        for rows, tile in _tiles(J):
            sizes = _norms(tile, units) + room[rows]
            counts = (sizes > 0) & ((tile != 0).sum(axis=1) > isinstance(self, LinearPart))
            gram += _sums(tile @ T, np.where(counts, sizes**-2.0, 0), np.empty((0, len(sizes))))[0]
        return gram

    @quietly
    def lagrangian(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray]:
        return (np.zeros((len(x), len(x))) + self.curvature(x, y[self.rows]),)

    @quietly
    def audit(self, x: np.ndarray, y: np.ndarray) -> tuple[Any, ...]:
        """The fields of `Audit`."""
        found, J, y, sides = self.values(x), self.jacobian(x), y[self.rows], self.sides
        stated = self._stated(x, found)
        outside = np.maximum(np.maximum(stated - sides.upper, sides.lower - stated), 0)
        broken = np.flatnonzero(outside != 0)
        sizes = np.abs(np.clip(stated[broken], sides.lower[broken], sides.upper[broken]))
        row_terms, scale = _sizes(J, x, broken), self._present_scale(J)
        sizes = np.maximum(sizes, np.minimum(1, scale[broken]))
        relative = outside[broken] / np.maximum(sizes, 1e-5 * row_terms)
        distances = (outside[broken] - LAST_DIGITS * row_terms) / scale[broken]
        price = np.abs(y) @ scale
        used = np.flatnonzero(y)
        if len(used) < len(y) // 4:
            J, y, found, lower, upper = (a[used] for a in (J, y, found, sides.lower, sides.upper))
        else:
            lower, upper = sides.lower, sides.upper
        side = np.where(y > 0, upper, np.where(y < 0, lower, found))
        force, terms = np.zeros((2, len(x)))
        for rows, tile in _tiles(J):
            force += y[rows] @ tile
            terms += np.abs(y[rows]) @ abs(tile)
        products, weight = y * (found - side), np.abs(y * side).sum()
        worst = outside.max(initial=0.0), relative.max(initial=0.0), distances.max(initial=0.0)
        return *worst, force, terms, products.sum(), np.abs(products).sum(), weight, price


class LinearPart(Part):
    @quietly
    def __init__(self, start: int, name: str, offset: int, A: Block, lower: Any, upper: Any) -> None:
        super().__init__(offset + start, A.shape[0])
        self.A, norms = A, _norms(A, np.ones(A.shape[1]))
        if not np.isfinite(norms).all():
            require_finite(A, name, start)
            raise InputError(f"row {start + np.isinf(norms).argmax()} of {name} overflows; scale it down")
        self.sides = Sides(
            *checked_sides(name, start, A.shape[0], lower, upper), np.where(norms > 0, norms, 1)
        )

    def measure(self, units: np.ndarray) -> tuple[()]:
        """Take the rows' norms with the unknowns in these units."""
        self.sides.scale = self.norms(units)
        return ()

    def norms(self, units: np.ndarray) -> np.ndarray:
        norms = _norms(self.A, units)
        return np.where(norms > 0, norms, 1)

    def values(self, x: np.ndarray) -> np.ndarray:
        return _times(self.A, x)

    def jacobian(self, x: np.ndarray) -> Block:
        return self.A

    def curvature(self, x: np.ndarray, weights: np.ndarray) -> float:
        return 0.0

    def _ratios(self, z: np.ndarray, way: Way) -> np.ndarray:
        ratios: Any = 1.0
        for step, lost in way:
            ratios = ratios - step * lost
        return ratios

    def _chosen(self, x: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        J = dense(self.A[own])
        return J @ x, J

    @quietly
    def obstacles(self, ray: np.ndarray, near: float) -> tuple[int, np.ndarray, np.ndarray]:
        """How many rows stop `ray`; then BᵀB and BᵀB·ray for the unit rows B that stop or nearly stop it."""
        rates, scale = self.values(ray), self.sides.scale
        stopping = self.sides.blocking(rates, ROUNDING * _sizes(self.A, ray))
        weights = self.sides.blocking(rates, -near * scale) / scale**2
        gram, (push,) = _sums(self.A, weights, (weights * rates)[None])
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
        norms = _norms(self.jacobian(x0), np.ones(len(x0)))
        if not (finite := np.isfinite(found + norms)).all():
            raise InputError(
                f"row {start + finite.argmin()} (counting from 0) of {block.name} or its gradient is not "
                "finite at the start; give an x0 at which it is defined"
            )
        scale = np.maximum(norms, np.abs(self.values(x0)) / (1 + np.linalg.norm(x0)))
        self.sides = Sides(np.full(self.count, -np.inf), np.zeros(self.count), np.where(scale > 0, scale, 1))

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

    def _ratios(self, z: np.ndarray, way: Way) -> np.ndarray:
        return self.sides.ratios(self.values(z[:-1]), z[-1])

    @quietly
    def bow(self, z: np.ndarray, d: np.ndarray) -> tuple[np.ndarray]:
        """Σ ∇(−ln slack), weighted by the share of each slack that curvature takes in a step d."""
        taken = 1 - self._lost(z, d) - self._ratios(z + d, ())
        weights = self.sides.multipliers(taken, 0.0)
        return (np.append(weights @ self._J, -weights @ self.sides.scale),)

    def _present_scale(self, J: Block) -> np.ndarray:
        norms = _norms(J, np.ones(J.shape[1]))  # at a far start they were far larger
        return np.where(norms > 0, np.minimum(norms, self.sides.scale), self.sides.scale)

    def _stated(self, x: np.ndarray, found: np.ndarray) -> np.ndarray:
        return found if self.block is self.given else self.given.values(x, self.data)
