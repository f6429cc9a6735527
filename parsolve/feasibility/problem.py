"""All constraints of a solve as one sharded system, with the reductions that the methods share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parsolve.backends import Group, Least, Max, Sum
from parsolve.constraints import Checked, CheckedLinear, CheckedSmooth
from parsolve.data import LocalPart, Rows, vector
from parsolve.errors import InputError
from parsolve.feasibility import kernels
from parsolve.feasibility.gram import Gram
from parsolve.feasibility.parts import Box, FunctionPart, MatrixPart, OperatorPart, Part, Pull
from parsolve.linalg.products import excess
from parsolve.run import Run

_ROWS_REPORTED = 5
_PASS_OVERHEAD = 100_000
_BALANCING_ROUNDS = 10
_BALANCED = 25.0  # the spread of the columns' shares that is left alone: a factor 5 in their norms


class System:
    """`m` rows in `n` unknowns, within `box`. Rows are numbered through the blocks in order."""

    def __init__(self, run: Run, blocks: Sequence[Checked], box: Box, x0: np.ndarray, weights: Any) -> None:
        self.team, self.blocks, self.box, self.x0, self.n = run.team, blocks, box, x0, len(x0)
        self.stop_point = run.stop_point
        self.bounded = bool(np.isfinite(box).any())
        self.functions = [block for block in blocks if isinstance(block, CheckedSmooth)]
        linear = [block for block in blocks if isinstance(block, CheckedLinear)]
        self.matrices = [block.A for block in linear if isinstance(block.A, Rows)]
        self.has_operator = len(self.matrices) < len(linear)
        self.entries = sum(rows.entries for rows in self.matrices)
        if isinstance(weights, LocalPart):  # before the first verb, after which the root may be on its own
            weights = np.concatenate(self.team.everyone(np.ravel(weights.part)))
        self.shards = run.shard_groups([_group(i, block, x0) for i, block in enumerate(blocks)])
        self._checked_x: np.ndarray | None = None
        self.gram = Gram(self.shards, x0, self.has_operator)

        (counts,) = self.shards.reduce(_count, len(blocks), into=[Sum(len(blocks))], is_pass=False)
        self.starts = np.cumsum([0, *counts]).astype(np.int64)
        self.m = int(self.starts[-1])
        self.function_rows = self.m - sum(block.A.shape[0] for block in linear)
        self.pass_cost = 2 * self.entries + self.function_rows * self.n + 200 * self.n + _PASS_OVERHEAD
        """In the units of `Gram.cost`."""
        self.weights = None if weights is None else self._checked_weights(weights)
        self.shards.reduce(_enter, self.starts, self.weights, into=(), is_pass=False, changes=True)

    def _checked_weights(self, weights: Any) -> np.ndarray:
        """The user's weights, scaled to a mean of one."""
        weights = vector(weights, "weights", self.m)
        if (weights <= 0).any():
            raise InputError(
                f"weights must be positive, but that of row {weights.argmin()} is {weights.min()}"
            )
        return weights / (weights.mean() if self.m else 1)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.box) if self.bounded else x

    def pull(self, x: np.ndarray) -> Pull:
        """The pass that every first-order method makes. Where anything is not finite, `worst` is infinite."""
        pull = Pull(*self.shards.reduce(_project, x, into=(Sum(self.n), Sum(), Max(), Sum())))
        return pull if np.isfinite(pull.beta + pull.v.sum()) else pull._replace(worst=np.inf, beta=np.inf)

    def worst_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The most violated rows and their violations, from the original data by plain products."""
        if self._checked_x is not x:
            (records,) = self.shards.reduce(_worst_rows, x, _ROWS_REPORTED, into=[Least(_ROWS_REPORTED)])
            self._checked_x, self._worst = x, records[records[:, 0] < 0]
        return self._worst[:, 1].astype(np.int64), -self._worst[:, 0]

    def probe(self, merit: Callable[..., Any] | None) -> list[float]:
        """Values that tell one set of functions and operators from another."""
        x = self.clip(self.x0 + np.random.default_rng(0).random(self.n))
        sizes = self.shards.reduce(_probe, self.x0, x, into=[Sum(2)], is_pass=False)[0].tolist()
        return sizes + ([] if merit is None else np.ravel(merit(x)).tolist())

    def normalize(self, metric: np.ndarray | None = None, x: np.ndarray | None = None) -> None:
        """See `Part.normalize`."""
        self.shards.reduce(_normalize, metric, x, into=(), changes=True)

    def freeze_functions(self, metric: np.ndarray | None, x: np.ndarray | None) -> None:
        """`normalize`, for the functions alone."""
        if self.functions:
            self.shards.reduce(_normalize_function, metric, x, into=(), changes=True)

    def ignore_norms(self) -> None:
        """Weigh the linear rows in the caller's units."""
        self.shards.reduce(_ignore_norms, into=(), is_pass=False, changes=True)

    def broken_zero_row(self) -> tuple[int, float]:
        """Of the rows without any entry, the one whose sides are farthest from zero, and its excess."""
        ((key, row, signed),) = self.shards.reduce(_broken_zero_row, into=[Least(1, 3)], is_pass=False)[0]
        return (int(row), float(signed)) if key < 0 else (0, 0.0)

    def largest_sides(self) -> np.ndarray:
        """For each block, the size of its largest finite side, or of its largest radius."""
        count = len(self.blocks)
        return self.shards.reduce(_largest_side, count, into=[Max(count)], is_pass=False)[0]

    def balance(self) -> np.ndarray | None:
        """Squared column scales that even out the matrix entries, or None if they are even as they are.

        Rows and columns are normalized in turn (Ruiz, 2001). Each column aims at the share that it would
        have if all entries were equal, so that the iteration has a fixed point on any sparsity pattern.
        """
        if self.has_operator or not self.entries:
            return None
        metric, stride = None, max(1, self.entries // (32 * self.n))  # a sample shows that all is well
        for _ in range(_BALANCING_ROUNDS):
            (shares,) = self.shards.reduce(
                _column_shares, self.n, stride, into=[Sum(self.n, 2)], is_pass=stride == 1
            )
            used = shares[:, 0] > 1e-300
            ratios = shares[used, 0] / shares[used, 1] * (1 if metric is None else metric[used])
            if stride > 1 and not used.all():
                stride = 1
                continue
            if not used.any() or ratios.max() <= (_BALANCED if metric is None else 2) * ratios.min():
                break
            metric = np.ones(self.n) if metric is None else metric.copy()
            metric[used] /= ratios
            metric[used] /= np.exp(np.log(metric[used]).mean())
            metric, stride = metric.clip(1e-60, 1e60), 1
            self.normalize(metric)
        return metric


def _group(number: int, block: Checked, x0: np.ndarray) -> Group:
    if isinstance(block, CheckedSmooth):
        return Group(FunctionPart, number, replace(block, data=()), x0, *block.data, keep_dtype=True)
    if isinstance(block.A, Rows):
        return Group(MatrixPart, number, block.name, block.A, block.lower, block.upper)
    return Group(OperatorPart, number, block.name, block.A, block.lower, block.upper, block.row_norms)


def _count(part: Part, blocks: int) -> tuple[np.ndarray]:
    return (part.count * (np.arange(blocks) == part.block),)


def _enter(part: Part, starts: np.ndarray, weights: np.ndarray | None) -> tuple[()]:
    first = int(starts[part.block]) + part.start
    part.rows = slice(first, first + part.count)
    if weights is not None:
        part.given = weights[part.rows].copy()
    return ()


def _probe(part: Part, *points: np.ndarray) -> tuple[list[float]]:
    if isinstance(part, MatrixPart):  # its entries have a checksum
        return ([0.0] * len(points),)
    factors = 2 + np.cos(np.arange(part.rows.start, part.rows.stop))
    products = (np.nan_to_num(part.products(x)).clip(-1e100, 1e100) for x in points)
    return ([factors @ (np.abs(p) + p / 2) for p in products],)


def _project(part: Part, x: np.ndarray) -> tuple[Any, ...]:
    return part.project(x)


def _worst_rows(part: Part, x: np.ndarray, count: int) -> tuple[np.ndarray]:
    records = [np.empty((0, 2))]
    with np.errstate(all="ignore"):
        for rows, products in part.product_chunks(x):
            sizes = np.abs(excess(products, part.lower[rows], part.upper[rows]))
            violated = np.flatnonzero(~(sizes <= 0))
            keys = -np.nan_to_num(sizes[violated], nan=np.inf, posinf=np.inf)
            top = keys <= (np.partition(keys, count)[count] if len(keys) > count else 0)
            records.append(np.column_stack((keys[top], part.rows.start + rows.start + violated[top])))
    return (np.vstack(records),)


def _normalize(part: Part, metric: np.ndarray | None, x: np.ndarray | None) -> tuple[()]:
    part.normalize(metric, x)
    return ()


def _normalize_function(part: Part, metric: np.ndarray | None, x: np.ndarray | None) -> tuple[()]:
    return _normalize(part, metric, x) if isinstance(part, FunctionPart) else ()


def _ignore_norms(part: Part) -> tuple[()]:
    if not isinstance(part, FunctionPart):
        part.weigh((part.weights > 0).astype(np.float64))
    return ()


def _broken_zero_row(part: Part) -> tuple[np.ndarray]:
    rows = np.flatnonzero(part.weights == 0)
    signed = excess(np.zeros(len(rows)), part.lower[rows], part.upper[rows])
    return (np.column_stack((-np.abs(signed), part.rows.start + rows, signed)),)


def _largest_side(part: Part, blocks: int) -> tuple[np.ndarray]:
    sides = (part.lower, part.upper)
    if isinstance(part, FunctionPart) and part.smooth.exact and part.data:
        sides = part.data[-1:]
    sizes = (np.abs(side if side.strides[0] else side[:1]) for side in sides)
    largest = max(size.max(where=size < np.inf, initial=0) for size in sizes)
    return (largest * (np.arange(blocks) == part.block),)


def _column_shares(part: Part, n: int, stride: int) -> tuple[np.ndarray]:
    if not isinstance(part, MatrixPart):
        return (np.zeros((n, 2)),)
    weights = part.weights if np.ndim(part.given) == 0 else part.weights / part.given
    return (kernels.column_shares(*part.stored, weights, n, -part.start % stride, stride),)
