"""The fields of a reduction, and their packing into one float64 buffer.

A reduction declares its fields beforehand. So a rank with no rows, or one whose shard has just raised an
exception, still knows what to send, and no other rank is left waiting.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class Field:
    """An array of fixed shape, with the rule that merges two shards' values."""

    identity: float
    operation: np.ufunc

    def __init__(self, *shape: int) -> None:
        self.shape = shape

    def store(self, target: np.ndarray, value: ArrayLike) -> None:
        if np.shape(value) != self.shape:
            raise ValueError(f"a shard returned shape {np.shape(value)} for a field of shape {self.shape}")
        target[...] = value

    def merge(self, target: np.ndarray, other: np.ndarray) -> None:
        self.operation(target, other, out=target)

    def split(self, values: np.ndarray, limit: int) -> Iterator[tuple["Field", np.ndarray]]:
        """Flat views of about `limit` numbers that can be merged apart from each other."""
        flat = values.reshape(-1)
        for start in range(0, flat.size, limit):
            piece = flat[start : start + limit]
            yield type(self)(piece.size), piece


class Sum(Field):
    """`Sum()` adds a number over the shards, `Sum(n)` a vector and `Sum(n, n)` a matrix.

    >>> from parsolve.engine import Run, Sum
    >>> with Run() as run:
    ...     shards = run.shard(lambda start, block: block, run.team.rows([[1, 5], [3, 2]], "A"))
    ...     print(*shards.reduce(lambda part: [part.sum(axis=0)], into=[Sum(2)]))
    [4. 7.]
    """

    identity, operation = 0.0, np.add


class Max(Field):
    """The largest value of each entry; NaN if any shard gives NaN.

    >>> from parsolve.engine import Max, Run
    >>> with Run() as run:
    ...     shards = run.shard(lambda start, block: block, run.team.rows([[1, 5], [3, 2]], "A"))
    ...     print(*shards.reduce(lambda part: [part.max(axis=0)], into=[Max(2)]))
    [3. 5.]
    """

    identity, operation = -np.inf, np.maximum


class Min(Field):
    """The least value of each entry; NaN if any shard gives NaN.

    >>> from parsolve.engine import Min, Run
    >>> with Run() as run:
    ...     shards = run.shard(lambda start, block: block, run.team.rows([[1, 5], [3, 2]], "A"))
    ...     print(*shards.reduce(lambda part: [part.min(axis=0)], into=[Min(2)]))
    [1. 2.]
    """

    identity, operation = np.inf, np.minimum


class Least(Field):
    """The `k` least records of `width` numbers each: (key, row, anything else), sorted by key, then row.

    A shard returns any number of records in any order. Missing ones are filled with infinity. With
    `batch`, there are that many independent lists, and the shape is (batch, k, width).

    >>> from parsolve.engine import Least, Run
    >>> def records(start, keys):
    ...     return np.column_stack([keys, start + np.arange(len(keys))])
    >>> with Run() as run:
    ...     shards = run.shard(records, run.team.rows([7, 3, 9, 5], "keys", ndim=1))
    ...     print(shards.reduce(lambda part: [part], into=[Least(2)])[0].tolist())
    [[3.0, 1.0], [5.0, 3.0]]
    """

    identity = np.inf

    def __init__(self, k: int, width: int = 2, batch: int | None = None) -> None:
        super().__init__(*(() if batch is None else (batch,)), k, width)

    def store(self, target: np.ndarray, value: ArrayLike) -> None:
        records = np.asarray(value, dtype=np.float64)
        if records.shape[-2] > 1:
            order = np.lexsort((records[..., 1], records[..., 0]))[..., : self.shape[-2], None]
            records = np.take_along_axis(records, order, axis=-2)
        target[..., : records.shape[-2], :] = records
        target[..., records.shape[-2] :, :] = np.inf

    def merge(self, target: np.ndarray, other: np.ndarray) -> None:
        self.store(target, np.concatenate((target, other), axis=-2))

    def split(self, values: np.ndarray, limit: int) -> Iterator[tuple[Field, np.ndarray]]:
        k, width = self.shape[-2:]
        lists, step = values.reshape(-1, k, width), max(1, limit // (k * width))
        for start in range(0, len(lists), step):
            piece = lists[start : start + step]
            yield Least(k, width, len(piece)), piece.reshape(-1)


class Triangle(Field):
    """The R of a QR factorization. Merging two along the reduction's tree is TSQR (Demmel et al., 2012)."""

    identity = 0.0

    def merge(self, target: np.ndarray, other: np.ndarray) -> None:
        target[...] = np.linalg.qr(np.vstack((target, other)), mode="r")

    def split(self, values: np.ndarray, limit: int) -> Iterator[tuple[Field, np.ndarray]]:
        yield self, values.reshape(-1)


class Layout:
    """Where each field lies in the buffer."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = fields
        self.offsets = [0, *accumulate(prod(field.shape) for field in fields)]
        self.size = self.offsets[-1]

    def views(self, buffer: np.ndarray) -> Iterator[tuple[Field, np.ndarray]]:
        for i, field in enumerate(self.fields):
            yield field, buffer[self.offsets[i] : self.offsets[i + 1]].reshape(field.shape)

    def pack(self, values: Sequence[ArrayLike]) -> np.ndarray:
        buffer = np.empty(self.size)
        for (field, view), value in zip(self.views(buffer), values, strict=True):
            field.store(view, value)
        return buffer

    def unpack(self, buffer: np.ndarray) -> tuple[Any, ...]:
        return tuple(view[()] for _, view in self.views(buffer))

    def merge(self, target: np.ndarray, other: np.ndarray) -> None:
        with np.errstate(all="ignore"):  # overflow is for the method to judge
            for (field, view), (_, more) in zip(self.views(target), self.views(other), strict=True):
                field.merge(view, more)

    def total(self, buffers: Iterator[np.ndarray]) -> np.ndarray:
        """Merge `buffers` in order, into the first."""
        total = next(buffers, None)
        if total is None:
            total = np.empty(self.size)
            for field, view in self.views(total):
                view[...] = field.identity
        for buffer in buffers:
            self.merge(total, buffer)
        return total
