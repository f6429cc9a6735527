"""Vectors that are spread over the ranks.

Each pair of ranks exchanges the entries that one owns and the other touches, in one `Alltoallw` whose
datatypes point into the vectors themselves.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from parsolve.backends.columns import Columns
from parsolve.backends.fields import Field, Layout
from parsolve.backends.mpi.in_step import InStep
from parsolve.backends.mpi.messages import MPI
from parsolve.backends.shards import Shards
from parsolve.backends.spread import Args, Mark, NearSpace, Values

_Types = tuple[list[int], list[int], list[MPI.Datatype]]


class MpiSpace(NearSpace):
    def __init__(
        self,
        team: InStep,
        shards: Shards,
        n: int,
        held: Sequence[object],
        mark: Mark | None,
        stack: ExitStack,
    ) -> None:
        super().__init__(shards, n, held, mark)
        self._team, self._comm, self._stack = team, team.comm, stack
        edges = np.arange(team.comm.size + 1) * n // team.comm.size
        self._layout = np.diff(edges), edges[:-1]
        self.owned = slice(*edges[team.comm.rank : team.comm.rank + 2].tolist())
        nothing = Columns(np.empty((0, 2), dtype=np.int64))
        touched = self.touched[0] if held else nothing
        wanted = [touched.within(*span) for span in pairwise(edges.tolist())]
        self._served = [
            Columns(runs - self.owned.start) for runs in team.comm.alltoall([c.runs for c in wanted])
        ]
        """For each rank, the entries of the owned slice that it touches."""
        self._wanted_types, self._served_types = map(self._datatypes, (wanted, self._served))
        # A rank's sums for its own slice stay where they are, and the others' arrive packed.
        wanted[team.comm.rank] = self._served[team.comm.rank] = nothing
        self._ends = np.cumsum([columns.size for columns in self._served]).tolist()
        packed = [Columns(np.array([span])) for span in pairwise([0, *self._ends])]
        self._returned_types, self._packed_types = map(self._datatypes, (wanted, packed))
        self.sent_in_a_pass = 8 * sum(columns.size for columns in (*wanted, *self._served))
        """The bytes that this rank sends to fetch one vector and to add up another."""

    def _datatypes(self, columns: Sequence[Columns]) -> _Types:
        """The counts, offsets and types of `Alltoallw` for one set of columns for each rank."""
        types = []
        for some in columns:
            starts, stops = some.runs.T
            types.append(
                MPI.DOUBLE.Create_hindexed((stops - starts).tolist(), (8 * starts).tolist()).Commit()
            )
            self._stack.callback(types[-1].free)
        return [int(some.size > 0) for some in columns], [0] * len(columns), types

    def _exchange(self, sent: np.ndarray, sent_types: _Types, received: np.ndarray, types: _Types) -> None:
        self._comm.Alltoallw([sent, *sent_types], [received, *types])

    @cached_property
    def _fetched(self) -> np.ndarray:
        return np.zeros(self.n)

    def _fetch(self, owned: np.ndarray, may_reuse: bool) -> np.ndarray:
        vector = self._fetched if may_reuse else np.zeros(self.n)
        self._exchange(owned, self._served_types, vector, self._wanted_types)
        return vector

    def _zeros(self, shard: int, may_reuse: bool) -> np.ndarray:
        return self._reused_zeros(shard) if may_reuse else np.zeros(self.n)

    def _add_up(self, terms: list[np.ndarray]) -> np.ndarray:
        mine, received = terms.pop() if terms else np.zeros(self.n), np.empty(self._ends[-1])
        self._exchange(mine, self._returned_types, received, self._packed_types)
        total = mine[self.owned].copy()
        with np.errstate(all="ignore"):  # in the order of the ranks, so that a rerun has the same bits
            for columns, packed in zip(self._served, np.split(received, self._ends[:-1]), strict=True):
                columns.add(packed, total)
        return total

    def combine(
        self, function: Callable[[int, int, *Args], Values], *args: *Args, into: Sequence[Field] = ()
    ) -> Sequence[Any]:
        layout, failure = Layout(into), None
        try:
            mine = layout.pack(function(0, self.size, *args))
        except Exception as error:
            failure, mine = error, layout.total(iter(()))
        return layout.unpack(self._team.exchange(layout, mine, failure, tag=0))

    def whole(self, owned: np.ndarray) -> np.ndarray:
        vector = np.empty(self.n)
        self._comm.Allgatherv(owned, [vector, self._layout])
        return vector

    def gather(self, owned: np.ndarray) -> Iterator[np.ndarray]:
        vector = np.empty(self.n if self._team.is_root else 0)
        for row in owned.reshape(prod(owned.shape[:-1]), self.size):
            self._comm.Gatherv(row, [vector, self._layout] if self._team.is_root else None)
            yield vector

    def scatter(self, whole: np.ndarray | None) -> np.ndarray:
        owned = np.empty(self.size)
        self._comm.Scatterv(None if whole is None else [whole, self._layout], owned)
        return owned
