"""The calls that a rebuilt shard repeats, and the snapshots that replace them."""

import pickle
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import cloudpickle

from parsolve.backends.dask.host import Errand, Resident

SNAPSHOT_EVERY = 64
"""Calls. A snapshot costs a few of them, and a rebuilt shard repeats at most about so many."""
_SMALL_SNAPSHOT = 2**26  # bytes; a larger one must replace calls of its own size, or the client would lose

Function = Callable[..., object]


@dataclass(frozen=True)
class _Entry:
    function: Function | None
    """The solver's. An entry without one is the backend's own, and stays for good."""
    errands: Mapping[int, bytes]
    size: int


class Journal:
    def __init__(self, shards: Collection[int]) -> None:
        self._shards = shards
        self._entries: list[_Entry] = []
        self._due = SNAPSHOT_EVERY

    def __len__(self) -> int:
        return len(self._entries)

    def record(self, function: Function | None, errands: Errand | Mapping[int, Errand]) -> None:
        """Keep an errand that all shards have run, or one for each. It is pickled: its arrays may change."""
        if callable(errands):
            pickled = cloudpickle.dumps(errands)
            self._entries.append(_Entry(function, dict.fromkeys(self._shards, pickled), len(pickled)))
        else:
            each = {shard: cloudpickle.dumps(errand) for shard, errand in errands.items()}
            self._entries.append(_Entry(function, each, sum(map(len, each.values()))))

    def of(self, shard: int) -> list[bytes]:
        return [entry.errands[shard] for entry in self._entries]

    def snapshot(
        self,
        save: Function,
        restore: Function,
        after: Function | None,
        run: Callable[[Errand], Mapping[int, bytes | None]],
    ) -> None:
        """See `Shards.snapshot`. `run` has every shard run an errand."""
        entries = self._entries
        first = (
            0 if after is None else 1 + max(i for i, entry in enumerate(entries) if entry.function is after)
        )
        replaced = [entry for entry in entries[first:] if entry.function is not None]
        if len(replaced) < self._due:
            return
        allowance = max(_SMALL_SNAPSHOT, sum(entry.size for entry in replaced)) // len(self._shards)
        saved = run(partial(_save, save, allowance))
        if None in saved.values():
            self._due *= 2
            return
        entries[first:] = [entry for entry in entries[first:] if entry.function is None]
        self.record(
            restore, {shard: partial(_restore, restore, values) for shard, values in saved.items() if values}
        )


def _save(save: Function, allowance: int, resident: Resident) -> bytes | None:
    values = pickle.dumps([save(held.part) for held in resident.held], pickle.HIGHEST_PROTOCOL)
    return values if len(values) <= allowance else None


def _restore(restore: Function, values: bytes, resident: Resident) -> None:
    for held, arrays in zip(resident.held, pickle.loads(values), strict=True):
        restore(held.part, *arrays)
