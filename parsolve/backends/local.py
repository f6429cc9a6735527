"""Threads of this process, over views of the caller's arrays."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from time import perf_counter
from typing import TypeVar

from parsolve.backends.shards import Answer, Arrays, Call, Group, Holding, Plan, Shards
from parsolve.backends.team import Team
from parsolve.backends.threads import usable_cores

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
        self._pool = ThreadPoolExecutor(max(1, self.size - 1), "parsolve")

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
        others = [self._pool.submit(function, item) for item in items[1:]]
        try:
            return [*map(function, items[:1]), *(other.result() for other in others)]
        except BaseException:
            wait(others)
            raise

    def _place(self, groups: Sequence[Group], work: int) -> Shards:
        entries = work * sum(source.entries for group in groups for source in group.sources)
        worthwhile = max(1, entries // _ENTRIES_PER_THREAD)
        # Asking for workers fixes the layout, and with it the rounding, whatever the problem's size.
        plan = self._plan(groups, self.size if self._asked else min(self.size, worthwhile))
        return LocalShards(self, groups, plan, large=worthwhile > 1)

    def _shut_down(self) -> None:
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
