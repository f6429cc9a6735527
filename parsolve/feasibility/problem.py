"""All constraints of a solve as one sharded problem, with the reductions that the stages share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends import Group, Least, Max, OperatorBlocks, Shard, Space, Spread, Sum
from parsolve.constraints import Checked, CheckedLinear, CheckedSmooth
from parsolve.data import ArrayRows, Block, LocalPart, Rows, RowsLike, vector
from parsolve.errors import InputError
from parsolve.feasibility import kernels
from parsolve.feasibility.compiled import compact
from parsolve.feasibility.parts import Box, FunctionPart, MatrixPart, OperatorPart, Part
from parsolve.feasibility.state import Proximity, Search
from parsolve.linalg.products import excess
from parsolve.linalg.scaling import even_metric
from parsolve.run import Run

_ROWS_REPORTED = 5
_ONES = np.empty(0)  # as `kernels.descend` takes them
# What an iteration costs beside its rows, in sparse multiplications: for each unknown, and in Python.
_UNKNOWN_COST, _PASS_OVERHEAD = 200, 100_000


class WorstRows(NamedTuple):
    rows: np.ndarray
    violations: np.ndarray
    by_block: np.ndarray
    """The largest violation in each block."""
    norm: float
    """Of all violations."""


class Trial(NamedTuple):
    """A point beside the iterate."""

    x: np.ndarray
    slope: float
    """The gradient at the iterate times the step; NaN unless x is finite."""
    distance: float
    """The largest entry of the step; `size` is that of x."""
    size: float


class Problem:
    """`m` rows in `n` unknowns, within `box`. Rows are numbered through the blocks in order.

    `box` and `x0` are whole. The vectors that go in and out are the owned slices of `space`.
    """

    def __init__(
        self,
        run: Run,
        blocks: Sequence[Checked],
        box: Box,
        x0: np.ndarray,
        weights: RowsLike | None,
        may_spread: bool,
    ) -> None:
        self.team, self.blocks, self.box, self.x0, self.n = run.team, blocks, box, x0, len(x0)
        self.stop_point = run.stop_point
        self.bounded = any(np.isfinite(compact(bound)).any() for bound in box)
        self.functions = [block for block in blocks if isinstance(block, CheckedSmooth)]
        linear = [block for block in blocks if isinstance(block, CheckedLinear)]
        matrices = [block.A for block in linear if isinstance(block.A, Rows)]
        self.has_operator = len(matrices) < len(linear)
        self.has_plain_matrices = len(matrices) == len(blocks)
        self.entries = sum(rows.entries for rows in matrices)
        self.matrix_rows = sum(map(len, matrices))
        self.allowances = {
            i: block.may_fail
            for i, block in enumerate(blocks)
            if isinstance(block, CheckedLinear) and block.may_fail
        }
        """For each block that has rows which may fail, how many may. See `allowances.py`."""
        self.shards = run.shard_groups([_group(i, block, x0) for i, block in enumerate(blocks)])
        self._checked_x: np.ndarray | None = None

        (counts,) = self.shards.reduce(_count, len(blocks), into=[Sum(len(blocks))], is_pass=False)
        self.starts = np.cumsum([0, *counts]).astype(np.int64)
        self.m = int(self.starts[-1])
        self.function_rows = self.m - sum(block.A.shape[0] for block in linear)
        self.pass_cost = 2 * self.entries + (self.function_rows + _UNKNOWN_COST) * self.n + _PASS_OVERHEAD
        """In sparse multiplications."""
        self.weights = None if weights is None else self._checked_weights(weights)
        self.shards.reduce(_enter, self.starts, self.weights, into=(), is_pass=False, changes=True)
        # A function needs all of x, and so does a proof with functions.
        may_spread = may_spread and not self.functions
        self._spread_space = run.team.space(self.shards, self.n, _mark_columns, may_spread=may_spread)
        is_whole = self._spread_space.size == self.n
        self._whole_space = (
            self._spread_space if all(run.team.everyone(is_whole)) else Space(self.shards, self.n)
        )
        self._use(self._spread_space)

    def _use(self, space: Space) -> None:
        self.space = space
        lo, hi = (compact(bound[space.owned] if bound.strides[0] else bound) for bound in self.box)
        self.owned_box = lo, hi

    def spread(self, state: Search, wanted: bool) -> None:
        """Change to spread vectors, if the backend has them, or to whole ones; and `state` with them."""
        if (space := self._spread_space if wanted else self._whole_space) is not self.space:
            state.convert_vectors(space.own if wanted else self.space.whole)
            self._use(space)

    def _checked_weights(self, given: RowsLike) -> np.ndarray:
        """The user's weights, scaled to a mean of one."""
        if isinstance(given, LocalPart):
            given = np.concatenate(self.team.everyone(np.asarray(given.part).ravel()))
        weights = vector(given, "weights", self.m)
        if (weights <= 0).any():
            raise InputError(
                f"weights must be positive, but that of row {weights.argmin()} is {weights.min()}"
            )
        return weights / (weights.mean() if self.m else 1)

    def clip(self, x: np.ndarray) -> np.ndarray:
        """The nearest point of the box, for whole vectors."""
        return np.clip(x, *self.box) if self.bounded else x

    def descend(
        self,
        state: Search,
        base: np.ndarray,
        length: float,
        direction: np.ndarray,
        factors: np.ndarray = _ONES,
    ) -> Trial:
        """The nearest point of the box to base − length·factors·direction, beside `state.x`."""
        x, vectors = np.empty(len(base)), (state.x, state.at_x.v, base, float(length), factors, direction)
        found = self.space.combine(kernels.descend, *vectors, *self.owned_box, x, into=(Sum(), Max(), Max()))
        return Trial(x, *found)

    def proximity(self, x: np.ndarray) -> Proximity:
        """The pass that every parallel method makes."""
        found = Proximity(*self.space.reduce(_proximity, Spread(x), sums=1, into=(Sum(), Max(), Sum())))
        is_finite = np.isfinite(found.beta + (found.v.sum() if self.functions else 0))
        return found if is_finite else found._replace(worst=np.inf, beta=np.inf)

    def holds_at(self, x: np.ndarray, tol: float) -> bool:
        return bool((self.worst_rows(x).violations <= tol).all())

    def worst_rows(self, x: np.ndarray) -> WorstRows:
        """The most violated rows, from the original data by plain products. Spared rows do not count."""
        if self._checked_x is not x:
            blocks, spared = len(self.blocks), self.spared_rows(x, by_distance=False)
            fields = Least(_ROWS_REPORTED), Max(blocks), Sum()
            records, largest, squares = self.space.reduce(_worst_rows, Spread(x), blocks, spared, into=fields)
            keys, rows = records[records[:, 0] < 0].T
            self._worst = WorstRows(rows.astype(np.int64), -keys, largest.clip(0), float(np.sqrt(squares)))
            self._checked_x = x
        return self._worst

    def is_optional(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row is in a block whose rows may fail. No proof can rest on such a row."""
        return np.isin(np.searchsorted(self.starts, rows, "right") - 1, list(self.allowances))

    def spared_rows(self, x: np.ndarray, by_distance: bool = True) -> np.ndarray:
        """The rows that are allowed to fail at x: the farthest, or those with the largest excesses."""
        return np.empty(0, np.int64)

    def probe(self, merit: Callable[[np.ndarray], ArrayLike] | None) -> list[float]:
        """Values that tell one set of functions and operators from another."""
        if self.has_plain_matrices and merit is None:  # their entries have a checksum
            return [0.0, 0.0]
        x = self.clip(self.x0 + np.random.default_rng(0).random(self.n))
        (sizes,) = self.shards.reduce(_probe, self.x0, x, into=[Sum(2)], is_pass=False)
        return sizes.tolist() + ([] if merit is None else np.ravel(merit(x)).tolist())

    def normalize(self, metric: np.ndarray | None) -> None:
        """Weigh each row by its norm in `metric`."""
        self.space.reduce(_normalize, None if metric is None else Spread(metric), changes=True)

    def freeze_functions(self, metric: np.ndarray | None, x: np.ndarray | None) -> None:
        """Weigh the functions by their gradients at x; without x, by those at each point in turn."""
        if self.functions:
            self.shards.reduce(_freeze, metric, x, into=(), changes=True)

    def ignore_norms(self) -> None:
        """Weigh the linear rows in the caller's units."""
        self.shards.reduce(_ignore_norms, into=(), is_pass=False, changes=True)

    def broken_zero_row(self) -> tuple[int, float]:
        """Of the rows without any entry, the one whose sides are farthest from zero, and its excess."""
        (((key, row, signed),),) = self.shards.reduce(
            _broken_zero_row, list(self.allowances), into=[Least(1, 3)], is_pass=False
        )
        return (int(row), float(signed)) if key < 0 else (0, 0.0)

    def slabs(self) -> float:
        """How many rows have two finite sides."""
        (count,) = self.shards.reduce(_slabs, into=[Sum()], is_pass=False)
        return count

    def largest_sides(self) -> np.ndarray:
        """For each block, the size of its largest finite side, or of its largest radius."""
        count = len(self.blocks)
        (sizes,) = self.shards.reduce(_largest_side, count, into=[Max(count)], is_pass=False)
        return sizes

    def even_metric(self) -> np.ndarray | None:
        if self.has_operator or not self.entries:
            return None
        return even_metric(self.space, _matrix_rows, self.entries)


def _group(number: int, block: Checked, x0: np.ndarray) -> Group:
    if isinstance(block, CheckedSmooth):
        return Group(FunctionPart, number, replace(block, data=()), x0, *block.data, keep_dtype=True)
    if isinstance(block.A, Rows):
        return Group(MatrixPart, number, block.name, block.A, block.lower, block.upper)
    vectors = block.lower, block.upper, block.row_norms
    if isinstance(block.A, OperatorBlocks):
        cut = (
            ArrayRows(vector, block.name) if isinstance(vector, np.ndarray) else None for vector in vectors
        )
        return Group(OperatorPart, number, block.name, block.A.source, *cut)
    return Group(OperatorPart, number, block.name, block.A, *vectors)


def _count(part: Part, blocks: int) -> tuple[np.ndarray]:
    return (part.count * (np.arange(blocks) == part.block),)


def _enter(part: Part, starts: np.ndarray, weights: np.ndarray | None) -> tuple[()]:
    first = int(starts[part.block]) + part.start
    part.rows = slice(first, first + part.count)
    if weights is not None:
        part.given_weights = weights[part.rows].copy()
    return ()


def _probe(part: Part, *points: np.ndarray) -> tuple[list[float]]:
    if isinstance(part, MatrixPart):  # its entries have a checksum
        return ([0.0] * len(points),)
    factors = 2 + np.cos(np.arange(part.rows.start, part.rows.stop))
    products = (np.nan_to_num(part.products(x)).clip(-1e100, 1e100) for x in points)
    return ([factors @ (np.abs(p) + p / 2) for p in products],)


def _proximity(shard: Shard[Part], x: np.ndarray) -> tuple[float, float, float]:
    found = [part.proximity(x, *shard.sums) for part in shard.parts]
    return sum(p.beta for p in found), max(p.worst for p in found), sum(p.squares for p in found)


@np.errstate(all="ignore")
def _worst_rows(
    shard: Shard[Part], x: np.ndarray, blocks: int, spared: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    records, count, largest, squares = [np.empty((0, 2))], _ROWS_REPORTED, np.zeros(blocks), 0.0
    for part in shard.parts:
        for rows, products in part.product_tiles(x):
            first = part.rows.start + rows.start
            sizes = np.abs(excess(products, part.lower[rows], part.upper[rows]))
            sizes[spared[slice(*np.searchsorted(spared, (first, first + len(sizes))))] - first] = 0
            violated = np.flatnonzero(~(sizes <= 0))
            keys = -np.nan_to_num(sizes[violated], nan=np.inf, posinf=np.inf)
            top = np.flatnonzero(keys <= (np.partition(keys, count)[count] if len(keys) > count else 0))
            top = top[np.argsort(keys[top], kind="stable")[:count]]
            records.append(np.column_stack((keys[top], first + violated[top])))
            largest[part.block], squares = np.max(-keys, initial=largest[part.block]), squares + keys @ keys
    return np.vstack(records), largest, squares


def _normalize(shard: Shard[Part], metric: np.ndarray | None) -> tuple[()]:
    for part in shard.parts:
        part.normalize(metric, None)
    return ()


def _freeze(part: Part, metric: np.ndarray | None, x: np.ndarray | None) -> tuple[()]:
    if isinstance(part, FunctionPart):
        part.normalize(metric, x)
    return ()


def _mark_columns(part: Part, mask: np.ndarray) -> None:
    part.mark_columns(mask)


def _slabs(part: Part) -> tuple[int]:
    return (int(np.count_nonzero(np.isfinite(part.lower) & np.isfinite(part.upper))),)


def _ignore_norms(part: Part) -> tuple[()]:
    if not isinstance(part, FunctionPart):
        part.weigh((part.weights > 0).astype(np.float64))
    return ()


def _broken_zero_row(part: Part, optional: list[int]) -> tuple[np.ndarray]:
    rows = np.flatnonzero((part.weights == 0) & (part.block not in optional))
    signed = excess(np.zeros(len(rows)), part.lower[rows], part.upper[rows])
    return (np.column_stack((-np.abs(signed), part.rows.start + rows, signed)),)


def _largest_side(part: Part, blocks: int) -> tuple[np.ndarray]:
    largest = max(np.abs(side).max(where=np.isfinite(side), initial=0) for side in part.stated_sides())
    return (largest * (np.arange(blocks) == part.block),)


def _matrix_rows(part: Part) -> tuple[int, Block] | None:
    return (part.start, part.given.block) if isinstance(part, MatrixPart) else None
