"""One shard, as the thread, rank or worker that holds it sees it: how it is built and what it is asked."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from parsolve.backends.fields import Layout
from parsolve.data import Block, Rows, checksum, dense, standard

Arrays = tuple[np.ndarray, ...]


class Group:
    """Row sources that are cut at the same rows, and how to build a part from one range of them.

    The part is `build(start, *args)`, with every `Rows` among `args` replaced by its rows in that range, in
    the form of `blocks.standard`. A group without any `Rows` makes one part, with `start` 0.
    """

    def __init__(self, build: Callable[..., Any], *args: Any, keep_dtype: bool = False) -> None:
        self.build, self.keep_dtype = build, keep_dtype
        self.args = [arg.as_floats() if isinstance(arg, Rows) and not keep_dtype else arg for arg in args]
        self.sources = [arg for arg in self.args if isinstance(arg, Rows)]


@dataclass(frozen=True)
class Recipe:
    """One range of rows of one group. `number` orders the parts of all groups."""

    number: int
    group: int
    start: int
    stop: int


@dataclass(frozen=True)
class Part:
    recipe: Recipe
    blocks: list[Block]
    built: Any

    @classmethod
    def build(cls, group: Group, recipe: Recipe, blocks: Iterable[Block] | None = None) -> Part:
        """Build from `blocks`, one per source, or else from what the sources give here."""
        if blocks is None:
            blocks = (source.read(recipe.start, recipe.stop) for source in group.sources)
        ready = [
            standard(block, source.name, keep_dtype=group.keep_dtype)
            for source, block in zip(group.sources, blocks, strict=True)
        ]
        remaining = iter(ready)
        args = [next(remaining) if isinstance(arg, Rows) else arg for arg in group.args]
        return cls(recipe, ready, group.build(recipe.start, *args))


@dataclass(frozen=True)
class Call:
    """A function for a shard to run: on each built part, on the list of them, or on each `Part` itself."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout | None = None
    on: Literal["each", "list", "raw"] = "each"
    changes: bool = False

    def run(self, parts: Sequence[Part]) -> Any:
        """A packed buffer if there is a layout; otherwise each part's number and arrays."""
        targets = [part if self.on == "raw" else part.built for part in parts]
        if self.on == "list" and targets:
            targets = [targets]
        results = (self.function(target, *self.args) for target in targets)
        if self.layout is not None:
            return self.layout.total(map(self.layout.pack, results))
        return [(part.recipe.number, arrays) for part, arrays in zip(parts, results, strict=True)]

    def join(self, answers: Iterable[Any]) -> Any:
        """One answer of the same kind from several shards' answers, which it may overwrite."""
        if self.layout is not None:
            return self.layout.total(iter(answers))
        return [numbered for answer in answers for numbered in answer]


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


def held_rows(part: Part, rows: np.ndarray) -> Arrays:
    """Those of the sorted `rows` that lie in this part, from its first source."""
    first, last = np.searchsorted(rows, (part.recipe.start, part.recipe.stop))
    return (dense(part.blocks[0][rows[first:last] - part.recipe.start]),)


def checksums(part: Part) -> Arrays:
    """A record (group, source, checksum) for each of the part's blocks."""
    recipe = part.recipe
    records = [(recipe.group, i, checksum(block, recipe.start)) for i, block in enumerate(part.blocks)]
    return (np.array(records, dtype=np.uint64).reshape(-1, 3),)
