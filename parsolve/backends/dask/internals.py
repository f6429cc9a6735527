"""All that parsolve uses of distributed beyond its documented interface.

Its own calls to an actor wait for the scheduler when a worker is lost, and cannot be made from one worker
to the next by address. tests/engine/test_internals.py tries each function here by itself.
"""

import asyncio
import math
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
import psutil
from distributed import Client, Status, Worker, secede
from distributed.actor import ProxyRPC
from distributed.comm import connect
from distributed.comm.tcp import TCP
from distributed.core import PooledRPCCall
from distributed.protocol import to_serialize

Connection = PooledRPCCall | ProxyRPC
_HAND_OVER = "parsolve_socket"  # the request after which a connection is no longer Dask's


@dataclass(frozen=True)
class Heartbeat:
    """What the scheduler last heard from a worker."""

    time: float
    threads: int
    paused: bool
    seceded: int
    """How many of its tasks take no thread."""
    memory_limit: int
    """In bytes; 0 if there is no nanny to enforce one."""


def heartbeats(client: Client, timeout: float) -> dict[str, Heartbeat]:
    """Of all workers, by address. `Client.scheduler_info` may be stale, and lists only a few."""
    workers = client.sync(client.scheduler.identity, callback_timeout=timeout)["workers"]
    return {
        worker: Heartbeat(
            time=facts["last_seen"],
            threads=facts["nthreads"],
            paused=facts.get("status") == "paused",
            seceded=facts["metrics"].get("task_counts", {}).get("long-running", 0),
            memory_limit=(facts["nanny"] and facts["memory_limit"]) or 0,
        )
        for worker, facts in workers.items()
    }


def assigned_tasks(client: Client, timeout: float) -> dict[str, Sequence[object]]:
    """The keys of the tasks that each worker runs or is about to. `Client.processing` has no timeout."""
    return client.sync(client.scheduler.processing, callback_timeout=timeout)


def is_adaptive(client: Client) -> bool:
    """Whether the client has a cluster object, and that starts workers on demand."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return adaptive is not None and adaptive.periodic_callback is not None


def leave_thread_pool() -> None:
    """If this thread runs a task, free its place in the worker's pool."""
    with suppress(ValueError, AttributeError, KeyError):  # no worker, no task, or it has left already
        secede()


def event_loop(caller: Client | Worker) -> asyncio.AbstractEventLoop:
    return caller.loop.asyncio_loop  # type: ignore[union-attr]


def direct(caller: Client | Worker, worker: str) -> Connection:
    return caller.rpc(worker)


def relayed(client: Client, worker: str) -> Connection:
    """A connection by way of the scheduler."""
    return ProxyRPC(client.scheduler, worker)


def ping(client: Client, worker: str, timeout: float) -> None:
    """Raise `OSError` unless `worker` answers a direct call."""
    client.sync(direct(client, worker).identity, callback_timeout=timeout)


async def call_actor(connection: Connection, key: str, method: str, message: bytes) -> bytes | Exception:
    """What the actor's `method(message)` returned or raised. A failure to reach it is raised."""
    reply = await connection.actor_execute(function=method, actor=key, args=[to_serialize(message)])
    return reply["result"] if reply["status"] == "OK" else reply["exception"]


async def open_socket(caller: Client | Worker, worker: str, key: str) -> socket.socket:
    """A connection to a `tcp://` or `tls://` worker that has called `accept_sockets`."""
    comm = await connect(worker, **caller.connection_args)
    assert isinstance(comm, TCP)
    await comm.write({"op": _HAND_OVER, "key": key})
    return _socket_of(comm)


def accept_sockets(worker: Worker, accept: Callable[[str, socket.socket], None]) -> None:
    """Have the worker's event loop call `accept(key, socket)` for each `open_socket`."""

    def hand_over(comm: TCP, key: str) -> Status:
        accept(key, _socket_of(comm))
        return Status.dont_reply

    worker.handlers[_HAND_OVER] = hand_over


def _socket_of(comm: TCP) -> socket.socket:
    """Close `comm`, which must have nothing left to read or write, but leave its socket open."""
    stream = comm.stream
    assert stream is not None
    connection, stream.close_fd = stream.socket, lambda: None  # type: ignore[method-assign]
    comm.abort()
    return connection


def memory_left(worker: Worker) -> float:
    """The bytes that the process can still take before its nanny kills it, if Dask spills all that it can."""
    manager = worker.memory_manager
    fraction = dask.config.get("distributed.worker.memory.terminate")
    if not (worker.nanny and manager.memory_limit and fraction):
        return math.inf
    spillable = getattr(getattr(worker.data, "fast", None), "total_weight", 0)
    return fraction * manager.memory_limit - psutil.Process().memory_info().rss + spillable


def has_actor(worker: Worker, key: str) -> bool:
    return key in worker.state.actors and worker.status in (Status.running, Status.paused)


def actor_on(worker: Worker, key: str) -> Any:
    return worker.state.actors[key]


def threads_of(worker: Worker) -> int:
    return worker.state.nthreads
