"""Sharded rows: how a shard is built, the calls that it answers, and the verbs by which a method makes them.

A shard is what one thread, rank or worker holds: one or more ranges of rows, each built into a part.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, Self, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends.drivers import Drivers
from parsolve.backends.fields import Field, Layout
from parsolve.data import Block, Rows, StackedOperator, checksum, dense, standard

Args = TypeVarTuple("Args")
Answer = TypeVar("Answer")
Arrays = tuple[np.ndarray, ...]
Numbered = list[tuple[int, Arrays]]
"""Arrays from several parts, each with its part's number."""


class Group:
    """Row sources that are cut at the same rows, and how to build a part from one range of them.

    The part is `build(start, *args)`, with every `Rows` among `args` replaced by its rows in that range, in
    the form of `data.standard`. A group without any `Rows` makes one part, with `start` 0. A
    class whose parts can do without sorted indices says so with the attribute `any_order`.
    """

    def __init__(self, build: Callable[..., object], *args: object, keep_dtype: bool = False) -> None:
        self.build, self.keep_dtype = build, keep_dtype
        self.any_order: bool = getattr(build, "any_order", False)
        self.args = [arg.as_floats() if isinstance(arg, Rows) and not keep_dtype else arg for arg in args]
        self.sources = [arg for arg in self.args if isinstance(arg, Rows)]


@dataclass(frozen=True)
class Recipe:
    """One range of rows of one group. `number` orders the parts of all groups."""

    number: int
    group: int
    start: int
    stop: int


Plan = list[list[Recipe]]
"""For each shard, the parts that it holds."""


@dataclass(frozen=True)
class Holding:
    """A solver's part, with the rows that it was built from."""

    recipe: Recipe
    blocks: list[Block]
    part: object

    @classmethod
    def build(cls, group: Group, recipe: Recipe, blocks: Iterable[Block] | None = None) -> Self:
        """Build from `blocks`, one per source, or else from what the sources give here."""
        if blocks is None:
            blocks = (source.read(recipe.start, recipe.stop) for source in group.sources)
        ready = [
            block
            if isinstance(block, StackedOperator)
            else standard(block, source.name, keep_dtype=group.keep_dtype, any_order=group.any_order)
            for source, block in zip(group.sources, blocks, strict=True)
        ]
        remaining = iter(ready)
        args = [next(remaining) if isinstance(arg, Rows) else arg for arg in group.args]
        return cls(recipe, ready, group.build(recipe.start, *args))


@dataclass(frozen=True)
class Call(ABC, Generic[Answer]):
    """A function for a shard to run: on each part, on the list of its parts, or on each `Holding`."""

    function: Callable[..., Any]
    args: tuple[object, ...]
    on: Literal["part", "list", "holding"]

    def values(self, shard: Sequence[Holding]) -> Iterator[Any]:
        targets = [held if self.on == "holding" else held.part for held in shard]
        if self.on == "list" and targets:
            targets = [targets]
        return (self.function(target, *self.args) for target in targets)

    @abstractmethod
    def run(self, shard: Sequence[Holding]) -> Answer: ...

    @abstractmethod
    def join(self, answers: Iterable[Answer]) -> Answer:
        """One answer from several shards' answers, which it may overwrite."""


@dataclass(frozen=True)
class Reduce(Call[np.ndarray]):
    layout: Layout
    changes: bool

    def run(self, shard: Sequence[Holding]) -> np.ndarray:
        return self.join(map(self.layout.pack, self.values(shard)))

    def join(self, answers: Iterable[np.ndarray]) -> np.ndarray:
        return self.layout.total(iter(answers))


class Collect(Call[Numbered]):
    def run(self, shard: Sequence[Holding]) -> Numbered:
        return [(held.recipe.number, arrays) for held, arrays in zip(shard, self.values(shard), strict=True)]

    def join(self, answers: Iterable[Numbered]) -> Numbered:
        return [numbered for answer in answers for numbered in answer]


class Shards(ABC):
    """A handle on sharded rows. Under MPI every verb is collective.

    The functions given to a verb take a part and the verb's arguments, and must not change those
    arguments. They may run on any thread or worker, and more than once. Empty shards are never asked.

    >>> from parsolve.engine import Run
    >>> with Run() as run:
    ...     shards = run.shard(lambda start, block: block, run.team.rows([[1, 5], [3, 2]], "A"))
    ...     print(shards.fetch(np.array([1])))
    [[3. 2.]]
    """

    def __init__(self, team: Drivers, groups: Sequence[Group], plan: Plan) -> None:
        self.team = team
        self.count = sum(map(bool, plan))
        """How many shards hold rows."""
        self._shapes = [[source.shape for source in group.sources] for group in groups]
        self._digest: list[object] | None = None

    def reduce(
        self,
        function: Callable[[Any, *Args], Sequence[ArrayLike]],
        *args: *Args,
        into: Sequence[Field],
        is_pass: bool = True,
        as_list: bool = False,
        changes: bool = False,
    ) -> tuple[Any, ...]:
        """Merge `function(part, *args)`, one value for each field of `into`, over all parts.

        `is_pass=False` keeps a cheap call out of the count of passes. With `as_list` the function runs once
        per shard, on the list of its parts. A call that `changes` what later calls return must say so: it
        is then replayed when a lost shard is rebuilt. A cache that changes no result needs no such word.
        """
        layout = Layout(into)
        self.team.passes += is_pass
        call = Reduce(function, args, "list" if as_list else "part", layout, changes)
        return layout.unpack(self._ask(call))

    def collect(
        self, function: Callable[[Any, *Args], Arrays], *args: *Args, is_pass: bool = False
    ) -> Arrays:
        """Concatenate, in row order, each of the arrays that `function(part, *args)` returns.

        The lengths may differ between parts. Without any part the result is the empty tuple.
        """
        self.team.passes += is_pass
        return self._collect(Collect(function, args, "part"))

    def snapshot(  # noqa: B027
        self,
        save: Callable[[Any], Arrays],
        restore: Callable[..., object],
        *,
        after: Callable[..., object] | None = None,
    ) -> None:
        """Say that `restore(part, *save(part))` could now stand for all calls that changed the parts.

        With `after`, it stands for those that followed the last call of that function. A method that changes
        the parts in every step says this in every step. It is free, except that Dask now and then takes the
        snapshot, in place of the calls that it would replay.
        """

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """The given rows of the first source, dense and float64: the serial `source[rows]`."""
        wanted, places = np.unique(rows, return_inverse=True)
        (found,) = self._collect(Collect(_held_rows, (wanted,), "holding"))
        return found[places]

    def digest(self) -> list[object]:
        """Each source's shape and checksum. It depends on the content alone, not on the layout."""
        if self._digest is None:
            sums = [[0] * len(shapes) for shapes in self._shapes]
            for records in self._collect(Collect(_checksums, (), "holding")):
                for group, source, value in records.tolist():
                    sums[group][source] = (sums[group][source] + value) % 2**64
            self._digest = [self._shapes, sums]
        return self._digest

    def _collect(self, call: Collect) -> Arrays:
        in_order = (arrays for _, arrays in sorted(self._ask(call), key=lambda numbered: numbered[0]))
        return tuple(np.concatenate(pieces) for pieces in zip(*in_order, strict=True))

    @abstractmethod
    def _ask(self, call: Call[Answer]) -> Answer:
        """`call.join` of every shard's `call.run`."""

    @abstractmethod
    def close(self) -> None:
        """Free the shards' memory. Not collective."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Stub(Rows):
    """The description of a source whose rows are in another process."""

    def __init__(self, rows: Rows) -> None:
        self.name, self.shape, self.dtype, self.sparse = rows.name, rows.shape, rows.dtype, rows.sparse
        self._entries = rows.entries

    @property
    def entries(self) -> int:
        return self._entries

    def read(self, start: int, stop: int) -> Block:
        raise NotImplementedError(f"the rows of {self.name} are spread out; reach them through shards")


def _held_rows(held: Holding, rows: np.ndarray) -> Arrays:
    """Those of the sorted `rows` that are held here, from the first source."""
    first, last = np.searchsorted(rows, (held.recipe.start, held.recipe.stop))
    return (dense(held.blocks[0][rows[first:last] - held.recipe.start]),)


def _checksums(held: Holding) -> Arrays:
    """A record (group, source, checksum) for each block that has entries."""
    recipe = held.recipe
    records = [
        (recipe.group, i, checksum(block, recipe.start))
        for i, block in enumerate(held.blocks)
        if not isinstance(block, StackedOperator)
    ]
    return (np.array(records, dtype=np.uint64).reshape(-1, 3),)
