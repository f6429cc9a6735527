"""The actor that keeps shards on a Dask worker, and the tasks and threads that serve it."""

import asyncio
import pickle
import socket
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from distributed import Worker, get_worker

from parsolve.backends.columns import Columns
from parsolve.backends.dask import internals
from parsolve.backends.dask.lines import (
    GREETING,
    Address,
    Lines,
    Message,
    Piece,
    Reply,
    SocketLine,
    WorkerLost,
    new_memory,
    packed,
    request,
    unpacked,
)
from parsolve.backends.dask.shipments import Checksums, Shipment, Store
from parsolve.backends.shards import Answer, Arrays, Call, Holding
from parsolve.backends.threads import blas_threads
from parsolve.data import Block, Outline, Rows, StackOrder
from parsolve.errors import BackendError

FAN_OUT = 8
"""The most workers that the client or a worker calls itself. More are reached through a tree."""
_STAY_POLL = 0.2  # seconds by which the task of `stay` outlasts its host
_MOST_ACTOR_CALLS = 256  # at once; each waits in a thread

T = TypeVar("T")


class GivenUp(Exception):
    """Ends the work on a call that the client no longer waits for."""


@dataclass
class Resident:
    """A shard on its worker. Calls are numbered, and one that is repeated after a loss acts only once."""

    held: list[Holding]
    serial: int
    touched: dict[int, Columns] = field(default_factory=dict)
    """For each `Space`, by its handle."""
    _latest: Reply | None = None
    _turn: threading.Lock = field(default_factory=threading.Lock)

    def answer(self, serial: int, errand: "Errand") -> Any:
        with self._turn:
            if serial < self.serial:  # from a branch that was frozen
                raise GivenUp
            if serial > self.serial or self._latest is None:
                self.serial, self._latest = serial, None
                try:
                    with blas_threads(1):
                        self._latest = Reply(errand(self))
                except Exception as error:
                    self._latest = Reply(error=error)
            if self._latest.error is not None:
                raise self._latest.error
            return self._latest.value


Errand = Callable[[Resident], object]
"""Something for one shard to do."""


def run_call(call: Call[Answer], resident: Resident) -> Answer:
    return call.run(resident.held)


def branch_requests(
    hosts: Sequence[Address], fan_out: int, *args: object
) -> Iterator[tuple[Address, Message]]:
    """Split `hosts` into at most `fan_out` branches, and ask the first host of each for its whole branch."""
    step, alone = max(1, -(-len(hosts) // fan_out)), None
    for head, *below in (hosts[i : i + step] for i in range(0, len(hosts), step)):
        if below:
            yield head, request("ask", below, fan_out, *args)
        else:
            yield head, (alone := alone or request("ask", [], fan_out, *args))


def deliver(key: bytes, ticket: str, chunk: Block) -> None:
    """A task that hands a chunk to the host on its worker. As text, `key` could be taken for a task."""
    internals.actor_on(get_worker(), key.decode()).store.chunks[ticket] = chunk


def stay(key: bytes) -> None:
    """A task that takes no thread and lasts as long as a host. An adaptive cluster retires idle workers."""
    worker = get_worker()
    internals.leave_thread_pool()
    while internals.has_actor(worker, key.decode()):
        time.sleep(_STAY_POLL)


def _serve(worker: Worker, key: str, connection: socket.socket) -> None:
    """Answer one line. Between messages it does not refer to the host, which Dask can therefore free."""

    def answer(message: Message) -> Message:
        return internals.actor_on(worker, key).answer(message)

    with closing(line := SocketLine(connection, None)), suppress(OSError, KeyError, MemoryError):
        connection.sendall(GREETING)
        while True:
            line.send(answer(line.receive(_no_check)), _no_check)


def _no_check() -> None:
    """A host waits for its caller for as long as the line is open."""


def _accept(worker: Worker, key: str, connection: socket.socket) -> None:
    threading.Thread(target=_serve, args=(worker, key, connection), name="parsolve line", daemon=True).start()


class Host:
    """Holds shards by handle and shard number, and answers for itself and for the workers below it."""

    def __init__(self) -> None:
        self.worker, self.store = get_worker(), Store()
        self.shards: dict[int, dict[int, Resident]] = {}
        self._pool = ThreadPoolExecutor(internals.threads_of(self.worker), "parsolve")
        self._actor_calls = ThreadPoolExecutor(_MOST_ACTOR_CALLS, "parsolve call")
        self._arrays: dict[str, memoryview] = {}
        self._latest_ask: dict[int, object] = {}
        self._lines = Lines(self.worker)
        weakref.finalize(self, self._lines.hang_up)
        internals.accept_sockets(self.worker, partial(_accept, self.worker))

    async def receive_piece(self, pickled: bytes) -> bytes:
        piece: Piece = pickle.loads(pickled)
        if not piece.offset:
            self._arrays[piece.ticket] = new_memory(piece.size)
        self._arrays[piece.ticket][piece.offset : piece.offset + len(piece.content)] = piece.content
        return b""

    async def receive(self, pickled: bytes) -> bytes:
        """`answer`, for an `ActorLine`."""
        head, tickets = pickle.loads(pickled)
        message = [head, *map(self._arrays.pop, tickets)]
        reply = await asyncio.get_running_loop().run_in_executor(self._actor_calls, self.answer, message)
        return pickle.dumps(list(map(bytearray, reply)))

    def answer(self, message: Message) -> Message:
        """Run the method that a `request` names."""
        try:
            method, args = unpacked(message)
            return packed(Reply(getattr(self, method)(*args)))
        except Exception as error:
            if not isinstance(error, WorkerLost):
                error.add_note(f"on worker {self.worker.address}:\n{traceback.format_exc()}")
            try:
                unpacked(reply := packed(Reply(error=error)))
            except Exception:
                reply = packed(Reply(error=RuntimeError(f"{type(error).__name__}: {error}")))
            return reply

    def sees(self, source: Rows) -> bool:
        return source.visible()

    def require_room(self, size: int) -> None:
        """Refuse `size` more bytes if Dask would kill the worker for them."""
        if size > (room := internals.memory_left(self.worker)):
            raise BackendError(
                f"the Dask worker {self.worker.address} is short of memory: a shard needs {size / 1e6:.0f} "
                f"MB, and its memory limit leaves {max(0, room) / 1e6:.0f} MB. Add workers or raise the limit"
            )

    def build_stack(self, handle: int, order: StackOrder) -> tuple[list[Outline], int]:
        return self._pool.submit(_capped, self.store.build_stack, handle, order).result()

    def install(
        self,
        handle: int,
        shard: int,
        serial: int,
        shipments: list[Shipment],
        journal: list[bytes],
        known: Checksums,
    ) -> Checksums:
        """Build a shard, bring it up to call `serial`, and return its checksums. See `Store.build_part`."""
        shards = self.shards.setdefault(handle, {})  # first, so that a release in the meantime frees it

        def build() -> Checksums:
            parts = [self.store.build_part(shipment, known) for shipment in shipments]
            resident = Resident([held for held, _ in parts], serial)
            for errand in journal:
                pickle.loads(errand)(resident)
            shards[shard] = resident
            return {held.recipe.number: sums for held, sums in parts}

        return self._pool.submit(_capped, build).result()

    def ask(self, below: list[Address], fan_out: int, handle: int, serial: int, call: Call[Answer]) -> Answer:
        """The joined answer of this host's shards and of the hosts `below`."""
        self._latest_ask[handle] = this = object()

        def check() -> None:
            if self._latest_ask.get(handle) is not this:
                raise GivenUp

        errands = dict.fromkeys(sorted(self.shards[handle]), partial(run_call, call))
        if below:
            residents = self.shards[handle]
            started = [
                self._pool.submit(residents[i].answer, serial, errand) for i, errand in errands.items()
            ]
            theirs = self._lines.call(branch_requests(below, fan_out, handle, serial, call), check)
            first, *others = [future.result() for future in started] + theirs
        else:
            first, *others = self.run(handle, serial, errands)
        return call.join([first.copy(), *others]) if others else first  # the shard keeps its answer

    def run(self, handle: int, serial: int, errands: Mapping[int, Errand]) -> list[Any]:
        """The answers of the shards that have an errand."""
        residents = self.shards[handle]
        each = map if len(errands) == 1 else self._pool.map
        return list(each(lambda shard: residents[shard].answer(serial, errands[shard]), errands))

    def apply(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        return list(self._pool.map(partial(_capped, function), items))

    def release(self, handle: int) -> None:
        for kept in (self.shards, self.store.stacks, self._latest_ask):
            kept.pop(handle, None)


def _capped(function: Callable[..., T], *args: object) -> T:
    with blas_threads(1):
        return function(*args)
