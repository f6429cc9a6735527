"""Dask workers: shards stay in actors, the client runs the method, and lost shards are built again.

Each module imports only from those below it:

    space       sending a shard only the columns that it touches
    shards      installing and asking shards
    sources     Dask arrays and `row_blocks`, whose rows are on the workers already
    journal     the calls that a rebuilt shard repeats
    crew        finding workers, and going on without lost ones
    host        the actor on each worker; `shipments` has how it builds parts
    lines       how calls travel
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import count
from typing import Self, TypeVar

from distributed import Client

from parsolve.backends import spread
from parsolve.backends.built import BuiltRows
from parsolve.backends.dask.cluster import configured_scheduler, connect_client, start_client
from parsolve.backends.dask.crew import Crew
from parsolve.backends.dask.lines import request
from parsolve.backends.dask.shards import DaskShards
from parsolve.backends.dask.sources import build_on_workers, holders, persisted
from parsolve.backends.dask.space import space_on_workers
from parsolve.backends.shards import Arrays, Group, Shards
from parsolve.backends.spread import Mark, Space
from parsolve.backends.team import Team
from parsolve.data import RowBlocks

T = TypeVar("T")


class DaskTeam(Crew, Team):
    """It looks for workers only when it needs them, by when the solve's time limit is known."""

    name = "dask"

    def __init__(self, client: Client) -> None:
        Team.__init__(self)
        Crew.__init__(self, client)
        self._owned, self._handles = ExitStack(), count()
        self._seats: list[str] = []
        """The worker of each shard that a new plan has: one for every thread."""

    @classmethod
    def start(cls, workers: int | None, scheduler: str | None = None) -> Self:
        """A team with a client of its own: on `scheduler` or Dask's default, or else on a new cluster."""
        scheduler = scheduler or configured_scheduler()
        with ExitStack() as stack:
            client = connect_client(scheduler, stack) if scheduler else start_client(workers, stack)
            team = cls(client)
            team._owned = stack.pop_all()
        return team

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        self._take_seats()
        return len(self.hosts)

    def map(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        def share() -> list[Arrays]:
            hosts = list(self.hosts.values())[: len(items)]
            n = len(hosts)
            requests = ((host, request("apply", function, items[i::n])) for i, host in enumerate(hosts))
            answers = self.call(requests, self.hosts)
            return [answers[i % n][i // n] for i in range(len(items))]

        return self.surviving(share)

    def space(self, shards: Shards, n: int, mark: Mark | None = None, *, may_spread: bool = True) -> Space:
        assert isinstance(shards, DaskShards)
        if mark is None or not may_spread or n < spread.SPREAD_FROM:
            return Space(shards, n)
        return space_on_workers(shards, n, mark, next(self._handles))

    def _take_seats(self) -> None:
        self.surviving(self.hire)
        self.size = len(self.hosts)
        self._seats = [worker for worker in self.hosts for _ in range(self.threads(worker))]

    def _build(self, blocks: RowBlocks, name: str, ndim: int | None) -> BuiltRows:
        if not self._seats:  # otherwise they stay, so that sources which go together are cut alike
            self._take_seats()
        return build_on_workers(self, self._seats, next(self._handles), blocks, name, ndim)

    def _place(self, groups: Sequence[Group], work: int) -> Shards:
        self._take_seats()
        groups = [persisted(self, group) for group in groups]
        return DaskShards(
            self, groups, self._plan(groups, len(self._seats)), self._seats, next(self._handles)
        )

    def _ranges(self, group: Group, count: int) -> list[tuple[int, int, int]]:
        if (held := holders(self, group)) is None:
            return super()._ranges(group, count)
        load, ranges = [0] * count, []
        for (start, stop), workers in held.items():
            near = [seat for seat in range(count) if self._seats[seat] in workers]
            seat = min(near or range(count), key=load.__getitem__)
            load[seat] += stop - start
            ranges.append((seat, start, stop))
        return ranges

    def _shut_down(self) -> None:
        self.dismiss_all()
        self._owned.close()
