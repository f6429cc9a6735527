"""The caller's program in the unknowns u of another basis, x = origin + T·u.

A bound on an unknown that T mixes with others becomes a row, after the caller's rows.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from parsolve.backends import Group, Shards, Team
from parsolve.barrier.functions import Cost, LinearCost, differenced, square, squared_balls
from parsolve.barrier.parts import LAST_DIGITS, LinearPart, quietly
from parsolve.barrier.problem import Problem
from parsolve.constraints import CheckedLinear, CheckedSmooth
from parsolve.data import Block, as_rows

_MOST_NOISE = 1e-5  # equations that differ by more are kept, whatever the rounding
_MIXED_STEP = 1e-3  # of differences in a basis that mixes unknowns, where x keeps only some digits of u
_FIRM = 1e-30  # of the usual widening; too little to change a slack


class Basis:
    """The map from u to x, and the bounds that u inherits."""

    def __init__(self, T: np.ndarray, origin: np.ndarray, box: np.ndarray) -> None:
        self.T, self.origin, self.given_box = sp.csr_array(T), origin, box
        alone = (np.count_nonzero(T, axis=1) == 1) & (np.diag(T) > 0)
        self.mixes = not alone.all()
        self.box = np.where(alone, (box - origin) / np.where(alone, np.diag(T), 1), [[-np.inf], [np.inf]])
        self.bounds_as_rows = np.flatnonzero(~alone & np.isfinite(box).any(axis=0))

    def point(self, u: np.ndarray) -> np.ndarray:
        return np.clip(self.origin + self.T @ u, *self.given_box)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `point`."""
        rows = abs(self.T).max(axis=1).toarray().ravel()
        u = la.lu_solve(la.lu_factor(self.T.toarray() / rows[:, None]), (x - self.origin) / rows)
        return np.clip(u, *self.box)

    def hessian(self, u: np.ndarray, gradient: Callable, given: Callable | None) -> np.ndarray:
        """In u. A Hessian that is `given` in x has lost the digits that tell parallel columns apart."""
        if self.mixes:
            return differenced(gradient, u, self.box, _MIXED_STEP)
        if given is None:
            return differenced(gradient, u, self.box)
        return self.T.T @ given(self.point(u)) @ self.T


class Rebased(Problem):
    """`stack` owns its shards, which are no part of a checkpoint's fingerprint."""

    def __init__(
        self, given: Problem, T: np.ndarray, origin: np.ndarray, x0: np.ndarray, stack: ExitStack
    ) -> None:
        self.given, self.basis, self._stack = given, Basis(T, origin, given.box), stack
        basis, cost = self.basis, given.cost
        self.start = basis.coordinates(x0)
        blocks = [
            _composed(block, basis) if isinstance(block, CheckedSmooth) else block for block in given.blocks
        ]
        if len(mixed := basis.bounds_as_rows):
            lower, upper = (as_rows(side, "bounds", ndim=1) for side in (given.box - origin)[:, mixed])
            blocks.append(CheckedLinear("bounds", as_rows(T[mixed], "bounds"), lower, upper))
        cost = LinearCost(cost.c @ T) if isinstance(cost, LinearCost) else _ComposedCost(cost, basis)
        super().__init__(given.run, cost, blocks, basis.box, self.start)
        if given.linear:  # a new column of the usual size is the sum of old ones this much larger
            growth = (np.abs(T * self.units).sum(axis=1) / given.units).max()
            self.noise = min(_MOST_NOISE, LAST_DIGITS * growth)

    @property
    def team(self) -> Team:
        return self.given.team

    def _linear_group(self, block: CheckedLinear) -> Group:
        rows = block.name, self.m, block.A, block.lower, block.upper
        if any(block is own for own in self.given.blocks):
            return Group(_rebased_part, self.basis, *rows)
        return Group(LinearPart if self.given.linear else _firm_part, *rows)

    def _shard(self, groups: Sequence[Group], work: int) -> Shards:
        return self._stack.enter_context(self.team.shard_groups(groups, work))

    def given_point(self, x: np.ndarray) -> np.ndarray:
        return self.basis.point(x)

    def given_bound_multipliers(self, of_added_rows: np.ndarray, of_bounds: np.ndarray) -> np.ndarray:
        z = np.divide(of_bounds, self.basis.T.diagonal(), out=np.zeros(self.n), where=of_bounds != 0)
        z[self.basis.bounds_as_rows] = of_added_rows
        return z


@quietly
def _rebased_part(
    start: int, basis: Basis, name: str, offset: int, A: Block, *sides: np.ndarray
) -> LinearPart:
    rows, at_origin = A @ (basis.T if sp.issparse(A) else basis.T.toarray()), A @ basis.origin
    return LinearPart(start, name, offset, rows, *(side - at_origin for side in sides))


def _firm_part(start: int, name: str, offset: int, A: Block, *sides: np.ndarray) -> LinearPart:
    """Bounds as rows that are hardly widened, since the caller's functions end at them."""
    part = LinearPart(start, name, offset, A, *sides)
    part.sides.scale = _FIRM * part.sides.scale
    return part


@dataclass(frozen=True)
class _ComposedCost:
    cost: Cost
    basis: Basis

    def value(self, x: np.ndarray) -> float:
        return self.cost.value(self.basis.point(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.cost.gradient(self.basis.point(x)) @ self.basis.T

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return self.basis.hessian(x, self.gradient, self.cost.hessian if self.cost.has_hessian else None)

    @property
    def has_hessian(self) -> bool:
        return self.cost.has_hessian and not self.basis.mixes


@dataclass(frozen=True)
class _ComposedRows:
    block: CheckedSmooth
    basis: Basis

    def values(self, u: np.ndarray, *data: Block) -> np.ndarray:
        return self.block.values(self.basis.point(u), data)

    def jacobian(self, u: np.ndarray, *data: Block) -> Block:
        count = data[0].shape[0] if data else len(self.values(u))
        return self.block.gradients(self.basis.point(u), data, count) @ self.basis.T

    def hessian(self, u: np.ndarray, weights: np.ndarray, *data: Block) -> np.ndarray:
        hess, name = self.block.hess, f"the hess of {self.block.name}"
        given = None if hess is None else lambda x: square(hess(x, weights, *data), len(x), name)
        return self.basis.hessian(u, lambda point: weights @ self.jacobian(point, *data), given)


def _composed(block: CheckedSmooth, basis: Basis) -> CheckedSmooth:
    rows = _ComposedRows(replace(squared_balls(block), data=()), basis)
    return replace(block, g=rows.values, jac=rows.jacobian, hess=rows.hessian, exact=False)
