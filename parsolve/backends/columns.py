"""The unknowns that a shard touches, as runs of consecutive columns."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

_BRIDGED_GAP = 8  # columns; a shorter gap lies within a cache line, and costs more to describe than to send
_MOST_SLICES = 32  # more runs are reached through one array of indices


class Columns:
    """`runs` has a row (start, stop) for each run, in rising order."""

    def __init__(self, runs: np.ndarray) -> None:
        self.runs = runs

    @classmethod
    def all(cls, n: int) -> Self:
        return cls(np.array([[0, n]]))

    @classmethod
    def marked(cls, mask: np.ndarray) -> Self:
        starts, stops = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).T
        apart = starts[1:] - stops[:-1] >= _BRIDGED_GAP
        starts, stops = np.append(starts[:1], starts[1:][apart]), np.append(stops[:-1][apart], stops[-1:])
        return cls(np.column_stack((starts, stops)))

    @cached_property
    def size(self) -> int:
        return int(np.diff(self.runs).sum())

    def within(self, start: int, stop: int) -> "Columns":
        runs = self.runs.clip(start, stop)
        return Columns(runs[runs[:, 0] < runs[:, 1]])

    def shifted(self, offset: int) -> "Columns":
        return Columns(self.runs + offset)

    @cached_property
    def _indices(self) -> np.ndarray:
        lengths = np.diff(self.runs).ravel()
        return np.repeat(self.runs[:, 1] - np.cumsum(lengths), lengths) + np.arange(self.size)

    def _pieces(self) -> Iterator[tuple[slice | np.ndarray, slice]]:
        """Pairs of places, in a whole vector and in the packed one."""
        if len(self.runs) > _MOST_SLICES:
            yield self._indices, slice(None)
            return
        packed = 0
        for start, stop in self.runs.tolist():
            yield slice(start, stop), slice(packed, packed := packed + stop - start)

    def take(self, vector: np.ndarray) -> np.ndarray:
        """These entries of `vector`, packed."""
        return np.concatenate([vector[:0], *(vector[place] for place, _ in self._pieces())])

    def add(self, packed: np.ndarray, vector: np.ndarray) -> None:
        """Add packed entries to their places in `vector`."""
        for place, piece in self._pieces():
            vector[place] += packed[piece]

    def accumulate(self, term: np.ndarray, vector: np.ndarray) -> None:
        """Add these entries of the whole vector `term` to `vector`."""
        for place, _ in self._pieces():
            vector[place] += term[place]

    def clear(self, vector: np.ndarray) -> None:
        for place, _ in self._pieces():
            vector[place] = 0
