"""The program of a working set: copies of some rows, which every driver holds, under the same cost."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.backends import Group, Shards, Team, open_team
from parsolve.barrier.parts import Part
from parsolve.barrier.problem import Problem
from parsolve.constraints import Checked, CheckedLinear
from parsolve.data import ArrayRows, Block, Rows, dense


class Held(Problem):
    """The sorted `rows` of the `whole` problem, numbered anew. `stack` owns them.

    A block of functions without `data` cannot be cut, so `rows` must have all of it.
    """

    def __init__(self, whole: Problem, rows: np.ndarray, x0: np.ndarray, stack: ExitStack) -> None:
        self.whole, self.rows, self._team = whole, rows, stack.enter_context(open_team(workers=1))
        blocks = [
            _held_block(whole, block, rows[slice(*np.searchsorted(rows, (span.start, span.stop)))], span)
            for block, span in zip(whole.blocks, whole.spans, strict=True)
            if span
        ]
        super().__init__(whole.run, whole.cost, blocks, whole.box, x0)

    @property
    def team(self) -> Team:
        return self._team

    def _shard(self, groups: Sequence[Group], work: int) -> Shards:
        return self._team.shard_groups(groups, work)

    def _choose_units(self) -> np.ndarray:
        return self.whole.units

    def padded(self, y: np.ndarray) -> np.ndarray:
        """Multipliers of the held rows, with zeros for the others."""
        padded = np.zeros(self.whole.m)
        padded[self.rows] = y
        return padded


def linear_rows(problem: Problem) -> tuple[Block, np.ndarray, np.ndarray]:
    """A, lower and upper of a problem with linear rows alone, through all its blocks."""
    sparse = any(matrix_of(block).sparse for block in problem.blocks)
    if not problem.m:
        return np.empty((0, problem.n)), np.empty(0), np.empty(0)
    widths = [problem.n if sparse else None, None, None]
    A, lower, upper = _decoded(problem.shards.collect(_all_rows, widths), widths)
    return A, dense(lower), dense(upper)


def _held_block(whole: Problem, block: Checked, rows: np.ndarray, span: range) -> Checked:
    def copies(sources: Sequence[Rows], vectors: int = 0) -> list[Rows]:
        shapes = [source.shape[1:] for source in sources] + [()] * vectors
        widths = [source.shape[1] if source.sparse else None for source in sources] + [None] * vectors
        is_pass = len(rows) == len(span) and 2 * len(span) > whole.m
        found = _decoded(
            whole.shards.collect(_some_rows, rows, span, shapes, widths, is_pass=is_pass), widths
        )
        return [ArrayRows(array, block.name) for array in found]

    if isinstance(block, CheckedLinear):
        A, lower, upper = copies([matrix_of(block)], vectors=2)
        return CheckedLinear(block.name, A, lower, upper)
    return replace(
        block,
        g=partial(_agreed, whole.team, block.g),
        jac=partial(_agreed, whole.team, block.jac),
        hess=block.hess and partial(_agreed, whole.team, block.hess),
        data=tuple(copies(block.data)) if block.data else (),
    )


def matrix_of(block: Checked) -> Rows:
    """A, of a block that is known to be linear. `minimize` has refused operators."""
    assert isinstance(block, CheckedLinear) and isinstance(block.A, Rows)
    return block.A


def _agreed(team: Team, function: Callable[..., ArrayLike], *args: object) -> ArrayLike:
    """Every rank calls the caller's function here, and an error on one is raised on all."""
    with team.together():
        return function(*args)


def _all_rows(part: Part, widths: Sequence[int | None]) -> tuple[np.ndarray, ...]:
    return _encoded(part.sources(), widths)


def _some_rows(
    part: Part, rows: np.ndarray, span: range, shapes: Sequence[tuple[int, ...]], widths: Sequence[int | None]
) -> tuple[np.ndarray, ...]:
    if part.first not in span:  # of another block; joining booleans leaves any type as it is
        return _encoded([np.empty((0, *shape), dtype=bool) for shape in shapes], widths)
    own = part.own(rows)
    return _encoded([source[own] for source in part.sources()], widths)


def _encoded(blocks: Sequence[Block], widths: Sequence[int | None]) -> tuple[np.ndarray, ...]:
    """Arrays that can be joined end to end with other rows'. Sparse rows, which have a width, take three."""
    arrays: list[np.ndarray] = []
    for block, width in zip(blocks, widths, strict=True):
        if width is None:
            arrays.append(block if isinstance(block, np.ndarray) else dense(block))
        else:
            matrix = sp.csr_array(block)
            arrays += [np.diff(matrix.indptr), matrix.indices, matrix.data]
    return tuple(arrays)


def _decoded(arrays: Sequence[np.ndarray], widths: Sequence[int | None]) -> list[Block]:
    remaining, blocks = iter(arrays), list[Block]()
    for width in widths:
        if width is None:
            blocks.append(next(remaining))
        else:
            counts, indices, data = islice(remaining, 3)
            blocks.append(sp.csr_array((data, indices, np.append(0, counts.cumsum())), (len(counts), width)))
    return blocks
