"""Building the blocks of `row_blocks`. Those that one shard gets are stacked into one matrix or operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from parsolve.data.blocks import standard
from parsolve.data.rows import ArrayRows, Block, LinearOperator, RowBlocks, csr_view
from parsolve.data.sources import as_rows
from parsolve.errors import InputError


@dataclass(frozen=True)
class Outline:
    """What every process knows of a block. An operator counts as having all its entries."""

    number: int
    kind: Literal["dense", "sparse", "an operator"]
    shape: tuple[int, ...]
    dtype: np.dtype
    entries: int
    columns: tuple[str, ...] | None


@dataclass(frozen=True)
class Layer:
    """One operator of a `StackedOperator`, and where its rows lie there."""

    name: str
    operator: LinearOperator
    rows: slice


@dataclass(frozen=True)
class StackedOperator:
    """Operators above each other. `linalg.products.operator_of` gives its products."""

    layers: list[Layer]
    shape: tuple[int, int]


@dataclass(frozen=True)
class Stack:
    rows: Block | StackedOperator | None
    """None if the blocks have no rows."""
    outlines: list[Outline]


@dataclass(frozen=True)
class StackOrder:
    """Consecutive blocks that are to be built in one place. See `as_rows` for `name` and `ndim`."""

    blocks: RowBlocks
    numbers: range
    name: str
    ndim: int | None

    def build(self) -> Stack:
        matrices: list[Block] = []
        layers: list[Layer] = []
        outlines, height = [], 0
        for number in self.numbers:
            name = f"block {number} of {self.name}"
            block, outline = _opened(self._call(number, name), number, name, self.ndim)
            outlines.append(outline)
            rows = slice(height, height := height + outline.shape[0])
            if outline.shape[0] and isinstance(block, LinearOperator):
                layers.append(Layer(name, block, rows))
            elif outline.shape[0] and not isinstance(block, LinearOperator):
                matrices.append(block)
            del block  # so that stacking can free it
        if not height:
            return Stack(None, outlines)
        width = common_outline(outlines, self.name).shape[-1]
        return Stack(StackedOperator(layers, (height, width)) if layers else _stacked(matrices), outlines)

    def _call(self, number: int, name: str) -> object:
        try:
            return self.blocks.build(number)
        except Exception as error:
            raise InputError(f"{name} could not be built: {type(error).__name__}: {error}") from error


def _opened(
    value: object, number: int, name: str, ndim: int | None
) -> tuple[Block | LinearOperator, Outline]:
    if isinstance(value, LinearOperator):
        m, n = map(int, value.shape)
        return value, Outline(number, "an operator", (m, n), np.dtype(np.float64), m * n, None)
    if value is None or isinstance(value, tuple):  # NumPy would take the members of a tuple for rows
        raise InputError(
            f"{name} is {'None' if value is None else 'a tuple'}; build must return one matrix or operator. "
            "For several arrays, give a row_blocks for each"
        )
    rows = as_rows(value, name, ndim)
    block = standard(rows.read(0, len(rows)), name, keep_dtype=True)
    kind: Literal["dense", "sparse"] = "dense" if isinstance(block, np.ndarray) else "sparse"
    return block, Outline(
        number, kind, block.shape, block.dtype, ArrayRows(block, name).entries, rows.columns
    )


def common_outline(outlines: Sequence[Outline], name: str) -> Outline:
    """The first block that has rows, provided that all which have are like it."""
    first, *others = [outline for outline in outlines if outline.shape[0]] or outlines[:1]
    for other in others:
        if (other.kind, other.shape[1:]) != (first.kind, first.shape[1:]):
            raise InputError(
                f"block {other.number} of {name} is {other.kind} with shape {other.shape}, but block "
                f"{first.number} is {first.kind} with shape {first.shape}; all need the same kind and columns"
            )
        if other.columns != first.columns:
            raise InputError(
                f"block {other.number} of {name} names its columns differently from block {first.number}; "
                "give all the same names in the same order"
            )
    return first


def _stacked(blocks: list[Block]) -> Block:
    """Each block leaves the list once it is copied, so the memory in use grows by one block at most."""
    if len(blocks) == 1:
        return blocks[0]
    edges = list(accumulate((block.shape[0] for block in blocks), initial=0))
    dtype, row_shape = np.result_type(*{block.dtype for block in blocks}), blocks[0].shape[1:]
    entries = sum(ArrayRows(block, "").entries for block in blocks)
    blocks.reverse()
    if isinstance(blocks[0], np.ndarray):
        array = np.empty((edges[-1], *row_shape), dtype)
        for start, stop in pairwise(edges):
            array[start:stop] = blocks.pop()
        return array
    index = np.int32 if max(entries, edges[-1], *row_shape) < 2**31 else np.int64
    data, indices, indptr = np.empty(entries, dtype), np.empty(entries, index), np.zeros(edges[-1] + 1, index)
    for start, stop in pairwise(edges):
        block = blocks.pop()
        assert not isinstance(block, np.ndarray)
        places = slice(indptr[start], indptr[start] + block.nnz)
        data[places], indices[places] = block.data[: block.nnz], block.indices[: block.nnz]
        indptr[start + 1 : stop + 1] = indptr[start] + block.indptr[1:]
    return csr_view(data, indices, indptr, row_shape[0])
