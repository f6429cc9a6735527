"""The actor that keeps shards on a Dask worker, and the calls that reach it."""

from __future__ import annotations

import asyncio
import pickle
import traceback
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import get_worker
from distributed.protocol import to_serialize

from parsolve.backends.arithmetic import crc
from parsolve.backends.shards import Call, Group, Part, Recipe
from parsolve.backends.threads import blas_threads
from parsolve.data import Rows
from parsolve.errors import BackendError

FAN_OUT = 8
"""The most workers that the client or a worker calls itself. More are reached through a tree."""

Connect = Callable[[str], Any]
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


class WorkerLost(Exception):
    """Its arguments are the workers that did not answer."""


def _other_rows(name: str) -> BackendError:
    return BackendError(
        f"{name} gave other rows when it was read again, so the answer would mix two problems. Seed any "
        "random step of a task graph or write its result to a file, and leave files alone during a solve"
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


async def send(connect: Connect, host: Address, method: str, *args: Any) -> Any:
    """One direct round trip to a host. Raises what the method raised, or `WorkerLost`."""
    try:
        reply = await connect(host.worker).actor_execute(
            function="receive", actor=host.key, args=[method, to_serialize(cloudpickle.dumps(args))]
        )
    except (OSError, KeyError, RuntimeError) as error:  # or the actor is gone, or the client has closed
        raise WorkerLost(host.worker) from error
    if reply["status"] != "OK":
        raise reply["exception"]
    failed, value = pickle.loads(reply["result"])
    if failed:
        raise value
    return value


async def in_order(calls: Sequence[Awaitable[Any]]) -> list[Any]:
    """Await all `calls`. Lost workers are reported together, and otherwise the first error."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    errors = [result for result in results if isinstance(result, BaseException)]
    if lost := [worker for error in errors if isinstance(error, WorkerLost) for worker in error.args]:
        raise WorkerLost(*lost)
    if errors:
        raise errors[0]
    return results


def ask_branches(connect: Connect, hosts: Sequence[Address], fan_out: int, *request: Any) -> list[Any]:
    """Split `hosts` into at most `fan_out` branches, and ask the first host of each for its whole branch."""
    step = max(1, -(-len(hosts) // fan_out))
    branches = (hosts[i : i + step] for i in range(0, len(hosts), step))
    return [send(connect, branch[0], "ask", branch[1:], fan_out, *request) for branch in branches]


def deliver(key: bytes, ticket: str, chunk: Any) -> None:
    """A task that hands a chunk to the host on its worker. As text, `key` could be taken for a task."""
    get_worker().state.actors[key.decode()].inbox[ticket] = chunk  # type: ignore[attr-defined]


class Host:
    """Holds shards by (handle, shard number), and answers for itself and for the workers below it."""

    def __init__(self) -> None:
        self.worker = get_worker()
        self.pool = ThreadPoolExecutor(self.worker.state.nthreads, "parsolve")
        self.inbox: dict[str, Any] = {}
        self.shards: dict[int, dict[int, list[Part]]] = {}
        self.latest: dict[int, dict[int, tuple[int, asyncio.Future[Any]]]] = {}

    async def receive(self, method: str, message: bytes) -> bytes:
        try:
            return cloudpickle.dumps((False, await getattr(self, method)(*pickle.loads(message))))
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

    async def install(
        self,
        handle: int,
        shard: int,
        orders: list[tuple[Group, Recipe, list[Any]]],
        journal: list[bytes],
        known: Checksums,
    ) -> Checksums:
        """Build a shard, and bring it up to date. Each block is given, delivered or read from a file.

        Returns the blocks' checksums. `known` has those of the shard's first build, if this is another.
        """
        found: Checksums = {}

        def block(given: Any, recipe: Recipe) -> Any:
            if isinstance(given, Delivered):
                return self.inbox.pop(given.ticket)
            return given.read(recipe.start, recipe.stop) if isinstance(given, Rows) else given

        def build_part(group: Group, recipe: Recipe, given: list[Any]) -> Part:
            with rereading(group.sources, bool(known)):
                blocks = [block(item, recipe) for item in given]
                for source, rows in zip(group.sources, blocks, strict=True):
                    if rows.shape[0] != recipe.stop - recipe.start:
                        raise _other_rows(source.name)
                part = Part.build(group, recipe, blocks)
            found[recipe.number] = sums = [crc(rows) for rows in part.blocks]
            for source, now, before in zip(group.sources, sums, known.get(recipe.number, sums), strict=True):
                if now != before:
                    raise _other_rows(source.name)
            return part

        def build() -> list[Part]:
            parts = [build_part(*order) for order in orders]
            for call in journal:
                pickle.loads(call).run(parts)
            return parts

        parts = await self._in_thread(build)
        self.shards.setdefault(handle, {})[shard] = parts
        self.latest.setdefault(handle, {}).pop(shard, None)
        return found

    async def ask(self, below: list[Address], fan_out: int, handle: int, serial: int, call: Call) -> Any:
        """The joined answer of this host's shards and of the hosts `below`."""
        mine = [self._answer(handle, shard, serial, call) for shard in sorted(self.shards[handle])]
        theirs = ask_branches(self.worker.rpc, below, fan_out, handle, serial, call)
        return call.join(await in_order(mine + theirs))

    async def _answer(self, handle: int, shard: int, serial: int, call: Call) -> Any:
        # A call that is repeated after another worker's loss gets the first answer, so it acts once.
        last, answer = self.latest[handle].get(shard, (None, None))
        if answer is None or last != serial:
            if answer is not None and not answer.done():  # the client gave that call up
                await asyncio.wait([answer])
            answer = self._in_thread(call.run, self.shards[handle][shard])
            self.latest[handle][shard] = serial, answer
        return (await asyncio.shield(answer)).copy()

    async def apply(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return await in_order([self._in_thread(function, item) for item in items])

    async def release(self, handle: int) -> None:
        self.shards.pop(handle, None)
        self.latest.pop(handle, None)

    def _in_thread(self, function: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:
        def capped() -> Any:
            with blas_threads(1):
                return function(*args)

        return asyncio.get_running_loop().run_in_executor(self.pool, capped)
