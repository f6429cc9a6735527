"""What a method sees of a backend: a `Team` that places rows, and `Shards` that answer a few verbs."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from parsolve.backends.fields import Field, Layout
from parsolve.backends.shards import Arrays, Call, Group, Recipe, checksums, held_rows
from parsolve.backends.threads import blas_threads
from parsolve.data import (
    ArrayRows,
    Block,
    LocalPart,
    Named,
    RowNames,
    Rows,
    are_equal,
    as_rows,
    is_file,
    joined,
    row_orders,
    standard,
    vector,
)
from parsolve.errors import InputError

T = TypeVar("T")
Plan = list[list[Recipe]]
"""For each shard, the parts that it holds."""


class Dismissed(BaseException):
    """Carries a solve's value or error up the stack of a rank that served the root, past any handler."""

    def __init__(self, value: Any, error: Exception | None) -> None:
        self.value, self.error = value, error


class Shards(ABC):
    """A handle on sharded rows. Under MPI every verb is collective.

    The functions given to a verb take a built part and the verb's arguments, and must not change those
    arguments. They may run on any thread or worker, and more than once. Empty shards are never asked.
    """

    def __init__(self, team: Team, groups: Sequence[Group], plan: Plan) -> None:
        self.team = team
        self.count = sum(map(bool, plan))
        """How many shards hold rows."""
        self._shapes = [[source.shape for source in group.sources] for group in groups]
        self._digest: list[Any] | None = None

    def reduce(
        self,
        function: Callable[..., Sequence[Any]],
        *args: Any,
        into: Sequence[Field],
        is_pass: bool = True,
        as_list: bool = False,
        changes: bool = False,
    ) -> tuple[Any, ...]:
        """Merge `function(part, *args)`, one value for each field of `into`, over all parts.

        `is_pass=False` keeps a cheap call out of the count of passes. With `as_list` the function runs once
        per shard, on the list of its parts. A call that `changes` what later calls return must say so: it
        is then replayed when a lost shard is rebuilt. A cache that changes no result needs no such word.
        """
        layout = Layout(into)
        self.team.passes += is_pass
        return layout.unpack(self._ask(Call(function, args, layout, "list" if as_list else "each", changes)))

    def collect(self, function: Callable[..., Arrays], *args: Any, is_pass: bool = False) -> Arrays:
        """Concatenate, in row order, each of the arrays that `function(part, *args)` returns.

        The lengths may differ between parts. Without any part the result is the empty tuple.
        """
        self.team.passes += is_pass
        return self._collect(Call(function, args))

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """The given rows of the first source, dense and float64: the serial `source[rows]`."""
        wanted, places = np.unique(rows, return_inverse=True)
        return self._collect(Call(held_rows, (wanted,), on="raw"))[0][places]

    def digest(self) -> list[Any]:
        """Each source's shape and checksum. It depends on the content alone, not on the layout."""
        if self._digest is None:
            sums = [[0] * len(shapes) for shapes in self._shapes]
            for records in self._collect(Call(checksums, (), on="raw")):
                for group, source, value in records.tolist():
                    sums[group][source] = (sums[group][source] + value) % 2**64
            self._digest = [self._shapes, sums]
        return self._digest

    def _collect(self, call: Call) -> Arrays:
        in_order = (arrays for _, arrays in sorted(self._ask(call), key=lambda numbered: numbered[0]))
        return tuple(np.concatenate(pieces) for pieces in zip(*in_order, strict=True))

    @abstractmethod
    def _ask(self, call: Call) -> Any:
        """`call.join` of every shard's `call.run`."""

    @abstractmethod
    def close(self) -> None:
        """Free the shards' memory. Not collective."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Team(ABC):
    """The threads, ranks or workers of a solve.

    The methods here are right for a team with one driving process. MPI, where every rank drives,
    overrides those that make the ranks agree.
    """

    name: str
    size: int
    """The number of threads, ranks or workers."""
    is_root = True
    """Whether this process is the one that prints and writes."""

    def __init__(self) -> None:
        self.passes = 0
        self.alarm: Callable[[], int] = int
        """Gives this process's flags for `alarms`."""
        self._users = 1
        self._shards: weakref.WeakSet[Shards] = weakref.WeakSet()

    def rows(self, value: Any, name: str, ndim: int | None = 2) -> Rows:
        """An argument or path as a source to shard. See `as_rows` for `ndim`."""
        return as_rows(value, name, ndim)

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

    def data(self, value: Any, name: str = "data") -> tuple[Rows, ...]:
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
        if all(self.everyone(all(are_equal(own[0], found) for found in own[1:]))):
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
        if not rows.spread:  # of a file that MPI parsed once, the root has the rows as `held`
            return self.once(lambda: getattr(rows, "held", rows).read(0, len(rows)))
        with self.together():
            mine = rows.read(0, len(rows))
        parts = [part for part in self.everyone(mine) if part.shape[0]]
        return sp.vstack(parts, format="csr") if rows.sparse else np.concatenate(parts)

    def whole(self, value: Any, name: str, ndim: int | None = 2) -> ArrayRows:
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

    def shard(self, build: Callable[..., Any], *args: Any, keep_dtype: bool = False, work: int = 1) -> Shards:
        """Spread one `Group` of sources. `work` is the cost of an entry, if it is far above one product."""
        return self.shard_groups([Group(build, *args, keep_dtype=keep_dtype)], work)

    def shard_groups(self, groups: Sequence[Group], work: int = 1) -> Shards:
        """Spread several groups, so that one reduction covers them all. Each shard gets a part of each."""
        for group in groups:
            for source in group.sources[1:]:
                if len(source) != len(first := group.sources[0]):
                    raise InputError(
                        f"{source.name} has {len(source)} rows but {first.name} has {len(first)}; "
                        "they must match row for row"
                    )
        shards = self._place(groups, work)
        self._shards.add(shards)
        return shards

    @abstractmethod
    def map(self, function: Callable[[Any], Arrays], items: Sequence[Any]) -> list[Arrays]:
        """`[function(item) for item in items]`, shared among the team. Give it a few large items."""

    def once(self, function: Callable[[], T]) -> T:
        """Run `function` on the root alone; every rank gets its value or its error. Not for inner loops."""
        return function()

    def everyone(self, value: T) -> list[T]:
        """Each rank's `value`. Not for inner loops."""
        return [value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in this block on any rank is raised on all. The block must hold nothing collective."""
        yield

    @property
    def leads(self) -> bool:
        """Whether this is the root of unlike ranks, running a solve for all. See `mpi_lead`.

        It is then the one driver: `once`, `everyone` and `together` involve no other rank.
        """
        return False

    def prepare_lead(self) -> bool:
        """Have the root lead from the next verb until `end_lead`. False if there is no need."""
        return False

    def begin_lead(self) -> None:  # noqa: B027
        """Start a prepared lead without waiting for a verb."""

    def end_lead(self, value: object, error: BaseException | None) -> None:  # noqa: B027
        """Give the ranks that served the solve's value or error, which they raise as `Dismissed`."""

    def share(self, value: object) -> None:  # noqa: B027
        """From now on, `value` in a call of `everywhere` stands for each rank's own copy. Collective."""

    def everywhere(self, function: Callable[..., T], *args: Any) -> T:
        """Run `function(*args)` on all ranks in step, even while the root leads. It may be collective."""
        return function(*args)

    def mirrored(self, function: T) -> T:
        """A user's function that a method calls itself, such that every rank calls it when the root does."""
        return function

    def alarms(self, *, fresh: bool = False) -> int:
        """The bitwise or of every rank's `alarm()`, as of the last reduction unless `fresh`."""
        return self.alarm()

    def thread_cap(self) -> AbstractContextManager[None]:
        """Keep BLAS from competing with the team for cores."""
        return blas_threads(1)

    def lend(self) -> Self:
        """This team, which now takes one more `close` to shut down."""
        self._users += 1
        return self

    def close(self) -> None:
        """Free all shards and whatever the team started. Not collective."""
        self._users -= 1
        if self._users == 0:
            for shards in list(self._shards):
                shards.close()
            self._shut_down()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _place(self, groups: Sequence[Group], work: int) -> Shards: ...

    @abstractmethod
    def _shut_down(self) -> None: ...

    def _plan(self, groups: Sequence[Group], count: int) -> Plan:
        plan: Plan = [[] for _ in range(count)]
        number = 0
        for g, group in enumerate(groups):
            # Groups that cannot be cut go to the shards in turn.
            ranges = self._ranges(group, count) if group.sources else [(g % count, 0, 1)]
            for shard, start, stop in ranges:
                if start < stop:
                    plan[shard].append(Recipe(number, g, int(start), int(stop)))
                    number += 1
        return plan

    def _ranges(self, group: Group, count: int) -> list[tuple[int, int, int]]:
        """(shard, start, stop) for each part of `group`, in row order."""
        return [(shard, *rows) for shard, rows in enumerate(pairwise(self._cuts(group, count)))]

    def _cuts(self, group: Group, count: int) -> np.ndarray:
        return max(group.sources, key=lambda source: source.entries).cuts(count)
