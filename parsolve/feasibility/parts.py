"""What a shard keeps of each constraint block, and its share of a pass."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.constraints import CheckedSmooth, checked_sides
from parsolve.data import Block, LinearOperator, StackedOperator, require_finite, standard
from parsolve.errors import InputError
from parsolve.feasibility import kernels
from parsolve.feasibility.compiled import CompiledRows, compact
from parsolve.feasibility.slacks import Slacks
from parsolve.feasibility.state import Proximity
from parsolve.linalg.products import Matrix, Operator, excess, operator_of

Box = tuple[np.ndarray, np.ndarray]

_ZERO = 1e-300  # a norm below this cannot be divided by


@dataclass
class Cuts:
    """A part's `rows` in a proof, or all if that is None, with multipliers. A function's are per point."""

    matrix: Matrix | Operator
    y: np.ndarray
    sides: np.ndarray
    """The side that each multiplier weighs; a multiplier never changes its sign."""
    side_sizes: np.ndarray
    units: np.ndarray
    """√w, the size of a multiplier per unit of distance."""
    rows: np.ndarray | None = None

    def weights(self) -> np.ndarray:
        return np.abs(self.y) * self.units


class Part(ABC):
    """Consecutive rows lower ≤ products(x) ≤ upper of one block."""

    count: int
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    """w: the user's weight λ of each row, over its squared norm; zero for a zero row."""
    given_weights: np.ndarray | float = 1.0
    """λ."""
    rows: slice
    """Where these rows lie among those of all blocks."""
    slacks: Slacks
    """The Newton stage's, with the rows' gradients `tangent` at `tangent_point`."""
    tangent: Matrix | Operator
    tangent_point: np.ndarray
    cuts: Cuts
    """Of the proof in the making."""
    last_excesses: tuple[np.ndarray, np.ndarray] | None = None
    """If rows may fail: the last x, and the excesses there."""

    def __init__(self, start: int, block: int) -> None:
        self.start, self.block = start, block

    @abstractmethod
    def products(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def derivative(self, x: np.ndarray) -> Matrix | Operator:
        """The rows' gradients at x."""

    @abstractmethod
    def normalize(self, metric: np.ndarray | None, x: np.ndarray | None) -> None:
        """Set `weights` from the norms Σ a²·metric. Functions take theirs at x, or else at each point."""

    def product_tiles(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """`products`, a range of rows at a time."""
        yield slice(0, self.count), self.products(x)

    def stated_sides(self) -> Sequence[np.ndarray]:
        """The numbers of the caller's that set the scale of a violation."""
        return compact(self.lower), compact(self.upper)

    def excesses(self, x: np.ndarray) -> np.ndarray:
        return excess(self.products(x), self.lower, self.upper)

    @abstractmethod
    def proximity(self, x: np.ndarray, v: np.ndarray) -> Proximity:
        """This part's terms of the sums. Those of the gradient are added to v."""

    def mark_columns(self, mask: np.ndarray) -> None:
        """Set the entries of the unknowns that these rows touch."""
        mask[:] = True

    def cycle(self, x: np.ndarray, relaxation: float, box: Box | None, origin: np.ndarray | None) -> float:
        """See `kernels.cycle`."""
        raise NotImplementedError

    def weigh(self, norms: np.ndarray) -> None:
        """Set `weights` to λ/norms, in the place of `norms`."""
        norms[norms < _ZERO] = np.inf
        self.weights = np.divide(self.given_weights, norms, out=norms)


class MatrixPart(Part):
    any_order = True
    box = compact(np.array([-np.inf])), compact(np.array([np.inf]))
    """The bounds, for the sweeps."""

    def __init__(
        self, start: int, block: int, name: str, A: Block, lower: ArrayLike, upper: ArrayLike
    ) -> None:
        super().__init__(start, block)
        self.name, self.given, self.count = name, Matrix(A), A.shape[0]
        """`given` has the rows as they came, and serves products alone."""
        self.lower, self.upper = checked_sides(name, start, self.count, lower, upper)
        self.compiled = CompiledRows(A, self.lower, self.upper)
        self.stored = self.compiled.stored

    @cached_property
    def matrix(self) -> Matrix:
        """The rows with sorted indices, which may be a copy."""
        return Matrix(standard(self.given.block, self.name))

    def products(self, x: np.ndarray) -> np.ndarray:
        return self.given.times(x)

    def product_tiles(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, tile @ x) for rows, tile in self.given.tiles())

    def derivative(self, x: np.ndarray) -> Matrix:
        return self.matrix

    def normalize(self, metric: np.ndarray | None, x: np.ndarray | None) -> None:
        squares = self.weights if hasattr(self, "weights") else np.empty(self.count)
        self.compiled.squared_norms(metric, squares)
        if not squares.max() < np.inf:
            require_finite(self.matrix.block, self.name, self.start)
            row = self.start + int(squares.argmax())
            raise InputError(f"row {row} (counting from 0) of {self.name} is too large to square; scale it")
        self.weigh(squares)

    def proximity(self, x: np.ndarray, v: np.ndarray) -> Proximity:
        return Proximity(v, *self.compiled.proximity(self.weights, x, v))

    def mark_columns(self, mask: np.ndarray) -> None:
        if self.stored.indices is None:
            return super().mark_columns(mask)
        return kernels.mark_columns(self.stored.indices, mask)

    def cycle(self, x: np.ndarray, relaxation: float, box: Box | None, origin: np.ndarray | None) -> float:
        return kernels.cycle(*self.stored, *self.compiled.sides, self.weights, x, relaxation, box, origin)


class OperatorPart(Part):
    def __init__(
        self,
        start: int,
        block: int,
        name: str,
        A: LinearOperator | StackedOperator,
        lower: ArrayLike,
        upper: ArrayLike,
        norms: np.ndarray | None,
    ) -> None:
        super().__init__(start, block)
        self.matrix, self.count = operator_of(A, name), A.shape[0]
        self.lower, self.upper = checked_sides(name, start, self.count, lower, upper)
        self._squares = self.matrix.squared_norms() if norms is None else norms**2
        require_finite(self._squares, f"the product with {name}")

    def products(self, x: np.ndarray) -> np.ndarray:
        return self.matrix.times(x)

    def derivative(self, x: np.ndarray) -> Operator:
        return self.matrix

    def normalize(self, metric: np.ndarray | None, x: np.ndarray | None) -> None:
        self.weigh(self._squares.copy())

    def proximity(self, x: np.ndarray, v: np.ndarray) -> Proximity:
        with np.errstate(all="ignore"):
            e = self.excesses(x)
            y = self.weights * e
            v += self.matrix.transposed(y)
            return Proximity(v, y @ e, np.abs(e[self.weights > 0]).max(initial=0), e @ e)


class FunctionPart(Part):
    """Rows g(x) ≤ 0. Their norms are the gradients', so they change with x unless they are frozen."""

    _WINDOW = 32  # rows of data that a cycle evaluates at once

    def __init__(self, start: int, block: int, smooth: CheckedSmooth, x0: np.ndarray, *data: Block) -> None:
        super().__init__(start, block)
        self.smooth, self.data = replace(smooth, data=()), data
        first = self._values(x0, data)
        if np.isnan(first).any():
            row = start + int(np.isnan(first).argmax())
            raise InputError(
                f"{smooth.name} is NaN at the start, in row {row} (counting from 0); "
                "look for NaN in its data, or give an x0 where it is defined"
            )
        self.count = len(first)
        self.lower, self.upper = np.broadcast_to(-np.inf, self.count), np.broadcast_to(0.0, self.count)
        self.lengths: np.ndarray | None = None
        if np.isfinite(first).all():  # an overflow is no bad input: the solve ends with a message
            gradient = self.derivative(x0).block
            if np.isnan(gradient if isinstance(gradient, np.ndarray) else gradient.data).any():
                require_finite(gradient, f"at the start, the jac of {smooth.name}", start)

    def stated_sides(self) -> Sequence[np.ndarray]:
        is_ball = self.smooth.exact and self.data
        return self.data[-1:] if is_ball else super().stated_sides()

    def _values(self, x: np.ndarray, data: Sequence[Block]) -> np.ndarray:
        with np.errstate(all="ignore"):  # a trial point may overflow, which the methods handle
            return self.smooth.values(x, data)

    def _gradients(self, x: np.ndarray, data: Sequence[Block], count: int) -> Block:
        with np.errstate(all="ignore"):
            return self.smooth.gradients(x, data, count)

    def products(self, x: np.ndarray) -> np.ndarray:
        found = self._values(x, self.data)
        if len(found) != self.count:
            raise InputError(
                f"{self.smooth.name} returned {self.count} values at first, and now {len(found)}"
            )
        return np.maximum(found, np.finfo(float).min)

    def derivative(self, x: np.ndarray) -> Matrix:
        return Matrix(self._gradients(x, self.data, self.count))

    def normalize(self, metric: np.ndarray | None, x: np.ndarray | None) -> None:
        self.lengths = None if x is None else _lengths(self.derivative(x).block, metric)
        with np.errstate(over="ignore"):
            self.weigh(np.ones(self.count) if self.lengths is None else self.lengths**2)

    def proximity(self, x: np.ndarray, v: np.ndarray) -> Proximity:
        g = self.products(x)
        violated = np.flatnonzero(~(g <= 0))
        if not len(violated) or not np.isfinite(g := g[violated]).all():
            size = np.inf if len(violated) else 0.0
            return Proximity(v, size, size, size)
        if self.data:
            t = self._gradients(x, [rows[violated] for rows in self.data], len(violated))
        else:
            t = self._gradients(x, (), self.count)[violated]
        with np.errstate(all="ignore"):
            lengths = _lengths(t) if self.lengths is None else self.lengths[violated]
            y = np.broadcast_to(self.given_weights, self.count)[violated] * (g / lengths)
            v += t.T @ (y / lengths)
            return Proximity(v, y @ (g / lengths), g.max(), g @ g)

    def cycle(self, x: np.ndarray, relaxation: float, box: Box | None, origin: np.ndarray | None) -> float:
        at_origin = np.zeros(self.count) if origin is None else np.maximum(self.products(origin), 0)
        row, beta = 0, 0.0
        while row < self.count:  # x changes only at a violated row, so values are good up to the next one
            first = row if self.data else 0
            data = [rows[row : row + self._WINDOW] for rows in self.data]
            g = self._values(x, data)
            ahead = np.flatnonzero(~(g[row - first :] <= 0))
            if not len(ahead):
                row = first + len(g)
                continue
            row += int(ahead[0])
            t = self._gradients(x, data, len(g))[[row - first]]
            with np.errstate(all="ignore"):
                length = _lengths(t)[0]
                y = g[row - first] / length / length
                x -= t.T @ [relaxation * y]
                beta += y * at_origin[row]
            if not np.isfinite(x).all():
                break
            if box is not None:
                np.clip(x, *box, out=x)
            row += 1
        return beta


def _lengths(t: Block, metric: np.ndarray | None = None) -> np.ndarray:
    """The rows' norms, without overflow. A zero row, which gives no direction, has length one."""
    factors = np.ones(t.shape[1]) if metric is None else metric
    with np.errstate(all="ignore"):
        sums = Matrix(t).row_sums(1, np.ones(t.shape[1]))
        sums[~(sums > _ZERO)] = 1
        scaled = sp.diags_array(1 / sums) @ t if sp.issparse(t) else t / sums[:, None]
        lengths = sums * np.sqrt(Matrix(scaled).row_sums(2, factors))
    return np.where(lengths > 0, lengths, 1)
