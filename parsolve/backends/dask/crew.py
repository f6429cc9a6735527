"""The workers of a solve: putting a host on each that is free, and going on without those that are lost."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import Client, Future

from parsolve.backends.dask import internals
from parsolve.backends.dask.cluster import patience
from parsolve.backends.dask.host import Host, stay
from parsolve.backends.dask.lines import POLL, Address, Lines, Message, WorkerLost
from parsolve.backends.drivers import Drivers
from parsolve.errors import BackendError, InputError

T = TypeVar("T")

_PING = 5.0  # seconds after which a worker counts as behind a firewall
_ATTEMPTS = 6  # a shard that takes its worker down this often will do so for ever
_QUEUE_PATIENCE = 20  # times the usual wait, for the batch jobs that an adaptive cluster submits
_PRIORITY = 1000  # of our tasks, which are short, above the 0 of those that may be queued for hours
_TASK_POLL = 0.002  # seconds


class _RollCall:
    """Which workers are alive. The scheduler itself takes minutes to give up on one that has frozen."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._last_beat: dict[str, float] = {}  # by the scheduler's clock
        self._heard_at: dict[str, float] = {}  # when that beat was first seen, by ours
        self._doubted: set[str] = set()
        self.beats: dict[str, internals.Heartbeat] = {}
        """The last of each worker that was ever present."""

    def doubt(self, worker: str) -> None:
        """Count `worker` as absent until its heart beats again."""
        self._doubted.add(worker)
        self._last_beat.pop(worker, None)

    def present(self) -> set[str]:
        beats, now = self._from_scheduler(internals.heartbeats), time.monotonic()
        self.beats |= beats
        for worker, beat in beats.items():
            if beat.time != self._last_beat.get(worker):
                if worker in self._last_beat:
                    self._doubted.discard(worker)
                self._last_beat[worker], self._heard_at[worker] = beat.time, now
        return {
            worker for worker in beats.keys() - self._doubted if now - self._heard_at[worker] < patience()
        }

    def occupied(self, workers: Iterable[str], ours: Collection[object]) -> set[str]:
        """Those of `workers` whose threads all have other tasks than `ours`."""
        tasks = self._from_scheduler(internals.assigned_tasks)
        return {
            worker
            for worker in workers
            if sum(key not in ours for key in tasks.get(worker, ())) - self.beats[worker].seceded
            >= self.beats[worker].threads
        }

    def _from_scheduler(self, ask: Callable[[Client, float], T]) -> T:
        try:
            return ask(self._client, patience())
        except (OSError, RuntimeError, AttributeError) as error:  # the last two: the client has shut down
            raise BackendError(f"the Dask scheduler no longer answers: {error}") from None


@dataclass
class _Post:
    """The futures that keep a host on a worker."""

    actor: Future
    stay: Future | None = None
    """None until the host has started."""
    passed_over: bool = False
    """Whether the worker was found busy, so that nobody waits for it again."""


class Crew(Drivers):
    def __init__(self, client: Client) -> None:
        if client.asynchronous or client.status != "running":
            raise InputError("backend must be a running, synchronous Dask Client")
        internals.leave_thread_pool()  # a solve inside a task would otherwise wait for its own thread
        self.client, self.lines = client, Lines(client)
        self.hosts: dict[str, Address] = {}
        self._posts: dict[str, _Post] = {}
        self._roll = _RollCall(client)
        self._knows_route = self.lines.relayed = client.direct_to_workers is False
        self._lost: set[str] = set()

    def threads(self, worker: str) -> int:
        return self._roll.beats[worker].threads

    def call(self, requests: Iterable[tuple[Address, Message]], workers: Collection[str]) -> list[Any]:
        """`Lines.call`, for as long as `workers` live."""
        return self.lines.call(requests, lambda: self._require_alive(workers))

    def submit(
        self, function: Callable[..., object], *args: object, worker: str, actor: bool = False
    ) -> Future:
        return self.client.submit(
            function, *args, workers=[worker], actor=actor, pure=False, priority=_PRIORITY
        )

    def finish_tasks(
        self, futures: Sequence[Future], workers: Collection[str], *, short: bool = False
    ) -> None:
        """Wait for tasks that need `workers`. Dask would wait for a dead or paused one for ever.

        A `short` task is late only if others hold its worker's threads, so the time limit ends that wait.
        """
        began = unpaused = time.monotonic()
        while not _done_within(futures, POLL):
            self._require_alive(workers)
            if not any(self._roll.beats[worker].paused for worker in workers):
                unpaused = time.monotonic()
            _require_unpaused(unpaused)
            if short and self._roll.occupied(workers, [future.key for future in futures]):
                self._heed_stop(began, "a free thread on a Dask worker")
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
                    self._lost.add(worker)
                    self._roll.doubt(worker)
                    self._dismiss(worker)
        raise BackendError(
            self._memory_failure()
            or f"Dask workers were lost {_ATTEMPTS} times in one pass. They may be short of memory (see "
            "their logs), or silent for longer than PARSOLVE_DASK_TIMEOUT seconds"
        )

    def rehome(self, homes: dict[T, str]) -> None:
        """Give whatever lived on a lost worker to the least loaded ones, new workers included."""
        if orphans := [item for item, worker in homes.items() if worker not in self.hosts]:
            self.hire()
            for item in orphans:
                load = Counter(homes.values())
                homes[item] = min(self.hosts, key=lambda worker: load[worker] / self.threads(worker))

    def hire(self) -> None:
        """Put a host on every worker that has a thread free. If none has, wait for one."""
        began = unpaused = time.monotonic()
        demand: list[Future] = []
        while True:
            alive = self._await_workers(demand)
            for worker in self._posts.keys() - self.hosts.keys():
                if worker not in alive or self._posts[worker].stay is not None:
                    self._dismiss(worker)
            for worker in alive - self._posts.keys():
                self._posts[worker] = _Post(self.submit(Host, worker=worker, actor=True))
            posts = {worker: self._posts[worker] for worker in sorted(alive - self.hosts.keys())}
            awaited = [post.actor for post in posts.values() if not post.passed_over]
            _done_within(awaited if awaited or self.hosts else [p.actor for p in posts.values()], POLL)
            for worker in [worker for worker, post in posts.items() if post.actor.done()]:
                self._open_host(worker, posts.pop(worker))
            paused = {worker for worker in posts if self._roll.beats[worker].paused}
            if any(not post.passed_over for post in posts.values()):
                ours = [post.actor.key for post in posts.values()]
                for worker in paused | self._roll.occupied(posts, ours):
                    posts[worker].passed_over = True
            if all(post.passed_over for post in posts.values()):
                if self.hosts:
                    break
                unpaused = unpaused if paused == alive else time.monotonic()
                _require_unpaused(unpaused)
                self._heed_stop(began, "a free thread on a Dask worker")
        self.hosts = dict(sorted(self.hosts.items()))

    def busy_workers(self) -> set[str]:
        """Those that were passed over."""
        return self._posts.keys() - self.hosts.keys()

    def dismiss_all(self) -> None:
        self.lines.hang_up()
        self.hosts.clear()
        self._posts.clear()

    def _dismiss(self, worker: str) -> None:
        if host := self.hosts.pop(worker, None):
            self.lines.hang_up(host)
        self._posts.pop(worker, None)

    def _await_workers(self, demand: list[Future]) -> set[str]:
        """The workers that are alive, once there is one. `demand` keeps the task that asks for it."""
        began = time.monotonic()
        while not (alive := self._roll.present()):
            if not demand:  # an adaptive cluster grows only when a task waits
                demand.append(self.client.submit(int, pure=False, priority=_PRIORITY))
            wait = patience() * (_QUEUE_PATIENCE if internals.is_adaptive(self.client) else 1)
            if time.monotonic() > began + wait:
                raise BackendError(
                    self._memory_failure()
                    or f"the Dask cluster has had no workers for {wait:g} s. Start some and run again; "
                    "PARSOLVE_DASK_TIMEOUT sets the wait"
                )
            self._heed_stop(began, "a Dask worker")
            time.sleep(0.1)
        return alive

    def _open_host(self, worker: str, post: _Post) -> None:
        if post.actor.status != "finished":
            self._require_alive([worker])
            try:
                post.actor.result()
            except Exception as error:
                self._dismiss(worker)
                raise BackendError(
                    f"the Dask cluster cannot run parsolve ({error}); install the same version for its "
                    "scheduler and workers"
                ) from error
        self.hosts[worker] = host = Address(worker, str(post.actor.key))
        post.stay = self.submit(stay, host.key.encode(), worker=worker)
        if not self._knows_route:
            self._knows_route, self.lines.relayed = True, not self._reaches(worker)

    def _reaches(self, worker: str) -> bool:
        """Whether the client can call workers itself. From behind a firewall, the scheduler relays."""
        with suppress(OSError):
            internals.ping(self.client, worker, _PING)
            return True
        return False

    def _require_alive(self, workers: Collection[str]) -> None:
        if gone := set(workers) - self._roll.present():
            raise WorkerLost(*gone)

    def _heed_stop(self, began: float, awaited: str) -> None:
        """Let the time limit or a signal end a wait. A solve that has iterates to lose waits longer."""
        earliest = began + (POLL if self.alarm is None else patience())
        if self.wants_stop is not None and time.monotonic() > earliest and self.wants_stop():
            raise BackendError(f"the time limit or a signal ended the solve while it waited for {awaited}")

    def _memory_failure(self) -> str | None:
        """What to say when workers were lost for good or again and again, if a nanny may have killed them."""
        limits = [limit for worker in self._lost if (limit := self._roll.beats[worker].memory_limit)]
        if not limits:
            return None
        return (
            f"the solve lost {len(self._lost)} Dask worker(s) and cannot go on. Dask kills one that "
            f"nears its memory limit of {min(limits) / 1e6:.0f} MB; if their logs say so, add workers or "
            "raise the limit. Otherwise start new ones, for which PARSOLVE_DASK_TIMEOUT sets the wait"
        )


def _done_within(futures: Sequence[Future], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not all(future.done() for future in futures):  # `distributed.wait` needs a default client
        if time.monotonic() > deadline:
            return False
        time.sleep(_TASK_POLL)
    return True


def _require_unpaused(last_unpaused: float) -> None:
    if time.monotonic() > last_unpaused + patience():
        raise BackendError("Dask workers have paused for lack of memory; add memory or workers")
