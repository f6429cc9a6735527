"""Rows under MPI: the same array on every rank, a file, or each rank's own rows."""

import zlib
from collections.abc import Sequence

import numpy as np

from parsolve.backends.built import BuiltRows, stack_orders
from parsolve.backends.mpi.in_step import InStep
from parsolve.backends.mpi.messages import MPI
from parsolve.backends.shards import Stub
from parsolve.data import (
    ArrayRows,
    Block,
    LocalPart,
    RowBlocks,
    RowNames,
    Rows,
    RowsLike,
    Stack,
    as_rows,
    dense,
    is_file,
    standard,
)
from parsolve.errors import InputError

_SAMPLED_ROWS = 8  # enough to notice arrays that were made apart on each rank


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
    """A file that had to be parsed whole. Only the root holds it and can read it, and deals out its rows."""

    held: Rows | None = None

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.columns, self.labels, self.ids = rows.columns, rows.labels, rows.ids
        self.index = rows.index

    def read(self, start: int, stop: int) -> Block:
        return super().read(start, stop) if self.held is None else self.held.read(start, stop)

    def cuts(self, parts: int) -> np.ndarray:
        return super().cuts(parts) if self.held is None else self.held.cuts(parts)


def _require_one_kind(ranks: InStep, value: RowsLike, name: str) -> None:
    blocks = value.count if isinstance(value, RowBlocks) else 0
    if len(set(ranks.everyone((isinstance(value, LocalPart), is_file(value), blocks)))) > 1:
        raise InputError(
            f"{name} must be of one kind on all ranks: an array, a path, local_rows, or row_blocks with "
            "one count"
        )


def build_rows(ranks: InStep, blocks: RowBlocks, name: str, ndim: int | None) -> BuiltRows:
    _require_one_kind(ranks, blocks, name)
    with ranks.together():
        mine = stack_orders(blocks, name, ndim, ranks.comm.size)[ranks.comm.rank].build()
    stacks = ranks.everyone(Stack(None, mine.outlines))
    stacks[ranks.comm.rank] = mine
    return BuiltRows(name, stacks)


def open_rows(ranks: InStep, value: RowsLike, name: str, ndim: int | None = 2) -> Rows:
    _require_one_kind(ranks, value, name)
    if is_file(value):
        return _open_file(ranks, value, name, ndim)
    with ranks.together():
        rows = as_rows(value, name, ndim)
        sample = _sample(rows)
    if isinstance(value, LocalPart):
        stub = Stub(rows)
        stub.columns = rows.columns
        return RankRows(rows, ranks.everyone(stub))
    if len(set(ranks.everyone(sample))) > 1:
        raise InputError(
            f"{name} differs between the ranks. Give every rank the same whole array (seed any random "
            "numbers), or mark each rank's own rows with parsolve.local_rows"
        )
    return rows


def _open_file(ranks: InStep, path: RowsLike, name: str, ndim: int | None) -> Rows:
    if len(set(ranks.everyone(path))) > 1:
        raise InputError(f"{name} is another path on each rank; mark it with parsolve.local_rows")
    opened: list[Rows] = []

    def describe() -> Rows:
        opened.append(as_rows(path, name, ndim))
        return opened[0] if opened[0].lazy else RootRows(opened[0])

    rows = ranks.once(describe)
    if isinstance(rows, RootRows) and opened:
        rows.held = opened[0]
    with ranks.together():
        if not rows.visible():
            raise InputError(
                f"rank {ranks.comm.rank} on {MPI.Get_processor_name()} cannot see {rows.name}; "
                "put it on a file system that all nodes share"
            )
    return rows


def _sample(rows: Rows) -> tuple[object, ...]:
    """The shape and a few rows' checksums."""
    picks = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_ROWS), dtype=np.int64))
    if not isinstance(rows, ArrayRows):
        picks = picks[:0]
    blocks = (standard(rows.read(i, i + 1), rows.name) for i in picks)
    return (rows.shape, *(zlib.crc32(dense(block).tobytes()) for block in blocks))
