"""What one shard knows of a block of curved constraints g(x) ≤ 0."""

from collections.abc import Sequence

import numpy as np

from parsolve.barrier.functions import differenced, square, squared_balls
from parsolve.barrier.parts import Part, of_rows, plain_norms, quietly
from parsolve.barrier.sides import BarrierSides
from parsolve.constraints import CheckedSmooth
from parsolve.data import Block
from parsolve.errors import InputError


class SmoothPart(Part):
    @quietly
    def __init__(
        self, start: int, block: CheckedSmooth, offset: int, x0: np.ndarray, box: np.ndarray, *data: Block
    ) -> None:
        self.given, self.data, self.box = block, data, box
        self.block = squared_balls(block)
        found = block.values(x0, data)
        self.count = len(found)
        super().__init__(offset + start, np.full(self.count, -np.inf), np.zeros(self.count))
        norms = plain_norms(self.jacobian(x0))
        if not (finite := np.isfinite(found + norms)).all():
            raise InputError(
                f"row {start + finite.argmin()} (counting from 0) of {block.name} or its gradient is not "
                "finite at the start; give an x0 at which it is defined"
            )
        scale = np.maximum(norms, np.abs(self.values(x0)) / (1 + np.linalg.norm(x0)))
        self.sides = BarrierSides(self.lower, self.upper, np.where(scale > 0, scale, 1))

    def sources(self) -> tuple[Block, ...]:
        return self.data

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

    def _present_scale(self, J: Block, own: np.ndarray) -> np.ndarray:
        norms, at_start = of_rows(plain_norms, J, own), self.scale(own)  # at a far start they were far larger
        return np.where(norms > 0, np.minimum(norms, at_start), at_start)

    def _stated(self, x: np.ndarray, found: np.ndarray) -> np.ndarray:
        return found if self.block is self.given else self.given.values(x, self.data)
