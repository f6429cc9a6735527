"""Opening a solve's arguments as rows, such that all ranks see the same problem or the same error."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.backends.built import BuiltRows, OperatorBlocks
from parsolve.backends.drivers import Drivers
from parsolve.data import (
    ArrayRows,
    Block,
    LocalPart,
    Named,
    RowBlocks,
    RowNames,
    Rows,
    RowsLike,
    are_equal,
    as_rows,
    is_file,
    joined,
    row_orders,
    standard,
    vector,
)
from parsolve.errors import InputError


class Inputs(Drivers, ABC):
    """Under MPI, every method here is collective."""

    def rows(self, value: RowsLike, name: str, ndim: int | None = 2) -> Rows:
        """An argument or path as a source to shard. See `as_rows` for `ndim`."""
        if not isinstance(value, RowBlocks):
            return value if isinstance(value, BuiltRows) else self._open(value, name, ndim)
        if (rows := self._build(value, name, ndim)).is_operator:
            raise InputError(f"the blocks of {name} are operators, which only feasible_point's Linear takes")
        return rows

    def matrix_or_operators(self, blocks: RowBlocks, name: str) -> Rows | OperatorBlocks:
        """`rows`, for a solver that can also do without entries."""
        rows = self._build(blocks, name, 2)
        return OperatorBlocks(rows) if rows.is_operator else rows

    def _open(self, value: RowsLike, name: str, ndim: int | None) -> Rows:
        return as_rows(value, name, ndim)

    @abstractmethod
    def _build(self, blocks: RowBlocks, name: str, ndim: int | None) -> BuiltRows:
        """Build each block where it is to live."""

    def numbers(self, value: Any, name: str) -> Rows | float:
        """An argument that is one number for all rows, or a vector with a number for each."""
        plain = isinstance(value, int | float | list | tuple | np.generic | np.ndarray)
        is_number = plain and (not isinstance(value, list | tuple) or len(value) == 1) and np.size(value) == 1
        number = None
        if is_number or getattr(value, "shape", None) == ():
            number = float(vector(np.ravel(value) if plain else value, name, finite=False)[0])
        if len(set(self.everyone(number))) > 1:
            raise InputError(f"{name} differs between the ranks; mark a rank's own with parsolve.local_rows")
        return self.rows(value, name, ndim=1) if number is None else number

    def data(self, value: RowsLike, name: str = "data") -> tuple[Rows, ...]:
        """The `data` of a user's function: None, one array, or a tuple of arrays with equally many rows."""
        if isinstance(value, tuple):
            members = [self.rows(item, f"{name}[{i}]", ndim=None) for i, item in enumerate(value)]
            return (members[0], *self.paired(*members)) if members else ()
        return () if value is None else (self.rows(value, name, ndim=None),)

    def paired(self, first: Rows, *others: Any, names: RowNames | None = None) -> list[Any]:
        """`others`, with the rows of each source in the order of `first`, where both name their rows.

        `names` replaces the names that `first` has. Whatever is no source, such as a number, is passed on.
        """
        sources = [other for other in others if isinstance(other, Rows)]
        with self.together():
            own = [found for source in sources if (found := source.row_names()) is not None]
            if own and (leading := first.row_names() if names is None else names) is not None:
                own.append(leading)
        in_one_order = all(are_equal(own[0], found) for found in own[1:])
        if all(self.everyone(in_one_order)):
            return list(others)
        leader = self.named(first) if names is None else Named(first.name, names)
        followers = [self.named(source) for source in sources]
        with self.together():
            orders = row_orders(leader, followers)
        moved = {
            id(source): ArrayRows(self.gathered(source)[order], source.name)
            for source, order in zip(sources, orders, strict=True)
            if order is not None
        }
        return [moved.get(id(other), other) for other in others]

    def named(self, rows: Rows) -> Named:
        """The names of all of `rows`, wherever they are held."""
        with self.together():
            names = rows.row_names()
        return Named(rows.name, joined(self.everyone(names)) if rows.spread else names)

    def gathered(self, rows: Rows) -> Block:
        """All of `rows` as one block, on every rank. It is for vectors and other small sources."""
        if not rows.spread:
            return self.once(lambda: rows.read(0, len(rows)))
        with self.together():
            mine = rows.read(0, len(rows))
        parts = [part for part in self.everyone(mine) if part.shape[0]]
        return sp.vstack(parts, format="csr") if rows.sparse else np.concatenate(parts)

    def whole(self, value: RowsLike, name: str, ndim: int | None = 2) -> ArrayRows:
        """An argument or path that every rank needs whole, with its `.array` in standard form."""

        def read() -> ArrayRows:
            if isinstance(value, LocalPart):
                raise InputError(f"{name} must be the same whole array on every rank, not local_rows")
            source = as_rows(value, name, ndim).as_floats()
            whole = ArrayRows(standard(source.read(0, len(source)), source.name), source.name, source.columns)
            whole.labels, whole.ids = source.labels, source.ids
            whole.index = source.row_names() if len(source.shape) == 1 else None
            return whole

        if is_file(value):
            return self.once(read)
        with self.together():
            return read()
