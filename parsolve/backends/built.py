"""The rows of `row_blocks`, once a team has built them: a stack of consecutive blocks for each shard."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np

from parsolve.data import Block, Outline, RowBlocks, Rows, Stack, StackOrder, common_outline
from parsolve.errors import InputError


def stack_orders(blocks: RowBlocks, name: str, ndim: int | None, count: int) -> list[StackOrder]:
    """`count` runs of equally many blocks, since their sizes are not known yet. Some may be empty."""
    cuts = (-(-blocks.count * i // count) for i in range(count + 1))
    return [StackOrder(blocks, range(*span), name, ndim) for span in pairwise(cuts)]


class BuiltRows(Rows):
    """Rows that can be cut between their stacks only, and read only where a stack was built."""

    def __init__(self, name: str, stacks: Sequence[Stack]) -> None:
        """A stack that is held elsewhere comes without its rows."""
        outlines = [outline for stack in stacks for outline in stack.outlines]
        common = common_outline(outlines, name)
        self.name, self.columns = name, common.columns
        self.sparse, self.is_operator = common.kind == "sparse", common.kind == "an operator"
        self.edges = np.cumsum([0, *(_height(stack.outlines) for stack in stacks)])
        self.shape = (int(self.edges[-1]), *common.shape[1:])
        self.dtype = np.result_type(common.dtype, *{each.dtype for each in outlines if each.shape[0]})
        self.lengths = [outline.shape[0] for outline in outlines]
        self._entries = sum(outline.entries for outline in outlines)
        self._held = {
            rows: stack.rows
            for rows, stack in zip(pairwise(self.edges.tolist()), stacks, strict=True)
            if stack.rows is not None
        }

    @property
    def entries(self) -> int:
        return self._entries

    def cuts(self, parts: int) -> np.ndarray:
        """Those of the stacks, however many parts are asked for."""
        return self.edges

    def read(self, start: int, stop: int) -> Block:
        if (start, stop) not in self._held:
            raise InputError(f"{self.name} is needed whole here, so it cannot be row_blocks; give an array")
        return cast(Block, self._held[start, stop])

    def __reduce__(self) -> str:
        raise TypeError(f"{self.name} holds the blocks of one process, and must be sharded before a pass")


@dataclass(frozen=True)
class OperatorBlocks:
    """Blocks that are operators. They have no entries to read, so they are `Rows` only inside a `Group`."""

    source: BuiltRows

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape


def _height(outlines: Sequence[Outline]) -> int:
    return sum(outline.shape[0] for outline in outlines)


def built_among(sources: Sequence[Rows]) -> BuiltRows | None:
    """The source that decides where a group is cut because it is built already, if there is one."""
    built = [source for source in sources if isinstance(source, BuiltRows)]
    for other in built[1:]:
        if other.lengths != built[0].lengths:
            raise InputError(
                f"{built[0].name} and {other.name} must have equally many blocks, and each the same length"
            )
    return built[0] if built else None
