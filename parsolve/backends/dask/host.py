"""The actor that keeps shards on a Dask worker, and the calls that reach it."""

import asyncio
import pickle
import traceback
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import cloudpickle
from distributed import get_worker

from parsolve.backends.arithmetic import crc
from parsolve.backends.dask import internals
from parsolve.backends.shards import Answer, Arrays, Call, Group, Holding, Recipe
from parsolve.backends.threads import blas_threads
from parsolve.data import Block, Outline, Rows, Stack, StackedOperator, StackOrder
from parsolve.errors import BackendError, InputError

FAN_OUT = 8
"""The most workers that the client or a worker calls itself. More are reached through a tree."""

T = TypeVar("T")
Connect = Callable[[str], internals.Connection]
Checksums = dict[int, list[int]]
"""For each part of a shard, by its number, a checksum of each block."""


@dataclass(frozen=True)
class Address:
    """Where a host is: its worker, and its key there."""

    worker: str
    key: str


@dataclass(frozen=True)
class Delivered:
    """Stands for a chunk of a Dask array that `deliver` has left with the host."""

    ticket: str


@dataclass(frozen=True)
class Built:
    """Stands for a stack of `row_blocks`. A host that lacks it builds it again, and compares."""

    handle: int
    order: StackOrder
    outlines: list[Outline]
    checksum: int


@dataclass(frozen=True)
class Shipment:
    """What a worker needs to build one part, and none of the other parts' rows."""

    group: Group
    recipe: Recipe
    blocks: list[Block | Delivered | Built | Rows]
    """For each source its rows, or what stands for them, or a file that the worker reads itself."""


class WorkerLost(Exception):
    """Its arguments are the workers that did not answer."""


def _other_rows(name: str) -> BackendError:
    return BackendError(
        f"{name} gave other rows when it was read again, so the answer would mix two problems. Seed any "
        "random step of a task graph or of row_blocks, or write its result to a file, and leave files "
        "alone during a solve"
    )


def _checksum(rows: Block | StackedOperator | None) -> int:
    """Operators have no entries to compare."""
    return 0 if isinstance(rows, StackedOperator) else crc(rows)


@contextmanager
def rereading(sources: Sequence[Rows], again: bool) -> Iterator[None]:
    """Sources that were read and accepted once, and are not when read `again`, have changed."""
    try:
        yield
    except (ValueError, OSError, EOFError) as error:
        if again and sources:
            raise _other_rows(" or ".join(source.name for source in sources)) from error
        raise


async def send(connect: Connect, host: Address, method: str, *args: object) -> Any:
    """One direct round trip to a host. Raises what the method raised, or `WorkerLost`."""
    message = cloudpickle.dumps((method, args))
    try:
        reply = await internals.call_actor(connect(host.worker), host.key, "receive", message)
    except (OSError, KeyError, RuntimeError) as error:  # or the actor is gone, or the client has closed
        raise WorkerLost(host.worker) from error
    if not isinstance(reply, bytes):
        raise reply
    failed, value = pickle.loads(reply)
    if failed:
        raise value
    return value


async def in_order(calls: Sequence[Awaitable[T]]) -> list[T]:
    """Await all `calls`. Lost workers are reported together, and otherwise the first error."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    errors = [result for result in results if isinstance(result, BaseException)]
    if lost := [worker for error in errors if isinstance(error, WorkerLost) for worker in error.args]:
        raise WorkerLost(*lost)
    if errors:
        raise errors[0]
    return cast(list[T], results)


def ask_branches(
    connect: Connect, hosts: Sequence[Address], fan_out: int, *request: object
) -> list[Awaitable[Any]]:
    """Split `hosts` into at most `fan_out` branches, and ask the first host of each for its whole branch."""
    step = max(1, -(-len(hosts) // fan_out))
    branches = (hosts[i : i + step] for i in range(0, len(hosts), step))
    return [send(connect, branch[0], "ask", branch[1:], fan_out, *request) for branch in branches]


def deliver(key: bytes, ticket: str, chunk: Block) -> None:
    """A task that hands a chunk to the host on its worker. As text, `key` could be taken for a task."""
    internals.actor_on(get_worker(), key.decode()).inbox[ticket] = chunk


class Host:
    """Holds shards by (handle, shard number), and answers for itself and for the workers below it."""

    def __init__(self) -> None:
        self.worker = get_worker()
        self.pool = ThreadPoolExecutor(internals.threads_of(self.worker), "parsolve")
        self.inbox: dict[str, Block] = {}
        self.stacks: dict[int, dict[range, Stack]] = {}
        self.shards: dict[int, dict[int, list[Holding]]] = {}
        self.latest: dict[int, dict[int, tuple[int, asyncio.Future[Any]]]] = {}

    async def receive(self, message: bytes) -> bytes:
        try:
            method, args = pickle.loads(message)
            return cloudpickle.dumps((False, await getattr(self, method)(*args)))
        except Exception as error:
            if not isinstance(error, WorkerLost):
                error.add_note(f"on worker {self.worker.address}:\n{traceback.format_exc()}")
            try:
                pickle.loads(reply := cloudpickle.dumps((True, error)))
            except Exception:
                reply = pickle.dumps((True, RuntimeError(f"{type(error).__name__}: {error}")))
            return reply

    async def sees(self, sources: Sequence[Rows]) -> bool:
        return all(source.visible() for source in sources)

    async def build_stack(self, handle: int, order: StackOrder) -> tuple[list[Outline], int]:
        """Build blocks of `row_blocks` and keep them. Returns their outlines and their checksum."""
        stacks = self.stacks.setdefault(handle, {})
        stacks[order.numbers] = stack = await self._in_thread(order.build)
        return stack.outlines, await self._in_thread(_checksum, stack.rows)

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

    async def install(
        self, handle: int, shard: int, shipments: list[Shipment], journal: list[bytes], known: Checksums
    ) -> Checksums:
        """Build a shard, and bring it up to date.

        Returns the blocks' checksums. `known` has those of the shard's first build, if this is another.
        """
        found: Checksums = {}

        def block(given: Block | Delivered | Built | Rows, recipe: Recipe) -> Block:
            if isinstance(given, Built):
                return self._stack_rows(given)
            if isinstance(given, Delivered):
                return self.inbox.pop(given.ticket)
            return given.read(recipe.start, recipe.stop) if isinstance(given, Rows) else given

        def build_part(shipment: Shipment) -> Holding:
            group, recipe = shipment.group, shipment.recipe
            with rereading(group.sources, bool(known)):
                blocks = [block(item, recipe) for item in shipment.blocks]
                for source, rows in zip(group.sources, blocks, strict=True):
                    if rows.shape[0] != recipe.stop - recipe.start:
                        raise _other_rows(source.name)
                held = Holding.build(group, recipe, blocks)
            found[recipe.number] = sums = [_checksum(rows) for rows in held.blocks]
            for source, now, before in zip(group.sources, sums, known.get(recipe.number, sums), strict=True):
                if now != before:
                    raise _other_rows(source.name)
            return held

        def build() -> list[Holding]:
            parts = [build_part(shipment) for shipment in shipments]
            for call in journal:
                pickle.loads(call).run(parts)
            return parts

        parts = await self._in_thread(build)
        self.shards.setdefault(handle, {})[shard] = parts
        self.latest.setdefault(handle, {}).pop(shard, None)
        return found

    async def ask(
        self, below: list[Address], fan_out: int, handle: int, serial: int, call: Call[Answer]
    ) -> Answer:
        """The joined answer of this host's shards and of the hosts `below`."""
        mine = [self._answer(handle, shard, serial, call) for shard in sorted(self.shards[handle])]
        theirs = ask_branches(partial(internals.direct, self.worker), below, fan_out, handle, serial, call)
        return call.join(await in_order(mine + theirs))

    async def _answer(self, handle: int, shard: int, serial: int, call: Call[Answer]) -> Answer:
        # A call that is repeated after another worker's loss gets the first answer, so it acts once.
        last, answer = self.latest[handle].get(shard, (None, None))
        if answer is None or last != serial:
            if answer is not None and not answer.done():  # the client gave that call up
                await asyncio.wait([answer])
            answer = self._in_thread(call.run, self.shards[handle][shard])
            self.latest[handle][shard] = serial, answer
        return (await asyncio.shield(answer)).copy()

    async def apply(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        return await in_order([self._in_thread(function, item) for item in items])

    async def release(self, handle: int) -> None:
        self.stacks.pop(handle, None)
        self.shards.pop(handle, None)
        self.latest.pop(handle, None)

    def _in_thread(self, function: Callable[..., T], *args: object) -> asyncio.Future[T]:
        def capped() -> T:
            with blas_threads(1):
                return function(*args)

        return asyncio.get_running_loop().run_in_executor(self.pool, capped)
