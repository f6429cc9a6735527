"""MPI ranks: each keeps its own rows, and all run the method in step, unless they round differently."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import TypeVar, cast

import numpy as np

from parsolve.backends import launcher, spread
from parsolve.backends.arithmetic import arithmetic, crc
from parsolve.backends.built import BuiltRows
from parsolve.backends.mpi.inputs import RankRows, RootRows, build_rows, open_rows
from parsolve.backends.mpi.lead import Lead
from parsolve.backends.mpi.messages import MPI, allgather_arrays
from parsolve.backends.mpi.spread import MpiSpace
from parsolve.backends.shards import Answer, Arrays, Call, Group, Holding, Numbered, Plan, Reduce, Shards
from parsolve.backends.spread import Mark, Space
from parsolve.backends.team import Team
from parsolve.backends.threads import allowed_cores, blas_threads
from parsolve.data import ArrayRows, Block, RowBlocks, Rows, RowsLike
from parsolve.errors import InputError

T = TypeVar("T")


class MpiTeam(Lead, Team):
    name = "mpi"

    def __init__(self, comm: MPI.Intracomm | None = None) -> None:
        Team.__init__(self)
        Lead.__init__(self, comm)
        self.size = self.comm.size
        # One count for all ranks, since BLAS may round differently with another.
        self.threads = max(1, min(self.everyone(self._share_of_cores())))
        self.alike = self.is_alone or self._round_alike()
        self.share(self)

    def _round_alike(self) -> bool:
        with self.thread_cap():
            mine = None if os.environ.get("PARSOLVE_MPI_LEAD") == "1" else arithmetic()
        found = set(self.everyone(mine))
        return len(found) == 1 and None not in found

    def _share_of_cores(self) -> int:
        """This rank's cores, divided among the ranks that may run on them too."""
        host, mine = MPI.Get_processor_name(), allowed_cores()
        mask = sum(1 << core for core in mine)
        sharing = sum(other == host and bool(cores & mask) for other, cores in self.everyone((host, mask)))
        return min(len(mine) // sharing, (os.cpu_count() or 1) // launcher.ranks_on_this_host())

    def _open(self, value: RowsLike, name: str, ndim: int | None) -> Rows:
        return open_rows(self, value, name, ndim)

    def _build(self, blocks: RowBlocks, name: str, ndim: int | None) -> BuiltRows:
        return build_rows(self, blocks, name, ndim)

    def map(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        self.begin_lead()
        return self.everywhere(self._map, function, items)

    def _map(self, function: Callable[[T], Arrays], items: Sequence[T]) -> list[Arrays]:
        with self.together():
            mine = [(i, function(items[i])) for i in range(self.comm.rank, len(items), self.size)]
        results = dict(allgather_arrays(self.comm, mine))
        return [results[i] for i in range(len(items))]

    def space(self, shards: Shards, n: int, mark: Mark | None = None, *, may_spread: bool = True) -> Space:
        assert isinstance(shards, MpiShards)
        if not (may_spread and self.alike and self.size > 1 and n >= spread.SPREAD_FROM):
            return Space(shards, n)
        return MpiSpace(self, shards, n, [held.part for held in shards._held[:1]], mark, shards.on_close)

    def thread_cap(self) -> AbstractContextManager[None]:
        return blas_threads(self.threads)

    def _place(self, groups: Sequence[Group], work: int) -> Shards:
        return self.everywhere(self._place_in_step, groups)

    def _place_in_step(self, groups: Sequence[Group]) -> Shards:
        shards = MpiShards(self, groups, self._plan(groups, self.size))
        if not self.alike:  # so that no order carries rows which every rank has
            sources = [source for group in groups for source in group.sources]
            arrays = [source.array for source in sources if isinstance(source, ArrayRows)]
            shards.on_close.enter_context(self.sharing([shards, *sources, *arrays]))
        return shards

    def _cuts(self, group: Group, count: int) -> np.ndarray:
        if any(isinstance(source, RankRows) for source in group.sources):
            spread = [source for source in group.sources if isinstance(source, RankRows | BuiltRows)]
            if any(not np.array_equal(source.edges, spread[0].edges) for source in spread):
                names = " and ".join(source.name for source in spread)
                raise InputError(f"on each rank, the local rows of {names} must be equally many")
            return spread[0].edges
        return self.once(partial(super()._cuts, group, count))

    def _shut_down(self) -> None:
        """The communicator is the caller's."""


class MpiShards(Shards):
    team: MpiTeam

    def __init__(self, team: MpiTeam, groups: Sequence[Group], plan: Plan) -> None:
        super().__init__(team, groups, plan)
        self.on_close = ExitStack()
        dealt = {
            (g, id(source)): self._deal(source, g, plan)
            for g, group in enumerate(groups)
            for source in group.sources
            if isinstance(source, RootRows)
        }
        self._held = []
        with team.together():
            for recipe in plan[team.comm.rank]:
                group = groups[recipe.group]
                blocks = (
                    dealt[recipe.group, id(source)]
                    if isinstance(source, RootRows)
                    else source.read(recipe.start, recipe.stop)
                    for source in group.sources
                )
                self._held.append(Holding.build(group, recipe, blocks))

    def _deal(self, source: RootRows, group: int, plan: Plan) -> Block:
        if not self.team.is_root:
            return self.team.comm.scatter(None)
        ranges = (next(((r.start, r.stop) for r in shard if r.group == group), (0, 0)) for shard in plan)
        return self.team.comm.scatter([source.read(*rows) for rows in ranges])

    def _ask(self, call: Call[Answer]) -> Answer:
        self.team.begin_lead()
        if self.team.leads:
            return self.team.everywhere(self._answer, call, 0)
        # Parts that were evaluated at different points would add up to evidence for none of them.
        return self._answer(call, crc((call.function, call.args)) if self.team.size > 1 else 0)

    def _answer(self, call: Call[Answer], tag: int) -> Answer:
        failure = None
        try:
            mine = call.run(self._held)
        except Exception as error:
            failure, mine = error, call.run([])
        if isinstance(call, Reduce):
            return cast(Answer, self.team.exchange(call.layout, cast(np.ndarray, mine), failure, tag))
        self.team.confer(failure, tag)
        return cast(Answer, allgather_arrays(self.team.comm, cast(Numbered, mine)))

    def close(self) -> None:
        self.__dict__.pop("_held", None)
        self.on_close.close()
