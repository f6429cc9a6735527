"""A `Team`: the threads, ranks or workers of a solve, and how rows are placed on them.

It is built in three layers: `Drivers` keeps ranks in agreement, `Inputs` opens arguments as rows with its
help, and `Team` cuts those rows into `Shards`.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from parsolve.backends.built import built_among
from parsolve.backends.inputs import Inputs
from parsolve.backends.shards import Arrays, Group, Plan, Recipe, Shards
from parsolve.backends.spread import Mark, Space
from parsolve.backends.threads import blas_threads
from parsolve.errors import InputError

T = TypeVar("T")


class Team(Inputs, ABC):
    name: str
    size: int
    """The number of threads, ranks or workers."""

    def __init__(self) -> None:
        self._users = 1
        self._shards: weakref.WeakSet[Shards] = weakref.WeakSet()

    def shard(
        self, build: Callable[..., object], *args: object, keep_dtype: bool = False, work: int = 1
    ) -> Shards:
        """Spread one `Group` of sources. `work` is the cost of an entry, if it is far above one product."""
        return self.shard_groups([Group(build, *args, keep_dtype=keep_dtype)], work)

    def shard_groups(self, groups: Sequence[Group], work: int = 1) -> Shards:
        """Spread several groups, so that one reduction covers them all. Each shard gets a part of each."""
        for group in groups:
            for source in group.sources[1:]:
                if len(source) != len(first := group.sources[0]):
                    raise InputError(
                        f"{source.name} has {len(source)} rows but {first.name} has {len(first)}; "
                        "they must match row for row"
                    )
        shards = self._place(groups, work)
        self._shards.add(shards)
        return shards

    @abstractmethod
    def map(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        """`[function(item) for item in items]`, shared among the team. Give it a few large items."""

    def space(self, shards: Shards, n: int, mark: Mark | None = None, *, may_spread: bool = True) -> Space:
        """How to hold vectors of `n` unknowns for `shards`: spread, if they are long and that is allowed.

        Without `mark`, every part is taken to touch all unknowns. Collective.
        """
        return Space(shards, n)

    def thread_cap(self) -> AbstractContextManager[None]:
        """Keep BLAS from competing with the team for cores."""
        return blas_threads(1)

    def lend(self) -> Self:
        """This team, which now takes one more `close` to shut down."""
        self._users += 1
        return self

    def close(self) -> None:
        """Free all shards and whatever the team started. Not collective."""
        self._users -= 1
        if self._users == 0:
            for shards in list(self._shards):
                shards.close()
            self._shut_down()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _place(self, groups: Sequence[Group], work: int) -> Shards: ...

    @abstractmethod
    def _shut_down(self) -> None: ...

    def _plan(self, groups: Sequence[Group], count: int) -> Plan:
        plan: Plan = [[] for _ in range(count)]
        number = 0
        for g, group in enumerate(groups):
            # Groups that cannot be cut go to the shards in turn.
            ranges = self._ranges(group, count) if group.sources else [(g % count, 0, 1)]
            for shard, start, stop in ranges:
                if start < stop:
                    plan[shard].append(Recipe(number, g, int(start), int(stop)))
                    number += 1
        return plan

    def _ranges(self, group: Group, count: int) -> list[tuple[int, int, int]]:
        """(shard, start, stop) for each part of `group`, in row order."""
        spans = list(pairwise(self._cuts(group, count).tolist()))
        return [(i * count // len(spans), *rows) for i, rows in enumerate(spans)]

    def _cuts(self, group: Group, count: int) -> np.ndarray:
        built = built_among(group.sources)
        return (max(group.sources, key=lambda source: source.entries) if built is None else built).cuts(count)
