"""The least keys that each query has met so far in a pass."""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from parsolve.jit import kernel


class Heaps(NamedTuple):
    """A heap per query, with its greatest key on top. Rows are local, and -1 stands for none."""

    keys: np.ndarray
    rows: np.ndarray
    skipped: np.ndarray
    """The row that each query must not get."""

    @classmethod
    def empty(cls, k: np.ndarray, ceilings: np.ndarray, skipped: np.ndarray) -> Self:
        """Heap i takes `k[i]` keys below `ceilings[i]`. No key sinks to the places beyond those."""
        keys = np.where(np.arange(k.max()) < k[:, None], ceilings[:, None], -np.inf)
        return cls(keys, np.full(keys.shape, -1), skipped)

    def records(self, start: int) -> np.ndarray:
        """(key, global row) for each place, or infinity."""
        records = np.stack((self.keys, start + self.rows), axis=-1)
        records[self.rows < 0] = np.inf
        return records


@kernel
def push(keys: np.ndarray, rows: np.ndarray, i: int, key: float, row: int) -> bool:
    """Replace the top of heap i. An equal key is refused, or copies of one point could fill the heap."""
    k, equal = keys.shape[1], 0
    for j in range(k):
        equal += keys[i, j] == key
    if equal:
        return False
    place = 0
    while 2 * place + 1 < k:
        child = 2 * place + 1
        if child + 1 < k:
            child += keys[i, child + 1] > keys[i, child]
        if keys[i, child] <= key:
            break
        keys[i, place], rows[i, place], place = keys[i, child], rows[i, child], child
    keys[i, place], rows[i, place] = key, row
    return True


@kernel
def offer(heaps: Heaps, tile: np.ndarray, offered: np.ndarray) -> None:
    """Offer the key `offered[t, i]` of row `tile[t]` to heap i."""
    keys, rows, skipped = heaps
    tops = keys[:, 0].copy()
    for t in range(len(tile)):
        for i in range(len(tops)):
            if offered[t, i] < tops[i] and tile[t] != skipped[i]:
                push(keys, rows, i, offered[t, i], tile[t])
                tops[i] = keys[i, 0]
