"""Vectors that are whole on the client, while a shard gets and returns only the columns it touches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parsolve.backends.columns import Columns
from parsolve.backends.dask import host as dask_host
from parsolve.backends.dask.host import Resident
from parsolve.backends.dask.shards import DaskShards
from parsolve.backends.fields import Field, Layout
from parsolve.backends.spread import Mark, Shard, Space, Spread, Values, touched_columns


def space_on_workers(shards: DaskShards, n: int, mark: Mark, handle: int) -> Space:
    """The client then calls every worker itself, so it must move less than whole vectors in a tree would."""
    note = partial(_note_columns, handle, n, mark)
    touched = {shard: Columns(runs) for shard, runs in shards.run(note).items()}
    branches = min(dask_host.FAN_OUT, len(set(shards.homes.values())))
    if sum(columns.size for columns in touched.values()) >= branches * n:
        return Space(shards, n)
    shards.journal.record(None, note)
    return DaskSpace(shards, n, handle, touched)


def _note_columns(handle: int, n: int, mark: Mark, resident: Resident) -> np.ndarray:
    resident.touched[handle] = columns = touched_columns([held.part for held in resident.held], n, mark)
    return columns.runs


class _Terms(NamedTuple):
    """A shard's answer: the touched entries of its sums, and its other values as one buffer."""

    sums: list[np.ndarray]
    values: np.ndarray


@dataclass(frozen=True)
class _Pass:
    """An errand. Each `Spread` among its arguments has the touched entries only."""

    handle: int
    n: int
    function: Callable[..., Values]
    args: list[object]
    sums: int
    layout: Layout

    def __call__(self, resident: Resident) -> _Terms:
        columns = resident.touched[self.handle]

        def unpacked(entries: np.ndarray) -> np.ndarray:
            columns.add(entries, vector := np.zeros(self.n, entries.dtype))
            return vector

        args = [unpacked(arg.owned) if isinstance(arg, Spread) else arg for arg in self.args]
        shard = Shard(
            [held.part for held in resident.held], columns, [np.zeros(self.n) for _ in range(self.sums)]
        )
        values = self.layout.pack(self.function(shard, *args))
        return _Terms([columns.take(term) for term in shard.sums], values)


class DaskSpace(Space):
    shards: DaskShards

    def __init__(self, shards: DaskShards, n: int, handle: int, touched: dict[int, Columns]) -> None:
        super().__init__(shards, n)
        self._handle, self._touched = handle, touched

    def reduce(
        self,
        function: Callable[..., Values],
        *args: object,
        sums: int = 0,
        into: Sequence[Field] = (),
        is_pass: bool = True,
        changes: bool = False,
    ) -> tuple[Any, ...]:
        self.shards.team.passes += is_pass
        layout, errands = Layout(into), {}
        for shard, columns in self._touched.items():
            own = [Spread(columns.take(arg.owned)) if isinstance(arg, Spread) else arg for arg in args]
            errands[shard] = _Pass(self._handle, self.n, function, own, sums, layout)
        answers: dict[int, _Terms] = self.shards.run(errands)
        if changes:
            self.shards.journal.record(function, errands)
        totals = [np.zeros(self.n) for _ in range(sums)]
        with np.errstate(all="ignore"):  # overflow is for the method to judge
            for shard, terms in answers.items():
                for entries, total in zip(terms.sums, totals, strict=True):
                    self._touched[shard].add(entries, total)
        return (*totals, *layout.unpack(layout.total(terms.values for terms in answers.values())))
