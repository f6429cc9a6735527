"""Rows that are on the workers before they are sharded: the chunks of Dask arrays, and `row_blocks`."""

import copy
import threading
import uuid
import weakref
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from distributed import Future, futures_of

from parsolve.backends.built import BuiltRows, built_among, stack_orders
from parsolve.backends.dask.crew import Crew
from parsolve.backends.dask.host import deliver
from parsolve.backends.dask.lines import Address, WorkerLost, request
from parsolve.backends.dask.shipments import Built, Delivered, Shipped
from parsolve.backends.shards import Group, Recipe
from parsolve.data import DaskRows, RowBlocks, Rows, Stack, standard
from parsolve.errors import BackendError

Holders = Mapping[tuple[int, int], Sequence[str]]
"""For each range of rows, the workers that have it."""


class WorkersRows(BuiltRows):
    """`row_blocks` whose stacks the workers hold, for as long as this object lives."""

    def __init__(self, name: str, stacks: Sequence[Built], builders: Sequence[str]) -> None:
        super().__init__(name, [Stack(None, stack.outlines) for stack in stacks])
        spans = list(pairwise(self.edges.tolist()))
        self.stacks = dict(zip(spans, stacks, strict=True))
        self.holders = {rows: [worker] for rows, worker in zip(spans, builders, strict=True)}


def build_on_workers(
    crew: Crew, seats: Sequence[str], handle: int, blocks: RowBlocks, name: str, ndim: int | None
) -> WorkersRows:
    """A stack for each of `seats`, which names a worker once for each of its threads."""
    orders = {
        seat: order
        for seat, order in enumerate(stack_orders(blocks, name, ndim, len(seats)))
        if order.numbers
    }
    builders = {seat: seats[seat] for seat in orders}

    def build() -> list[Built]:
        crew.rehome(builders)
        requests = (
            (crew.hosts[builders[i]], request("build_stack", handle, order)) for i, order in orders.items()
        )
        answers = crew.call(requests, builders.values())
        return [Built(handle, order, *answer) for order, answer in zip(orders.values(), answers, strict=True)]

    try:
        rows = WorkersRows(name, crew.surviving(build), list(builders.values()))
    except Exception:
        release(crew, handle)
        raise
    weakref.finalize(rows, _release_soon, crew, handle).atexit = False
    return rows


def release(crew: Crew, handle: int) -> None:
    """Free what the workers keep under `handle`."""
    if (hosts := dict(crew.hosts)) and crew.client.status == "running":
        with suppress(WorkerLost, BackendError):
            crew.call([(host, request("release", handle)) for host in hosts.values()], hosts)


def _release_soon(crew: Crew, handle: int) -> None:
    """The garbage collector may call this on Dask's event loop, which must not wait for itself."""
    if crew.hosts:
        threading.Thread(target=release, args=(crew, handle), daemon=True).start()


def persisted(crew: Crew, group: Group) -> Group:
    """`group` with its Dask arrays computed on the workers, in the row chunks of the largest."""
    if not (arrays := [source for source in group.sources if isinstance(source, DaskRows)]):
        return group
    chunks = max(arrays, key=lambda source: source.entries).array.chunks[0]
    if (built := built_among(group.sources)) is not None:
        chunks = tuple(int(length) for length in np.diff(built.edges) if length)
    args = [copy.copy(arg) if isinstance(arg, DaskRows) else arg for arg in group.args]
    copies = [arg for arg in args if isinstance(arg, DaskRows)]
    where = {"workers": list(crew.hosts), "allow_other_workers": True} if crew.busy_workers() else {}
    with _needing_chunks(" or ".join(rows.name for rows in copies)):
        # In one graph, so that arrays which come from one random sample get the same draw.
        computed = crew.client.persist([rows.array.rechunk({0: chunks}) for rows in copies], **where)
        for rows, array in zip(copies, computed, strict=True):
            rows.array = array
            crew.surviving(partial(_finish, crew, futures_of(array)))
    return Group(group.build, *args, keep_dtype=group.keep_dtype)


def _finish(crew: Crew, futures: Sequence[Future]) -> None:
    crew.finish_tasks(futures, crew.hosts)


def holders(crew: Crew, group: Group) -> Holders | None:
    """Where the rows of `group` are, if they are on the workers."""
    if isinstance(built := built_among(group.sources), WorkersRows):
        return built.holders
    if not (arrays := [source for source in group.sources if isinstance(source, DaskRows)]):
        return None
    chunks = _chunks(max(arrays, key=lambda source: source.entries))
    by_key = crew.client.who_has(list(chunks.values()))
    return {rows: by_key.get(chunk.key, []) for rows, chunk in chunks.items()}


def shipped(crew: Crew, source: Rows, recipe: Recipe, host: Address) -> Shipped:
    """What `host` is sent for the rows of `recipe`."""
    rows = recipe.start, recipe.stop
    if isinstance(source, WorkersRows):
        source.holders[rows].append(host.worker)
        return source.stacks[rows]
    if isinstance(source, DaskRows):
        ticket = uuid.uuid4().hex
        with _needing_chunks(source.name):
            task = crew.submit(deliver, host.key.encode(), ticket, _chunks(source)[rows], worker=host.worker)
            crew.finish_tasks([task], [host.worker], short=True)
        return Delivered(ticket)
    if source.lazy and crew.call([(host, request("sees", source))], [host.worker])[0]:
        return source
    block = source.read(*rows)
    # In any other order, the worker would hold both what it got and a copy.
    return standard(block, source.name, keep_dtype=True) if isinstance(block, np.ndarray) else block


@contextmanager
def _needing_chunks(name: str) -> Iterator[None]:
    try:
        yield
    except CancelledError as error:
        raise BackendError(
            f"chunks of {name} are gone, and Dask cannot compute them again: they were scattered to a worker "
            "that is lost, or were cancelled. Make the array from files or tasks, or replicate its chunks"
        ) from error


def _chunks(source: DaskRows) -> dict[tuple[int, int], Future]:
    """The future of each chunk of a persisted array, by its range of rows."""
    futures = sorted(futures_of(source.array), key=lambda future: future.key[1])
    return dict(zip(pairwise(accumulate(source.array.chunks[0], initial=0)), futures, strict=True))
