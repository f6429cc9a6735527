"""Shards on Dask workers: installing them, asking them, and building them again after a loss."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

from parsolve.backends.dask import host as dask_host
from parsolve.backends.dask.crew import Crew
from parsolve.backends.dask.host import Errand, branch_requests, run_call
from parsolve.backends.dask.journal import Journal
from parsolve.backends.dask.lines import Address, Message, request
from parsolve.backends.dask.shipments import Checksums, Shipment, rereading
from parsolve.backends.dask.sources import release, shipped
from parsolve.backends.shards import Answer, Arrays, Call, Group, Plan, Recipe, Reduce, Shards, Stub
from parsolve.data import Rows


class DaskShards(Shards):
    team: Crew

    def __init__(
        self, team: Crew, groups: Sequence[Group], plan: Plan, seats: Sequence[str], handle: int
    ) -> None:
        """`seats` has the worker for each shard of `plan`, and `handle` names these shards there."""
        super().__init__(team, groups, plan)
        self._groups, self._handle, self._serials = groups, handle, count()
        self._plan = {shard: recipes for shard, recipes in enumerate(plan) if recipes}
        self.homes = {shard: seats[shard] for shard in self._plan}
        self.journal = Journal(list(self._plan))
        self._installed: dict[int, Address] = {}
        self._checksums: dict[int, Checksums] = {}
        try:
            team.surviving(partial(self._install, next(self._serials)))
        except BaseException:
            self.close()
            raise

    def _ask(self, call: Call[Answer]) -> Answer:
        team, serial = self.team, next(self._serials)

        def ask() -> Answer:
            self._install(serial)
            workers = dict.fromkeys(self.homes.values())
            hosts = [team.hosts[worker] for worker in workers]
            return call.join(
                team.call(branch_requests(hosts, dask_host.FAN_OUT, self._handle, serial, call), workers)
            )

        answer = team.surviving(ask)
        if isinstance(call, Reduce) and call.changes:
            self.journal.record(call.function, partial(run_call, call))
        return answer

    def run(self, errands: Errand | Mapping[int, Errand]) -> dict[int, Any]:
        """Each shard's own answer to one errand, or to its own. The client calls every worker itself."""
        team, serial = self.team, next(self._serials)

        def ask() -> dict[int, Any]:
            self._install(serial)
            shares: dict[str, dict[int, Errand]] = defaultdict(dict)
            for shard, worker in self.homes.items():
                shares[worker][shard] = errands if callable(errands) else errands[shard]
            requests = (
                (team.hosts[w], request("run", self._handle, serial, share)) for w, share in shares.items()
            )
            found: dict[int, Any] = {}
            for share, answers in zip(shares.values(), team.call(requests, shares), strict=True):
                found.update(zip(share, answers, strict=True))
            return {shard: found[shard] for shard in self._plan}

        return team.surviving(ask)

    def snapshot(
        self,
        save: Callable[[Any], Arrays],
        restore: Callable[..., object],
        *,
        after: Callable[..., object] | None = None,
    ) -> None:
        if self._plan:
            self.journal.snapshot(save, restore, after, self.run)

    def _install(self, serial: int) -> None:
        """Build the shards that no living worker holds, as they were before call `serial`."""
        self.team.rehome(self.homes)
        # A worker that was lost and came back has a new host, without the shards.
        if waiting := [shard for shard in self._plan if self._installed.get(shard) != self._host(shard)]:
            checksums = self.team.call(
                self._installing(waiting, serial), [self.homes[shard] for shard in waiting]
            )
            self._checksums.update(zip(waiting, checksums, strict=True))
            self._installed.update({shard: self._host(shard) for shard in waiting})

    def _installing(self, shards: Sequence[int], serial: int) -> Iterator[tuple[Address, Message]]:
        """The requests one at a time, which bounds the client's memory."""
        for shard in shards:
            host, known = self._host(shard), self._checksums.get(shard, {})
            shipments = [self._shipment(shard, recipe) for recipe in self._plan[shard]]
            message = request(
                "install", self._handle, shard, serial, shipments, self.journal.of(shard), known
            )
            if size := sum(map(len, message[1:])):
                self.team.call([(host, request("require_room", size))], [host.worker])
            yield host, message

    def _host(self, shard: int) -> Address:
        return self.team.hosts[self.homes[shard]]

    def _shipment(self, shard: int, recipe: Recipe) -> Shipment:
        group = self._groups[recipe.group]
        args = (Stub(arg) if isinstance(arg, Rows) else arg for arg in group.args)
        with rereading(group.sources, shard in self._checksums):
            blocks = [shipped(self.team, source, recipe, self._host(shard)) for source in group.sources]
        return Shipment(Group(group.build, *args, keep_dtype=group.keep_dtype), recipe, blocks)

    def close(self) -> None:
        if self.homes:
            self._groups, self.journal, self.homes = [], Journal(()), {}
            release(self.team, self._handle)
