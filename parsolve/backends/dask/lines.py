"""How a call reaches the host on a worker, and how its answer comes back.

A round trip through Dask's event loops and serializers takes milliseconds. So a connection is opened as Dask
opens any, to the worker's own port and with its TLS, and then both ends take its socket out of their event
loops: the calling thread writes to it, and a thread of the host reads. Where there is no such socket, as
behind a firewall, a message travels as a call to the actor.

A message is a pickle and, apart from it, the memory of its large arrays, which neither end copies.
"""

import asyncio
import pickle
import socket
import struct
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np
from distributed import Client, Worker

from parsolve.backends.dask import internals
from parsolve.errors import BackendError

POLL = 1.0
"""Seconds without an answer before the caller checks whether it should still wait."""
GREETING = b"parsolve"
"""What a host writes first, once it has the socket."""
_APART_FROM = 2**20  # bytes; a smaller array is copied into the pickle faster than it is sent by itself
_PIECE = 2**23  # bytes of an array in one write, or in one call to the actor
_SIZE = struct.Struct("!Q")

T = TypeVar("T")
Message = Sequence[memoryview]
Check = Callable[[], None]
"""Raises if an answer is no longer worth waiting for."""


@dataclass(frozen=True)
class Address:
    """Where a host is: its worker, and its key there."""

    worker: str
    key: str


@dataclass(frozen=True)
class Piece:
    """Part of an array of `size` bytes that travels ahead of its message, by calls to the actor."""

    ticket: str
    size: int
    offset: int
    content: bytes


@dataclass(frozen=True)
class Reply:
    value: Any = None
    error: BaseException | None = None


class WorkerLost(Exception):
    """Its arguments are the workers that did not answer."""


def packed(value: object) -> Message:
    arrays: list[memoryview] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if is_large := (memory := buffer.raw()).nbytes >= _APART_FROM:
            arrays.append(memory)
        return not is_large

    return [memoryview(cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL, stays_inside)), *arrays]


def unpacked(message: Message) -> Any:
    return pickle.loads(message[0], buffers=message[1:])


def request(method: str, *args: object) -> Message:
    """The message that has a host run its `method`."""
    return packed((method, args))


def new_memory(size: int) -> memoryview:
    return np.empty(size, np.uint8).data


class Line(ABC):
    """Carries one message and then its answer. A failure is an `OSError`."""

    @abstractmethod
    def send(self, message: Message, check: Check) -> None: ...

    @abstractmethod
    def receive(self, check: Check) -> Message: ...

    @abstractmethod
    def close(self) -> None: ...


class SocketLine(Line):
    def __init__(self, connection: socket.socket, timeout: float | None) -> None:
        connection.settimeout(timeout)
        self._socket = connection

    def send(self, message: Message, check: Check) -> None:
        sizes = map(_SIZE.pack, (len(message), *map(len, message)))
        for memory in (memoryview(b"".join((*sizes, message[0]))), *message[1:]):
            self._move(self._socket.send, memory, check)

    def receive(self, check: Check) -> Message:
        (count,) = _SIZE.unpack(self.read(_SIZE.size, check))
        return [self.read(size, check) for (size,) in _SIZE.iter_unpack(self.read(count * _SIZE.size, check))]

    def read(self, size: int, check: Check) -> memoryview:
        self._move(self._socket.recv_into, memory := new_memory(size), check)
        return memory

    def _move(self, transfer: Callable[[memoryview], int], memory: memoryview, check: Check) -> None:
        while len(memory):
            try:
                count = transfer(memory[:_PIECE])
            except TimeoutError as error:
                if error.errno is not None:  # the system has given the connection up
                    raise
                check()
                continue
            if not count:
                raise ConnectionError("the other end has closed the line")
            memory = memory[count:]

    def close(self) -> None:
        self._socket.close()


class ActorLine(Line):
    def __init__(self, connection: internals.Connection, key: str, loop: asyncio.AbstractEventLoop) -> None:
        self._connection, self._key, self._loop = connection, key, loop

    def send(self, message: Message, check: Check) -> None:
        tickets = [uuid.uuid4().hex for _ in message[1:]]
        for ticket, memory in zip(tickets, message[1:], strict=True):
            for offset in range(0, len(memory), _PIECE):
                piece = Piece(ticket, len(memory), offset, bytes(memory[offset : offset + _PIECE]))
                _Pending(self._call("receive_piece", piece), self._loop).result(check)
        self._answer = _Pending(self._call("receive", (bytes(message[0]), tickets)), self._loop)

    def receive(self, check: Check) -> Message:
        answer = self._answer
        del self._answer
        return [memoryview(frame) for frame in pickle.loads(answer.result(check))]

    async def _call(self, method: str, argument: object) -> bytes:
        try:
            reply = await internals.call_actor(self._connection, self._key, method, pickle.dumps(argument))
        except (KeyError, RuntimeError) as error:  # the actor is gone, or the client has closed
            raise ConnectionError(error) from error
        if isinstance(reply, Exception):
            raise reply
        return reply

    def close(self) -> None:
        if hasattr(self, "_answer"):
            self._answer.future.cancel()


class _Pending(Generic[T]):
    """A coroutine that runs on Dask's event loop, in another thread."""

    def __init__(self, coroutine: Coroutine[object, object, T], loop: asyncio.AbstractEventLoop) -> None:
        try:
            self.future = asyncio.run_coroutine_threadsafe(coroutine, loop)
        except RuntimeError as error:  # the loop has closed
            coroutine.close()
            raise ConnectionError(error) from error

    def result(self, check: Check) -> T:
        try:
            while True:
                with suppress(TimeoutError):
                    self.future.exception(POLL)
                    break
                check()
            return self.future.result()
        finally:
            self.future.cancel()


class Lines:
    """The lines of a client or a worker. It opens one when none is idle, so any thread may call."""

    def __init__(self, caller: Client | Worker) -> None:
        self._caller, self._loop = caller, internals.event_loop(caller)
        self._idle: dict[Address, Line] = {}
        self.relayed = False
        """Whether the caller is a client that reaches workers through the scheduler only."""

    def call(self, requests: Iterable[tuple[Address, Message]], check: Check) -> list[Any]:
        """Send each message, and then wait for all answers, however long they take.

        Workers that do not answer are reported together, as `WorkerLost`; otherwise the first error is.
        """
        waiting: list[tuple[Address, Line]] = []
        replies: list[Reply] = []
        try:
            for host, message in requests:
                try:
                    waiting.append((host, line := self._idle.pop(host, None) or self._open(host, check)))
                    line.send(message, check)
                except OSError as error:
                    raise WorkerLost(host.worker) from error
            while waiting:
                replies.append(self._reply(*waiting[0], check))
                del waiting[0]
        finally:
            for _, line in waiting:
                line.close()
        errors = [reply.error for reply in replies if reply.error is not None]
        if lost := [worker for error in errors if isinstance(error, WorkerLost) for worker in error.args]:
            raise WorkerLost(*lost)
        if errors:
            raise errors[0]
        return [reply.value for reply in replies]

    def _reply(self, host: Address, line: Line, check: Check) -> Reply:
        try:
            message = line.receive(check)
        except OSError:
            line.close()
            return Reply(error=WorkerLost(host.worker))
        if self._idle.setdefault(host, line) is not line:
            line.close()
        return unpacked(message)

    def _open(self, host: Address, check: Check) -> Line:
        caller = self._caller
        if self.relayed and isinstance(caller, Client):
            return ActorLine(internals.relayed(caller, host.worker), host.key, self._loop)
        if not host.worker.startswith(("tcp://", "tls://")):
            return ActorLine(internals.direct(caller, host.worker), host.key, self._loop)
        opening = _Pending(internals.open_socket(caller, host.worker, host.key), self._loop)
        line = SocketLine(opening.result(check), POLL)
        try:
            if line.read(len(GREETING), check) != GREETING:
                raise BackendError(
                    f"the Dask worker {host.worker} has another parsolve; install the same version"
                )
        except BaseException:
            line.close()
            raise
        return line

    def hang_up(self, host: Address | None = None) -> None:
        """Close the idle line to `host`, or all."""
        for address in list(self._idle) if host is None else [host]:
            if line := self._idle.pop(address, None):
                line.close()
