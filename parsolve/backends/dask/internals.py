"""All that parsolve uses of distributed beyond its documented interface.

Its own calls to an actor wait for the scheduler when a worker is lost, and cannot be made from one worker
to the next by address. tests/engine/test_internals.py tries each function here by itself.
"""

import asyncio
from dataclasses import dataclass
from typing import Any

from distributed import Client, Worker
from distributed.actor import ProxyRPC
from distributed.core import PooledRPCCall
from distributed.protocol import to_serialize

Connection = PooledRPCCall | ProxyRPC


@dataclass(frozen=True)
class Heartbeat:
    """What the scheduler last heard from a worker."""

    time: float
    threads: int
    paused: bool


def heartbeats(client: Client, timeout: float) -> dict[str, Heartbeat]:
    """Of all workers, by address. `Client.scheduler_info` may be stale, and lists only a few."""
    workers = client.sync(client.scheduler.identity, callback_timeout=timeout)["workers"]
    return {
        worker: Heartbeat(facts["last_seen"], facts["nthreads"], facts.get("status") == "paused")
        for worker, facts in workers.items()
    }


def event_loop(client: Client) -> asyncio.AbstractEventLoop:
    return client.loop.asyncio_loop  # type: ignore[union-attr]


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


def actor_on(worker: Worker, key: str) -> Any:
    return worker.state.actors[key]


def threads_of(worker: Worker) -> int:
    return worker.state.nthreads
