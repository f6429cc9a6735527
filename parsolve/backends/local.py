"""Threads of this process, over views of the caller's arrays."""

from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import cached_property
from itertools import pairwise
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from parsolve.backends import spread
from parsolve.backends.built import BuiltRows, stack_orders
from parsolve.backends.fields import Field, Layout
from parsolve.backends.shards import Answer, Arrays, Call, Group, Holding, Plan, Shards
from parsolve.backends.spread import Args, Mark, NearSpace, Space, Values
from parsolve.backends.team import Team
from parsolve.backends.threads import Pool, usable_cores
from parsolve.data import RowBlocks, StackOrder

T = TypeVar("T")
R = TypeVar("R")

_ENTRIES_PER_THREAD = 100_000  # about 0.1 ms of a pass
_WORTH_A_THREAD = 1e-4  # seconds; waking a thread takes about half of that


class LocalTeam(Team):
    name = "local"

    def __init__(self, workers: int | None) -> None:
        super().__init__()
        self.size = workers or usable_cores()
        self._asked = workers is not None

    @cached_property
    def _pool(self) -> Pool:
        """Made on first use, since a small solve needs none."""
        return Pool(max(1, self.size - 1))

    def map(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        results: list[Arrays] = [()] * len(items)
        queue = iter(range(len(items)))

        def work(_: int) -> None:
            for i in queue:
                results[i] = function(items[i])

        self.in_threads(work, range(min(self.size, len(items))))
        return results

    def in_threads(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """`function` of each item at once: the first on this thread, the others on the pool."""
        if len(items) > 1:
            self._pool.keep_apart()
        others = [self._pool.submit(function, item) for item in items[1:]]
        try:
            return [*map(function, items[:1]), *(other.result() for other in others)]
        except BaseException:
            wait(others)
            raise

    def space(self, shards: Shards, n: int, mark: Mark | None = None, *, may_spread: bool = True) -> Space:
        assert isinstance(shards, LocalShards)
        threads = min(shards.count, n // spread.SPREAD_FROM) if may_spread else 1
        return LocalSpace(shards, n, mark, max(1, threads))

    def _build(self, blocks: RowBlocks, name: str, ndim: int | None) -> BuiltRows:
        orders = stack_orders(blocks, name, ndim, min(self.size, blocks.count))
        return BuiltRows(name, self.in_threads(StackOrder.build, orders))

    def _place(self, groups: Sequence[Group], work: int) -> Shards:
        entries = work * sum(source.entries for group in groups for source in group.sources)
        worthwhile = max(1, entries // _ENTRIES_PER_THREAD)
        # Asking for workers fixes the layout, and with it the rounding, whatever the problem's size.
        plan = self._plan(groups, self.size if self._asked else min(self.size, worthwhile))
        return LocalShards(self, groups, plan, large=worthwhile > 1)

    def _shut_down(self) -> None:
        if "_pool" in vars(self):
            self._pool.shutdown(wait=False)


class LocalShards(Shards):
    team: LocalTeam

    def __init__(self, team: LocalTeam, groups: Sequence[Group], plan: Plan, large: bool) -> None:
        super().__init__(team, groups, plan)
        self._large = large
        self._slow: dict[str, bool] = {}
        self._held = self._each(
            lambda recipes: [Holding.build(groups[recipe.group], recipe) for recipe in recipes],
            [recipes for recipes in plan if recipes],
            large,
        )

    def _ask(self, call: Call[Answer]) -> Answer:
        if len(self._held) == 1:
            return call.run(self._held[0])
        # A function uses threads if it was slow last time. The shards are the same either way.
        name = getattr(call.function, "__qualname__", "")
        threaded, started = self._slow.get(name, self._large), perf_counter()
        answers = self._each(call.run, self._held, threaded)
        seconds_each = (perf_counter() - started) / (1 if threaded else max(1, len(answers)))
        self._slow[name] = seconds_each > _WORTH_A_THREAD * (2 if threaded else 1)
        return call.join(answers)

    def _each(self, function: Callable[[T], R], items: Sequence[T], threaded: bool) -> list[R]:
        return self.team.in_threads(function, items) if threaded else list(map(function, items))

    def close(self) -> None:
        self.__dict__.pop("_held", None)


class LocalSpace(NearSpace):
    """The vectors are whole, and `threads` share the work on them by slices."""

    shards: LocalShards

    def __init__(self, shards: LocalShards, n: int, mark: Mark | None, threads: int) -> None:
        super().__init__(shards, n, [shard[0].part for shard in shards._held], mark if threads > 1 else None)
        self._spans = list(pairwise(n * i // threads for i in range(threads + 1)))

    def combine(
        self, function: Callable[[int, int, *Args], Values], *args: *Args, into: Sequence[Field] = ()
    ) -> Sequence[Any]:
        if len(self._spans) == 1:
            return function(0, self.n, *args)
        layout, errors = Layout(into), np.geterr()

        def on_span(span: tuple[int, int]) -> np.ndarray:
            with np.errstate(**errors):
                return layout.pack(function(*span, *args))

        return layout.unpack(layout.total(iter(self.shards.team.in_threads(on_span, self._spans))))
