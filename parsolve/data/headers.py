"""The names that an input gives to its columns and rows. names.py pairs several inputs by them."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Sequence
from typing import TypeAlias

import numpy as np

from parsolve.errors import InputError

RowNames: TypeAlias = Collection[Hashable]
"""A name for each row, as an array or a pandas index. A `range` holds numbers that pandas made up."""

_POSITION = re.compile(r"-?\d{1,9}", re.ASCII)
_NAMES_SHOWN, _CHARACTERS_SHOWN = 12, 40


class LooseNames(tuple[str, ...]):
    """Column names that may be none: the words of a comment, or the numbers that pandas makes up."""


class Header:
    """Finds a column of `table` by its exact name, or else by its `folded` one."""

    def __init__(self, names: Sequence[str], table: str) -> None:
        self._names, self._table = names, table
        self._places: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            self._places.setdefault(folded(name), []).append(j)

    def find(self, column: str) -> int | None:
        alike = self._places.get(folded(column), [])
        found = [j for j in alike if self._names[j] == column] or alike
        if len(found) > 1:
            raise InputError(f"{self._table} has {len(found)} columns called {column!r}; rename them")
        return found[0] if found else None


def folded(name: str) -> str:
    """A name without what people do not see as a difference: case, spacing and the encoding of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_position(column: str) -> bool:
    return _POSITION.fullmatch(column) is not None


def listed(names: Collection[str]) -> str:
    shown = ", ".join(repr(name[:_CHARACTERS_SHOWN]) for name in list(names)[:_NAMES_SHOWN])
    return shown + (f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else "")


def as_header(names: RowNames | None) -> tuple[str, ...] | None:
    """`names` as the names of columns. Those that are no text are loose, and 0, 1, 2, ... are none."""
    if names is None or is_default(names):
        return None
    if (names := list(names)) and all(isinstance(name, str) for name in names):
        return tuple(map(str, names))
    texts = LooseNames(map(str, names))
    return None if texts == tuple(map(str, range(len(texts)))) else texts


def is_default(names: RowNames | None) -> bool:
    """Whether `names` say no more than the rows' positions do."""
    return names is None or (isinstance(names, range) and names.start == 0)


def as_array(names: RowNames) -> np.ndarray:
    if isinstance(names, range):
        return np.arange(names.start, names.stop)
    if hasattr(names, "tz_convert") and getattr(names, "tz", None):
        return np.asarray(names.tz_convert(None))  # times in UTC
    return np.asarray(names)


def joined(parts: Sequence[RowNames | None]) -> RowNames | None:
    """The names of all rows from those of consecutive parts, or None if some rows have none."""
    if any(part is None for part in parts):
        return None
    named = [part for part in parts if part is not None and len(part)]
    if len(named) < 2:
        return named[0] if named else None
    count = sum(map(len, named))
    if all(map(is_default, named)):
        return range(count)
    arrays = [as_array(part) for part in named]
    alike = len({array.dtype.kind for array in arrays}) == 1
    names = np.concatenate(arrays, dtype=None if alike else object)
    if isinstance(first := named[0], range):
        counted = range(first.start, first.start + count)
        return counted if np.array_equal(names, as_array(counted)) else names
    return names
