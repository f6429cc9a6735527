"""What a worker is sent to build a part from, and the checks that a rebuilt part has the same rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

from parsolve.backends.arithmetic import crc
from parsolve.backends.shards import Group, Holding, Recipe
from parsolve.data import Block, Outline, Rows, Stack, StackedOperator, StackOrder
from parsolve.errors import BackendError, InputError

Checksums = dict[int, list[int]]
"""For each part of a shard, by its number, a checksum of each block."""


@dataclass(frozen=True)
class Delivered:
    """Stands for a chunk of a Dask array that a task has left with the host."""

    ticket: str


@dataclass(frozen=True)
class Built:
    """Stands for a stack of `row_blocks`. A host that lacks it builds it again, and compares."""

    handle: int
    order: StackOrder
    outlines: list[Outline]
    checksum: int


Shipped = Block | Delivered | Built | Rows
"""The rows themselves, what stands for them, or a file that the worker reads itself."""


@dataclass(frozen=True)
class Shipment:
    """What a worker needs to build one part, and none of the other parts' rows."""

    group: Group
    recipe: Recipe
    blocks: list[Shipped]


class Store:
    """The rows on a worker from which parts are built."""

    def __init__(self) -> None:
        self.chunks: dict[str, Block] = {}
        self.stacks: dict[int, dict[range, Stack]] = {}
        """By the handle of their source, and then by their blocks."""

    def build_stack(self, handle: int, order: StackOrder) -> tuple[list[Outline], int]:
        """Build blocks of `row_blocks` and keep them. Returns their outlines and their checksum."""
        stacks = self.stacks.setdefault(handle, {})  # first, so that a release in the meantime frees them
        stacks[order.numbers] = stack = order.build()
        return stack.outlines, _checksum(stack.rows)

    def build_part(self, shipment: Shipment, known: Checksums) -> tuple[Holding, list[int]]:
        """A part and its blocks' checksums. `known` has those of the first build, if this is another."""
        group, recipe = shipment.group, shipment.recipe
        with rereading(group.sources, bool(known)):
            blocks = [self._block(given, recipe) for given in shipment.blocks]
            for source, rows in zip(group.sources, blocks, strict=True):
                if rows.shape[0] != recipe.stop - recipe.start:
                    raise _other_rows(source.name)
            held = Holding.build(group, recipe, blocks)
        sums = [_checksum(rows) for rows in held.blocks]
        for source, now, before in zip(group.sources, sums, known.get(recipe.number, sums), strict=True):
            if now != before:
                raise _other_rows(source.name)
        return held, sums

    def _block(self, given: Shipped, recipe: Recipe) -> Block:
        if isinstance(given, Built):
            return self._stack_rows(given)
        if isinstance(given, Delivered):
            return self.chunks.pop(given.ticket)
        return given.read(recipe.start, recipe.stop) if isinstance(given, Rows) else given

    def _stack_rows(self, built: Built) -> Block:
        stacks, order = self.stacks.setdefault(built.handle, {}), built.order
        if order.numbers not in stacks:
            try:
                stack = order.build()
            except InputError as error:
                raise BackendError(f"a worker was lost, and then {error}") from error
            if (stack.outlines, _checksum(stack.rows)) != (built.outlines, built.checksum):
                raise _other_rows(order.name)
            stacks[order.numbers] = stack
        return cast(Block, stacks[order.numbers].rows)


def _checksum(rows: Block | StackedOperator | None) -> int:
    """Operators have no entries to compare."""
    return 0 if isinstance(rows, StackedOperator) else crc(rows)


def _other_rows(name: str) -> BackendError:
    return BackendError(
        f"{name} gave other rows when it was read again, so the answer would mix two problems. Seed any "
        "random step of a task graph or of row_blocks, or write its result to a file, and leave files "
        "alone during a solve"
    )


@contextmanager
def rereading(sources: Sequence[Rows], again: bool) -> Iterator[None]:
    """Sources that were read and accepted once, and are not when read `again`, have changed."""
    try:
        yield
    except (ValueError, OSError, EOFError) as error:
        if again and sources:
            raise _other_rows(" or ".join(source.name for source in sources)) from error
        raise
