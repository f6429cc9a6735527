"""Vectors of the unknowns: whole on every driver, or spread so that each owns a slice of them.

A method is written once for both. It keeps the slice `space.owned` of each vector, works on it through
`space.combine`, and meets the rows through `space.reduce`. Where the vectors are whole, the slice is all.

The scheme is that of distributed sparse products, as in PETSc's vector scatter. Each shard lists once the
columns that its rows touch. A pass fetches those entries from their owners, and returns its sums to them. On
a shard a vector keeps its full length and numbering, but only the touched entries are ever read or written,
so the operating system gives no memory to the others.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Generic, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends.columns import Columns
from parsolve.backends.fields import Field, Sum
from parsolve.backends.shards import Shards

P = TypeVar("P")
Args = TypeVarTuple("Args")
Values = Sequence[ArrayLike]
Mark = Callable[[Any, np.ndarray], None]
"""`mark(part, mask)` sets the entries of the unknowns that the part's rows touch."""

SPREAD_FROM = 30_000
"""With fewer unknowns, the collectives of a spread pass, or waking threads, cost more than they save."""


@dataclass(frozen=True)
class Spread:
    """Marks the owned slice of a vector, or of several in rows, for a pass, a save or a callback."""

    owned: np.ndarray


@dataclass(frozen=True)
class Shard(Generic[P]):
    """What a function of `Space.reduce` works on."""

    parts: list[P]
    columns: Columns
    """The entries of the vectors that are valid here: at least those that the parts touch."""
    sums: list[np.ndarray]
    """Vectors of zeros, to which the function adds its terms."""


class Space:
    """The vectors of `n` unknowns that go with `shards`. Here they are whole; a backend may spread them."""

    def __init__(self, shards: Shards, n: int) -> None:
        self.shards, self.n, self.owned = shards, n, slice(0, n)

    @property
    def size(self) -> int:
        """The length of the owned slice."""
        return self.owned.stop - self.owned.start

    def own(self, vector: np.ndarray | Spread) -> np.ndarray:
        """The owned slice of a whole vector. It shares memory with a vector only if that is all of it."""
        if isinstance(vector, Spread):
            return vector.owned
        is_fit = self.size == self.n and vector.flags.c_contiguous and vector.flags.writeable
        return vector if is_fit else vector[..., self.owned].copy()

    def whole(self, owned: np.ndarray) -> np.ndarray:
        """The whole vector, on every driver. Collective."""
        return owned

    def gather(self, owned: np.ndarray) -> Iterator[np.ndarray]:
        """The whole vectors along the last axis, in turn and on the root alone. Collective."""
        yield owned

    def scatter(self, whole: np.ndarray | None) -> np.ndarray:
        """The owned slice of a vector that the root holds. Collective."""
        return np.asarray(self.shards.team.once(lambda: whole))

    def combine(
        self, function: Callable[[int, int, *Args], Values], *args: *Args, into: Sequence[Field] = ()
    ) -> Sequence[Any]:
        """Work on owned slices, and merge one value for each field of `into`. Collective.

        `function(start, stop, *args)` may be called for several ranges of the slice at once. It reads and
        writes the entries in that range only.
        """
        return function(0, self.size, *args)

    def reduce(
        self,
        function: Callable[..., Values],
        *args: object,
        sums: int = 0,
        into: Sequence[Field] = (),
        is_pass: bool = True,
        changes: bool = False,
    ) -> tuple[Any, ...]:
        """`Shards.reduce` of `function(shard, *args)`, which gets each `Spread` argument as a vector.

        Returns the owned slices of `sums` vectors, added up over the shards, and then the values `into`.
        """
        plain = (arg.owned if isinstance(arg, Spread) else arg for arg in args)
        fields = [*[Sum(self.n)] * sums, *into]
        call = _OnAllColumns(function, self.n, sums)
        return self.shards.reduce(call, *plain, into=fields, is_pass=is_pass, as_list=True, changes=changes)


class _OnAllColumns:
    def __init__(self, function: Callable[..., Values], n: int, sums: int) -> None:
        self.function, self.n, self.sums, self.__name__ = function, n, sums, function.__name__

    def __call__(self, parts: list[object], *args: object) -> Values:
        shard = Shard(parts, Columns.all(self.n), [np.zeros(self.n) for _ in range(self.sums)])
        values = self.function(shard, *args)
        return (*shard.sums, *values)


class NearSpace(Space):
    """A space whose driver holds shards itself, so that their vectors need not travel as fields."""

    def __init__(self, shards: Shards, n: int, held: Sequence[object], mark: Mark | None) -> None:
        """`held` has the first part of each shard in this process. Without `mark`, each touches all."""
        super().__init__(shards, n)
        self._numbers = {id(part): number for number, part in enumerate(held)}
        self._sums: dict[int, np.ndarray] = {}
        self.touched = [Columns.all(n)] * len(held)
        if mark is not None:

            def note(parts: list[object]) -> tuple[()]:
                self.touched[self._numbers[id(parts[0])]] = touched_columns(parts, n, mark)
                return ()

            shards.reduce(note, into=(), is_pass=False, as_list=True)

    def reduce(
        self,
        function: Callable[..., Values],
        *args: object,
        sums: int = 0,
        into: Sequence[Field] = (),
        is_pass: bool = True,
        changes: bool = False,
    ) -> tuple[Any, ...]:
        # The usual pass takes one vector and gives one, and keeps neither.
        is_usual = not changes and sums <= 1 and sum(isinstance(arg, Spread) for arg in args) == 1
        fetched = [self._fetch(arg.owned, is_usual) if isinstance(arg, Spread) else arg for arg in args]
        terms: list[list[np.ndarray]] = [[] for _ in self.touched]

        @wraps(function)
        def on_shard(parts: list[object]) -> Values:
            number = self._numbers[id(parts[0])]
            terms[number] = [self._zeros(number, is_usual) for _ in range(sums)]
            return function(Shard(parts, self.touched[number], terms[number]), *fetched)

        values = self.shards.reduce(on_shard, into=into, is_pass=is_pass, as_list=True)
        fetched.clear()
        return (*(self._add_up([shard.pop(0) for shard in terms]) for _ in range(sums)), *values)

    def _fetch(self, owned: np.ndarray, may_reuse: bool) -> np.ndarray:
        """A vector of full length that is valid on the touched columns."""
        return owned

    def _zeros(self, shard: int, may_reuse: bool) -> np.ndarray:
        """For a shard's sum. The first shard's becomes the total, so it is always new."""
        return self._reused_zeros(shard) if may_reuse and shard else np.zeros(self.n)

    def _reused_zeros(self, shard: int) -> np.ndarray:
        """A new vector would cost a page fault, or the clearing, for more than the touched entries."""
        if shard in self._sums:
            self.touched[shard].clear(self._sums[shard])
        else:
            self._sums[shard] = np.zeros(self.n)
        return self._sums[shard]

    def _add_up(self, terms: list[np.ndarray]) -> np.ndarray:
        """The owned slice of the sum of all shards' vectors, given those of the shards here."""
        total = terms[0] if terms else np.zeros(self.n)

        def add(start: int, stop: int) -> tuple[()]:
            for columns, term in zip(self.touched[1:], terms[1:], strict=True):
                (columns if stop - start == self.n else columns.within(start, stop)).accumulate(term, total)
            return ()

        if len(terms) > 1:
            with np.errstate(all="ignore"):  # overflow is for the method to judge
                self.combine(add)
        return total


def touched_columns(parts: Sequence[object], n: int, mark: Mark) -> Columns:
    mask = np.zeros(n, dtype=bool)
    for part in parts:
        mark(part, mask)
    return Columns.marked(mask)
