"""MPI ranks: each keeps its own rows, and all run the method in step, unless they round differently."""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from parsolve.backends import launcher
from parsolve.backends.arithmetic import arithmetic, crc
from parsolve.backends.fields import Layout, Max
from parsolve.backends.mpi.lead import Lead, Mirrored, Stage, portable
from parsolve.backends.mpi.messages import MPI, allgather_arrays, allreduce, pkl5
from parsolve.backends.shards import Arrays, Call, Group, Part, Stub
from parsolve.backends.team import Plan, Shards, Team
from parsolve.backends.threads import allowed_cores, blas_threads
from parsolve.data import ArrayRows, Block, LocalPart, RowNames, Rows, as_rows, dense, is_file, standard
from parsolve.errors import BackendError, InputError

T = TypeVar("T")

_ALARM_BITS = 1 << np.arange(4)
_HEADER = Max(3 + len(_ALARM_BITS))  # failed; a tag of the call and minus that tag; the alarm bits
_OUT_OF_STEP = (
    "the ranks fell out of step: they made different calls, or the same call with different numbers. Give "
    "all the same arguments; if they have them, set PARSOLVE_MPI_LEAD=1 to let rank 0 compute for all"
)


class RankRows(Stub):
    """Rows that are spread over the ranks already."""

    spread = True

    def __init__(self, mine: Rows, parts: Sequence[Stub]) -> None:
        filled = [part for part in parts if len(part)] or parts
        if any((part.shape[1:], part.sparse) != (filled[0].shape[1:], filled[0].sparse) for part in filled):
            found = ", ".join(f"{'sparse' if part.sparse else 'dense'} {part.shape}" for part in parts)
            raise InputError(f"the ranks' parts of {mine.name} must have the same columns and kind: {found}")
        super().__init__(filled[0])
        self.mine, self.columns = mine, filled[0].columns
        self.edges = np.cumsum([0, *map(len, parts)])
        self.shape = (int(self.edges[-1]), *self.shape[1:])
        self.dtype = np.result_type(*(part.dtype for part in filled))
        self._entries = sum(part.entries for part in parts)

    def read(self, start: int, stop: int) -> Block:
        return self.mine.read(0, len(self.mine))

    def __reduce__(self) -> str:
        raise TypeError(f"{self.name} holds one rank's rows, which must be sharded before the first pass")

    def row_names(self) -> RowNames | None:
        return self.mine.row_names()


class RootRows(Stub):
    """A file that had to be parsed whole. The root holds it, and deals out its rows."""

    held: Rows

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.columns, self.labels, self.ids = rows.columns, rows.labels, rows.ids
        self.index = rows.index


class MpiTeam(Team):
    name = "mpi"

    def __init__(self, comm: Any = None) -> None:
        super().__init__()
        tasks, world = launcher.launched_tasks(), MPI.COMM_WORLD.size
        if tasks not in (None, world):
            raise InputError(
                f"the launcher started {tasks} tasks, but MPI sees {world}: the launcher and the MPI library "
                "do not match. Use the library's own mpirun, or srun --mpi=pmi2 or pmix (see srun "
                "--mpi=list); `parsolve doctor` shows the library in use. For separate solves, choose "
                "the local backend"
            )
        launcher.abort_on_uncaught_errors()
        self.comm = pkl5.Intracomm(MPI.COMM_WORLD if comm is None else comm)
        self.size, self.is_root = self.comm.size, self.comm.rank == 0
        self._lead = Lead(self)
        # One count for all ranks, since BLAS may round differently with another.
        self.threads = max(1, min(self.everyone(self._share_of_cores())))
        self._heard: int | None = None
        self.common_error: Exception | None = None
        """Among unlike ranks, the last error that `exchange` raised on all of them."""
        self.alike = self.size == 1 or self._round_alike()
        """Whether all ranks can repeat a method's arithmetic and get the same bits."""
        self.share(self)

    def _round_alike(self) -> bool:
        with self.thread_cap():
            mine = None if os.environ.get("PARSOLVE_MPI_LEAD") == "1" else arithmetic()
        found = set(self.everyone(mine))
        return len(found) == 1 and None not in found

    def _share_of_cores(self) -> int:
        """This rank's cores, divided among the ranks that may run on them too."""
        host, mine = MPI.Get_processor_name(), allowed_cores()
        places = self.everyone((host, sum(1 << core for core in mine)))
        sharing = sum(other == host and bool(cores & places[self.comm.rank][1]) for other, cores in places)
        return min(len(mine) // sharing, (os.cpu_count() or 1) // launcher.ranks_on_this_host())

    def rows(self, value: Any, name: str, ndim: int | None = 2) -> Rows:
        kinds = self.everyone((isinstance(value, LocalPart), is_file(value)))
        if len(set(kinds)) > 1:
            raise InputError(f"{name} must be of one kind on all ranks: an array, a path or local_rows")
        if is_file(value):
            return self._open(value, name, ndim)
        with self.together():
            rows = as_rows(value, name, ndim)
            sample = _sample(rows)
        if isinstance(value, LocalPart):
            stub = Stub(rows)
            stub.columns = rows.columns
            return RankRows(rows, self.everyone(stub))
        if len(set(self.everyone(sample))) > 1:
            raise InputError(
                f"{name} differs between the ranks. Give every rank the same whole array (seed any random "
                "numbers), or mark each rank's own rows with parsolve.local_rows"
            )
        return rows

    def _open(self, path: Any, name: str, ndim: int | None) -> Rows:
        if len(set(self.everyone(path))) > 1:
            raise InputError(f"{name} is another path on each rank; mark it with parsolve.local_rows")
        opened: list[Rows] = []

        def describe() -> Rows:
            opened.append(as_rows(path, name, ndim))
            return opened[0] if opened[0].lazy else RootRows(opened[0])

        rows = self.once(describe)
        if isinstance(rows, RootRows) and opened:
            rows.held = opened[0]
        with self.together():
            if not rows.visible():
                raise InputError(
                    f"rank {self.comm.rank} on {MPI.Get_processor_name()} cannot see {rows.name}; "
                    "put it on a file system that all nodes share"
                )
        return rows

    def map(self, function: Callable[[Any], Arrays], items: Sequence[Any]) -> list[Arrays]:
        self.begin_lead()
        return self.everywhere(self._map, function, items)

    def _map(self, function: Callable[[Any], Arrays], items: Sequence[Any]) -> list[Arrays]:
        with self.together():
            mine = [(i, function(items[i])) for i in range(self.comm.rank, len(items), self.size)]
        results = dict(allgather_arrays(self.comm, mine))
        return [results[i] for i in range(len(items))]

    def once(self, function: Callable[[], T]) -> T:
        if self.leads:
            return function()
        with self.together():
            value = function() if self.is_root else None
        received = self.comm.bcast(value)
        return value if self.is_root else received  # type: ignore[return-value]

    def everyone(self, value: T) -> list[T]:
        return [value] if self.leads else self.comm.allgather(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        if self.leads:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        self.exchange(Layout([]), np.empty(0), failure)

    @property
    def leads(self) -> bool:
        return self._lead.stage is Stage.LEADING

    def prepare_lead(self) -> bool:
        if needed := not self.alike and self._lead.stage is Stage.IN_STEP:
            self._lead.stage = Stage.READY
        return needed

    def begin_lead(self) -> None:
        self._lead.begin()

    def end_lead(self, value: object, error: BaseException | None) -> None:
        self._lead.end(value, error)

    def share(self, value: object) -> None:
        if not self.alike:
            self._lead.share(value)

    def everywhere(self, function: Callable[..., T], *args: Any) -> T:
        return self._lead.order(function, *args) if self.leads else function(*args)

    def mirrored(self, function: T) -> T:
        return function if self.alike or not callable(function) else cast(T, Mirrored(self, function))

    def alarms(self, *, fresh: bool = False) -> int:
        if fresh or self._heard is None:
            self.everywhere(self.exchange, Layout([]), np.empty(0), None)
        heard, self._heard = self._heard, None
        return heard or 0

    def exchange(self, layout: Layout, mine: np.ndarray, failure: Exception | None, tag: int = 0) -> Any:
        """One Allreduce of `mine`, which also carries the alarms and the news of any rank's failure.

        Ranks whose `tag`s differ raise `BackendError`.
        """
        buffer = np.concatenate((mine, (failure is not None, tag, -tag), (self.alarm() & _ALARM_BITS) > 0))
        allreduce(self.comm, Layout([*layout.fields, _HEADER]), buffer)
        failed, most, minus_least = buffer[layout.size : layout.size + 3]
        if failed or most != -minus_least:
            error = self._first_failure(failure) if failed else BackendError(_OUT_OF_STEP)
            self.common_error = None if self.alike else error
            raise error
        self._heard = int(buffer[layout.size + 3 :] @ _ALARM_BITS)
        return buffer[: layout.size]

    def _first_failure(self, mine: Exception | None) -> Exception:
        rank, error = next((r, e) for r, e in enumerate(self.everyone(portable(mine))) if e is not None)
        if mine is not None and rank == self.comm.rank:
            error = mine
        elif not isinstance(error, InputError):
            error.add_note(f"(raised on rank {rank})")
        return error

    def thread_cap(self) -> AbstractContextManager[None]:
        return blas_threads(self.threads)

    def _place(self, groups: Sequence[Group], work: int) -> Shards:
        return self.everywhere(self._place_in_step, groups)

    def _place_in_step(self, groups: Sequence[Group]) -> Shards:
        shards = MpiShards(self, groups, self._plan(groups, self.size))
        if not self.alike:  # so that no order carries rows which every rank has
            sources = [source for group in groups for source in group.sources]
            arrays = [source.array for source in sources if isinstance(source, ArrayRows)]
            shards.on_close.enter_context(self._lead.sharing([shards, *sources, *arrays]))
        return shards

    def _cuts(self, group: Group, count: int) -> np.ndarray:
        if spread := [source for source in group.sources if isinstance(source, RankRows)]:
            if any(not np.array_equal(source.edges, spread[0].edges) for source in spread):
                names = " and ".join(source.name for source in spread)
                raise InputError(f"on each rank, the local rows of {names} must be equally many")
            return spread[0].edges
        largest = max(group.sources, key=lambda source: source.entries)
        return self.once(lambda: (largest.held if isinstance(largest, RootRows) else largest).cuts(count))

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
        self._parts = []
        with team.together():
            for recipe in plan[team.comm.rank]:
                group = groups[recipe.group]
                blocks = (
                    dealt[recipe.group, id(source)]
                    if isinstance(source, RootRows)
                    else source.read(recipe.start, recipe.stop)
                    for source in group.sources
                )
                self._parts.append(Part.build(group, recipe, blocks))

    def _deal(self, source: RootRows, group: int, plan: Plan) -> Block:
        if not self.team.is_root:
            return self.team.comm.scatter(None)
        ranges = (next(((r.start, r.stop) for r in shard if r.group == group), (0, 0)) for shard in plan)
        return self.team.comm.scatter([source.held.read(*rows) for rows in ranges])

    def _ask(self, call: Call) -> Any:
        self.team.begin_lead()
        if self.team.leads:
            return self.team.everywhere(self._answer, call, 0)
        # Parts that were evaluated at different points would add up to evidence for none of them.
        return self._answer(call, crc((call.function, call.args)) if self.team.size > 1 else 0)

    def _answer(self, call: Call, tag: int) -> Any:
        failure = None
        try:
            mine = call.run(self._parts)
        except Exception as error:
            failure, mine = error, call.run([])
        if call.layout is not None:
            return self.team.exchange(call.layout, mine, failure, tag)
        self.team.exchange(Layout([]), np.empty(0), failure, tag)
        return allgather_arrays(self.team.comm, mine)

    def close(self) -> None:
        self.__dict__.pop("_parts", None)
        self.on_close.close()


def _sample(rows: Rows) -> tuple[Any, ...]:
    """The shape and a few rows' checksums: enough to notice arrays that were made apart on each rank."""
    picks = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), 8), dtype=np.int64))
    if not isinstance(rows, ArrayRows):
        picks = picks[:0]
    blocks = (standard(rows.read(i, i + 1), rows.name) for i in picks)
    return (rows.shape, *(zlib.crc32(dense(block).tobytes()) for block in blocks))
