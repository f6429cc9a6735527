"""Dask workers: shards stay in actors, the client runs the method, and lost shards are built again."""

import asyncio
import copy
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import accumulate, count, pairwise
from typing import Self, TypeVar

import cloudpickle
import numpy as np
from distributed import Client, Future, futures_of

from parsolve.backends.built import BuiltRows, built_among, stack_orders
from parsolve.backends.dask import host as dask_host
from parsolve.backends.dask import internals
from parsolve.backends.dask.cluster import configured_scheduler, connect_client, patience, start_client
from parsolve.backends.dask.host import (
    Address,
    Built,
    Delivered,
    Host,
    Shipment,
    WorkerLost,
    deliver,
    in_order,
    send,
)
from parsolve.backends.shards import Answer, Arrays, Call, Group, Plan, Recipe, Reduce, Shards, Stub
from parsolve.backends.team import Team
from parsolve.data import Block, DaskRows, RowBlocks, Rows, Stack, StackOrder
from parsolve.errors import BackendError, InputError

T = TypeVar("T")

_POLL = 1.0  # seconds without an answer before the scheduler is asked who is still alive
_PING = 5.0  # seconds after which a worker counts as behind a firewall
_ATTEMPTS = 6  # a shard that takes its worker down this often will do so for ever


class _RollCall:
    """Which workers are alive. The scheduler itself takes minutes to give up on one that has frozen."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._last_beat: dict[str, float] = {}  # by the scheduler's clock
        self._heard_at: dict[str, float] = {}  # when that beat was first seen, by ours
        self._doubted: set[str] = set()
        self.paused: set[str] = set()
        """The workers that took no tasks at the last call, for lack of memory."""

    def doubt(self, worker: str) -> None:
        """Count `worker` as absent until its heart beats again."""
        self._doubted.add(worker)
        self._last_beat.pop(worker, None)

    def present(self) -> dict[str, int]:
        """The number of threads of each worker that is alive."""
        try:
            beats = internals.heartbeats(self._client, patience())
        except (OSError, RuntimeError, AttributeError) as error:  # the last two: the client has shut down
            raise BackendError(f"the Dask scheduler no longer answers: {error}") from None
        now = time.monotonic()
        self.paused = {worker for worker, beat in beats.items() if beat.paused}
        for worker, beat in beats.items():
            if beat.time != self._last_beat.get(worker):
                if worker in self._last_beat:
                    self._doubted.discard(worker)
                self._last_beat[worker], self._heard_at[worker] = beat.time, now
        return {
            worker: beat.threads
            for worker, beat in beats.items()
            if worker not in self._doubted and now - self._heard_at[worker] < patience()
        }


class WorkersRows(BuiltRows):
    """`row_blocks` whose stacks the workers hold."""

    def __init__(self, name: str, stacks: Sequence[Built], builders: Sequence[str]) -> None:
        super().__init__(name, [Stack(None, stack.outlines) for stack in stacks])
        spans = list(pairwise(self.edges.tolist()))
        self.stacks = dict(zip(spans, stacks, strict=True))
        self.holders = {rows: [worker] for rows, worker in zip(spans, builders, strict=True)}
        """For each range of rows, the workers that have built it."""


class DaskTeam(Team):
    name = "dask"

    def __init__(self, client: Client, owned: ExitStack | None = None) -> None:
        super().__init__()
        if client.asynchronous or client.status != "running":
            raise InputError("backend must be a running, synchronous Dask Client")
        self.client, self._owned = client, owned or ExitStack()
        self.hosts: dict[str, Address] = {}
        self.threads: dict[str, int] = {}
        self.seats: list[str] = []
        """The worker of each shard that a new plan has: one for every thread."""
        self.handles = count()
        self._actors: dict[str, Future] = {}
        self._loop = internals.event_loop(client)
        self._roll = _RollCall(client)
        self._direct: bool | None = False if client.direct_to_workers is False else None
        self.surviving(lambda: None)
        self.size = len(self.hosts)

    @classmethod
    def start(cls, workers: int | None, scheduler: str | None = None) -> Self:
        """A team with a client of its own: on `scheduler` or Dask's default, or else on a new cluster."""
        scheduler = scheduler or configured_scheduler()
        with ExitStack() as stack:
            client = connect_client(scheduler, stack) if scheduler else start_client(workers, stack)
            team = cls(client)
            team._owned = stack.pop_all()
        return team

    def connect(self, worker: str) -> internals.Connection:
        return (internals.direct if self._direct else internals.relayed)(self.client, worker)

    def complete(self, calls: Sequence[Awaitable[T]], workers: Collection[str]) -> list[T]:
        """Run the coroutines `calls` to their end, however long that takes, as long as `workers` live."""
        future = asyncio.run_coroutine_threadsafe(in_order(calls), self._loop)
        try:
            while True:
                with suppress(TimeoutError):
                    future.exception(_POLL)
                    break
                self._require_alive(workers)
            return future.result()
        finally:
            future.cancel()

    def finish_tasks(self, futures: Sequence[Future], workers: Collection[str]) -> None:
        """Wait for tasks that need `workers`. Dask would wait for a dead or paused one for ever."""
        checked = unpaused = time.monotonic()
        while not all(future.done() for future in futures):  # `distributed.wait` needs a default client
            time.sleep(0.002)
            if time.monotonic() > checked + _POLL:
                self._require_alive(workers)
                checked = time.monotonic()
                if self._roll.paused.isdisjoint(workers):
                    unpaused = checked
                elif checked > unpaused + patience():
                    raise BackendError("Dask workers have paused for lack of memory; add memory or workers")
        for future in futures:
            if future.status != "finished":
                self._require_alive(workers)
                future.result()

    def surviving(self, action: Callable[[], T]) -> T:
        """Repeat `action` with the workers that are left, until none is lost on the way."""
        for _ in range(_ATTEMPTS):
            try:
                if not self.hosts:
                    self.hire()
                return action()
            except WorkerLost as lost:
                for worker in lost.args:
                    self._roll.doubt(worker)
                    self.hosts.pop(worker, None)
                    self._actors.pop(worker, None)
        raise BackendError(
            f"Dask workers were lost {_ATTEMPTS} times in one pass. They may be short of memory (see their "
            "logs), or silent for longer than PARSOLVE_DASK_TIMEOUT seconds"
        )

    def hire(self) -> None:
        """Put a host on every worker that lacks one, waiting for a worker if there is none."""
        deadline = time.monotonic() + patience()
        while not (alive := self._roll.present()):
            if time.monotonic() > deadline:
                raise BackendError(
                    f"the Dask cluster has had no workers for {patience():g} s. Start some and run again; "
                    "PARSOLVE_DASK_TIMEOUT sets the wait"
                )
            time.sleep(0.1)
        self.threads.update(alive)
        new = sorted(alive.keys() - self.hosts.keys())
        actors = [self.client.submit(Host, actor=True, workers=[worker], pure=False) for worker in new]
        try:
            self.finish_tasks(actors, new)
        except (WorkerLost, BackendError):
            raise
        except Exception as error:
            raise BackendError(
                f"the Dask cluster cannot run parsolve ({error}); install the same version for its "
                "scheduler and workers"
            ) from error
        for worker, actor in zip(new, actors, strict=True):
            self._actors[worker], self.hosts[worker] = actor, Address(worker, str(actor.key))
        if self._direct is None:
            self._direct = self._reaches(new[0])

    def _reaches(self, worker: str) -> bool:
        """Whether the client can call workers itself. From behind a firewall, the scheduler relays."""
        with suppress(OSError):
            internals.ping(self.client, worker, _PING)
            return True
        return False

    def _require_alive(self, workers: Collection[str]) -> None:
        if gone := set(workers) - self._roll.present().keys():
            raise WorkerLost(*gone)

    def map(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        def share() -> list[Arrays]:
            hosts = list(self.hosts.values())[: len(items)]
            n = len(hosts)
            calls = [send(self.connect, h, "apply", function, items[i::n]) for i, h in enumerate(hosts)]
            answers = self.complete(calls, self.hosts)
            return [answers[i % n][i // n] for i in range(len(items))]

        return self.surviving(share)

    def _take_seats(self) -> None:
        self.surviving(self.hire)
        self.size = len(self.hosts)
        self.seats = [worker for worker in self.hosts for _ in range(self.threads[worker])]

    def _build(self, blocks: RowBlocks, name: str, ndim: int | None) -> BuiltRows:
        if not self.seats:  # otherwise they stay, so that sources which go together are cut alike
            self._take_seats()
        handle, orders = next(self.handles), stack_orders(blocks, name, ndim, len(self.seats))
        builders = {order.numbers: seat for order, seat in zip(orders, self.seats, strict=True)}
        stacks: dict[range, Built] = {}

        async def build(order: StackOrder) -> None:
            host = self.hosts[builders[order.numbers]]
            outlines, checksum = await send(self.connect, host, "build_stack", handle, order)
            stacks[order.numbers] = Built(handle, order, outlines, checksum)

        def build_missing() -> None:
            missing = [order for order in orders if order.numbers not in stacks]
            self.rehome(builders)
            self.complete([build(order) for order in missing], [builders[order.numbers] for order in missing])

        orders = [order for order in orders if order.numbers]
        try:
            self.surviving(build_missing)
            spans = [order.numbers for order in orders]
            rows = WorkersRows(name, [stacks[span] for span in spans], [builders[span] for span in spans])
        except BaseException:
            self._release_soon(handle)
            raise
        weakref.finalize(rows, self._release_soon, handle)
        return rows

    def _release_soon(self, handle: int) -> None:
        """Without waiting, since the garbage collector may call this on any thread."""

        async def release() -> None:
            with suppress(WorkerLost):
                await in_order([send(self.connect, host, "release", handle) for host in hosts])

        if (hosts := list(self.hosts.values())) and self.client.status == "running":
            asyncio.run_coroutine_threadsafe(release(), self._loop)

    def rehome(self, homes: dict[T, str]) -> None:
        """Give whatever lived on a lost worker to the least loaded ones, new workers included."""
        if orphans := [item for item, worker in homes.items() if worker not in self.hosts]:
            self.hire()
            for item in orphans:
                load = Counter(homes.values())
                homes[item] = min(self.hosts, key=lambda worker: load[worker] / self.threads[worker])

    def _place(self, groups: Sequence[Group], work: int) -> Shards:
        groups = [self._persisted(group) for group in groups]
        self._take_seats()
        return DaskShards(self, groups, self._plan(groups, len(self.seats)))

    def _persisted(self, group: Group) -> Group:
        """`group` with its Dask arrays computed on the workers, in the row chunks of the largest."""
        if not (arrays := [source for source in group.sources if isinstance(source, DaskRows)]):
            return group
        chunks = max(arrays, key=lambda source: source.entries).array.chunks[0]
        if (built := built_among(group.sources)) is not None:
            chunks = tuple(int(length) for length in np.diff(built.edges) if length)
        args = [copy.copy(arg) if isinstance(arg, DaskRows) else arg for arg in group.args]
        copies = [arg for arg in args if isinstance(arg, DaskRows)]
        # In one graph, so that arrays which come from one random sample get the same draw.
        persisted = self.client.persist([rows.array.rechunk({0: chunks}) for rows in copies])
        for rows, array in zip(copies, persisted, strict=True):
            rows.array = array
            self.surviving(partial(self.finish_tasks, futures_of(array), self.hosts))
        return Group(group.build, *args, keep_dtype=group.keep_dtype)

    def _ranges(self, group: Group, count: int) -> list[tuple[int, int, int]]:
        if isinstance(built := built_among(group.sources), WorkersRows):
            holders = built.holders
        elif arrays := [source for source in group.sources if isinstance(source, DaskRows)]:
            chunks = _chunks(max(arrays, key=lambda source: source.entries))
            by_key = self.client.who_has(list(chunks.values()))
            holders = {rows: by_key.get(chunk.key, []) for rows, chunk in chunks.items()}
        else:
            return super()._ranges(group, count)
        load, ranges = [0] * count, []
        for (start, stop), workers in holders.items():
            near = [seat for seat in range(count) if self.seats[seat] in workers]
            seat = min(near or range(count), key=load.__getitem__)
            load[seat] += stop - start
            ranges.append((seat, start, stop))
        return ranges

    def _shut_down(self) -> None:
        self.hosts.clear()
        self._actors.clear()
        self._owned.close()


class DaskShards(Shards):
    team: DaskTeam

    def __init__(self, team: DaskTeam, groups: Sequence[Group], plan: Plan) -> None:
        super().__init__(team, groups, plan)
        self._groups, self._handle, self._serials = groups, next(team.handles), count()
        self._plan = {shard: recipes for shard, recipes in enumerate(plan) if recipes}
        self._homes = {shard: team.seats[shard] for shard in self._plan}
        self._installed: dict[int, Address] = {}
        self._journal: list[bytes] = []
        self._checksums: dict[int, dask_host.Checksums] = {}
        try:
            team.surviving(self._install)
        except BaseException:
            self.close()
            raise

    def _ask(self, call: Call[Answer]) -> Answer:
        team, serial = self.team, next(self._serials)

        def ask() -> Answer:
            self._install()
            workers = dict.fromkeys(self._homes.values())
            hosts = [team.hosts[worker] for worker in workers]
            calls = dask_host.ask_branches(team.connect, hosts, dask_host.FAN_OUT, self._handle, serial, call)
            return call.join(team.complete(calls, workers))

        answer = team.surviving(ask)
        if isinstance(call, Reduce) and call.changes:
            self._journal.append(cloudpickle.dumps(call))
        return answer

    def _install(self) -> None:
        """Build the shards that no living worker holds."""
        team = self.team
        team.rehome(self._homes)
        # A worker that was lost and came back has a new host, without the shards.
        waiting = [shard for shard in self._plan if self._installed.get(shard) != self._host(shard)]
        for first in range(0, len(waiting), dask_host.FAN_OUT):  # a few at a time bounds the client's memory
            batch = waiting[first : first + dask_host.FAN_OUT]
            shipments = {shard: [self._shipment(shard, r) for r in self._plan[shard]] for shard in batch}
            calls = [self._ship(shard, shipments[shard]) for shard in batch]
            checksums = team.complete(calls, [self._homes[shard] for shard in batch])
            self._checksums.update(zip(batch, checksums, strict=True))
            self._installed.update({shard: self._host(shard) for shard in batch})

    def _ship(self, shard: int, shipments: list[Shipment]) -> Awaitable[dask_host.Checksums]:
        request = self._handle, shard, shipments, self._journal, self._checksums.get(shard, {})
        return send(self.team.connect, self._host(shard), "install", *request)

    def _host(self, shard: int) -> Address:
        return self.team.hosts[self._homes[shard]]

    def _shipment(self, shard: int, recipe: Recipe) -> Shipment:
        group = self._groups[recipe.group]
        args = (Stub(arg) if isinstance(arg, Rows) else arg for arg in group.args)
        with dask_host.rereading(group.sources, shard in self._checksums):
            blocks = [self._block(source, recipe, self._host(shard)) for source in group.sources]
        return Shipment(Group(group.build, *args, keep_dtype=group.keep_dtype), recipe, blocks)

    def _block(self, source: Rows, recipe: Recipe, host: Address) -> Block | Delivered | Built | Rows:
        team = self.team
        if isinstance(source, WorkersRows):
            source.holders[recipe.start, recipe.stop].append(host.worker)
            return source.stacks[recipe.start, recipe.stop]
        if isinstance(source, DaskRows):
            ticket, chunk = uuid.uuid4().hex, _chunks(source)[recipe.start, recipe.stop]
            task = team.client.submit(deliver, host.key.encode(), ticket, chunk, workers=[host.worker])
            team.finish_tasks([task], [host.worker])
            return Delivered(ticket)
        if source.lazy and team.complete([send(team.connect, host, "sees", [source])], [host.worker])[0]:
            return source
        return source.read(recipe.start, recipe.stop)

    def close(self) -> None:
        team = self.team
        hosts = [team.hosts[worker] for worker in set(self._homes.values()) if worker in team.hosts]
        self._groups, self._journal, self._homes = [], [], {}
        if hosts and team.client.status == "running":
            with suppress(WorkerLost, BackendError):
                calls = [send(team.connect, host, "release", self._handle) for host in hosts]
                team.complete(calls, [host.worker for host in hosts])


def _chunks(source: DaskRows) -> dict[tuple[int, int], Future]:
    """The future of each chunk of a persisted array, by its range of rows."""
    futures = sorted(futures_of(source.array), key=lambda future: future.key[1])
    return dict(zip(pairwise(accumulate(source.array.chunks[0], initial=0)), futures, strict=True))
