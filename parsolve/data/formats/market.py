"""Matrix Market files.

The entries go through the parser of text tables. SciPy's reader takes 1,5 and 1D2 for 1 without a word,
crashes on a null byte, and cannot stream.
"""

import os
from collections.abc import Iterator
from itertools import chain

import numpy as np
import scipy.sparse as sp

from parsolve.data.formats.base import Request, damaged, require_memory
from parsolve.data.formats.text.cells import Parser
from parsolve.data.formats.text.decoding import Text
from parsolve.data.formats.text.layout import Layout
from parsolve.data.rows import ArrayRows
from parsolve.errors import InputError

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values."""

_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class Market:
    """An open Matrix Market file whose header has been read."""

    def __init__(self, text: Text, name: str) -> None:
        self._text, self.name = text, name
        lines = enumerate(iter(lambda: text.read(0), ""), 1)
        content = ((number, line.lower().split()) for number, line in lines if line.strip())
        _, banner = next(content, (0, []))
        if len(banner) != 5 or banner[0].lstrip("%") != "matrixmarket" or banner[1] != "matrix":
            raise InputError(f"{name} must start like '%%MatrixMarket matrix coordinate real general'")
        form, field, symmetry = banner[2:]
        if field == "complex":
            raise InputError(f"{name} must hold real numbers, not complex ones")
        fields = ("real", "double", "integer", *["pattern"] * (form == "coordinate"))
        if form not in ("coordinate", "array") or field not in fields or symmetry not in _MIRROR:
            raise damaged(name, f"there is no Matrix Market type {' '.join(banner[2:])!r}")
        self.sparse, self.mirror = form == "coordinate", _MIRROR[symmetry]
        number, sizes = next(((n, words) for n, words in content if words[0][0] != "%"), (0, []))
        if len(sizes) != 2 + self.sparse or not all(size.isdecimal() for size in sizes):
            raise damaged(name, "the line with its size is missing")
        m, n = self.shape = (int(sizes[0]), int(sizes[1]))
        if self.mirror and m != n:
            raise damaged(name, f"it is {symmetry} but not square")
        if_dense = n * (n + self.mirror) // 2 if self.mirror else m * n
        self.count = int(sizes[2]) if self.sparse else if_dense
        names = ("row", "column", "value")[: 3 - (field == "pattern")] if self.sparse else ("value",)
        if not text.packed and 2 * len(names) * self.count > os.path.getsize(text.path):
            raise damaged(name, f"its header promises {self.count:,} entries, more than the file can hold")
        require_memory(8 * (m + n), name)
        self._parser = Parser(
            name, Layout(" ", len(names), number + 1, names), [*range(len(names))], mark="."
        )

    def stored(self) -> Iterator[tuple[int, np.ndarray]]:
        """Some lines of numbers at a time, with how many came before."""
        seen = 0
        for chunk in self._text.chunks():
            numbers = self._parser.parse(chunk).numbers
            if seen + len(numbers) > self.count:
                raise damaged(self.name, f"it has more than the {self.count:,} entries of its header")
            yield seen, numbers
            seen += len(numbers)
        if seen < self.count:
            raise damaged(self.name, f"its header promises {self.count:,} entries, but it holds {seen:,}")

    def entries(self) -> Iterator[Entries]:
        """All entries, some at a time, with the other half of a symmetric matrix."""
        sides: set[int] = set()
        for seen, numbers in self.stored():
            i, j = self._listed(numbers, seen) if self.sparse else self._in_order(len(numbers), seen)
            values = np.ones(len(i)) if numbers.shape[1] == 2 else numbers[:, -1].copy()
            yield i, j, values
            if self.mirror:
                off = i != j
                sides.update(np.unique(i[off] > j[off]).tolist())
                if len(sides) > 1:
                    raise InputError(
                        f"{self.name} is marked symmetric but has entries on both sides of the diagonal; "
                        "keep one side, or mark it general"
                    )
                yield j[off], i[off], self.mirror * values[off]

    def _listed(self, numbers: np.ndarray, seen: int) -> Iterator[np.ndarray]:
        for axis, size in enumerate(self.shape):
            given = numbers[:, axis]
            places = np.clip(given, 1, size).astype(np.int32 if max(self.shape) < 2**31 else np.int64)
            if (bad := (places != given) | (places < 1)).any():
                raise InputError(
                    f"{self.name}: entry {seen + bad.argmax() + 1} has the {('row', 'column')[axis]} "
                    f"{given[bad.argmax()]:g}, which must be a whole number from 1 to {size}"
                )
            yield places - 1

    def _in_order(self, count: int, seen: int) -> tuple[np.ndarray, np.ndarray]:
        """The places of an array's entries: column by column, and of a symmetric one the lower triangle."""
        (m, n), at = self.shape, np.arange(seen, seen + count)
        tops = np.arange(n) + (self.mirror < 0) if self.mirror else np.zeros(n, dtype=np.int64)
        starts = np.concatenate(([0], np.cumsum(m - tops)))
        j = np.searchsorted(starts, at, side="right") - 1
        return at - starts[j] + tops[j], j


def open_rows(request: Request) -> ArrayRows:
    name = request.name
    with Text(request.file.path) as text:
        market = Market(text, name)
        if not market.sparse:
            require_memory(8 * market.shape[0] * market.shape[1], name)
            array = np.zeros(market.shape)
            for i, j, values in market.entries():
                array[i, j] = values
            return ArrayRows(array, name)
        require_memory(32 * market.count * (1 + abs(market.mirror)), name)
        none = (np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        i, j, values = map(np.concatenate, zip(*chain([none], market.entries()), strict=True))
    return ArrayRows(sp.csr_array((values, (i, j)), shape=market.shape), name)
