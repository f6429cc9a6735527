"""Pairing the rows of several inputs, and the entries of vectors with the unknowns, by their names.

docs/interface.md states the rules. The first input keeps its order, so results per row are in that order.
"""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np

from parsolve.data.blocks import dense, standard
from parsolve.data.containers import column_names, index_of
from parsolve.data.formats.paths import split_path
from parsolve.data.headers import (
    Header,
    LooseNames,
    RowNames,
    as_array,
    as_header,
    folded,
    is_default,
    is_position,
    listed,
)
from parsolve.data.rows import ArrayRows, File, Rows, RowsLike, as_file, is_file
from parsolve.data.sources import as_rows
from parsolve.errors import InputError, callers_level

Given = TypeVar("Given")

_BY_POSITION = "to pair the rows by position, drop the names of one (with .to_numpy(), or from its file)"


class Named(NamedTuple):
    """An input, as messages call it, and the names of its rows."""

    owner: str
    names: RowNames | None


def row_orders(first: Named, others: Sequence[Named]) -> list[np.ndarray | None]:
    """`row_order` for each of `others`. Those that stay as they are must not contradict each other."""
    orders = [row_order(first, other) for other in others]
    unmoved = [other for other, order in zip(others, orders, strict=True) if order is None]
    for one, another in combinations(unmoved, 2):
        if row_order(one, another) is not None:
            raise InputError(
                f"{one.owner} and {another.owner} name their rows in different orders, and {first.owner} "
                f"does not have these names; put both in the order of {first.owner}"
            )
    return orders


def row_order(first: Named, other: Named) -> np.ndarray | None:
    """Where `other` has each row of `first`, or None if its rows are to be taken as they come."""
    need, have = first.names, other.names
    if need is None or have is None or len(need) != len(have) or are_equal(need, have):
        return None
    if isinstance(need, range) and isinstance(have, range):  # slices of one table, as in a lagged series
        return None
    if is_default(need) or is_default(have):
        _warn_if_shuffled(*((first, other, have) if is_default(need) else (other, first, need)))
        return None
    needed, held = _codes(as_array(need), as_array(have))
    shared = np.isin(needed, held)
    if not shared.any() or np.array_equal(needed, held):
        return None
    for lacking, having, names, found in (
        (other, first, need, shared),
        (first, other, have, np.isin(held, needed)),
    ):
        if not found.all():
            raise InputError(
                f"{lacking.owner} has no row named {_listed(names, ~found)}, unlike {having.owner}, "
                f"though they share other names; give both the same names, or, {_BY_POSITION}"
            )
    if (repeated := np.bincount(needed)[needed] > 1).any():
        raise InputError(
            f"{first.owner} and {other.owner} name their rows in different orders, and several rows are "
            f"named {_listed(need, repeated)}; make the names unique, or, {_BY_POSITION}"
        )
    return np.argsort(held)[needed]


def are_equal(one: RowNames, another: RowNames) -> bool:
    """A quick test for the usual case of equal names. It may miss some that are."""
    if type(one) is not type(another):
        return False
    if isinstance(one, np.ndarray):
        return np.array_equal(one, as_array(another))
    return bool(one.equals(another) if hasattr(one, "equals") else one == another)


def _codes(need: np.ndarray, have: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number from 0 on for each name, the same for equal names."""
    kinds = {need.dtype.kind, have.dtype.kind}
    if kinds <= set("biuf") or kinds in ({"M"}, {"m"}):
        names = np.concatenate((need, have))
    else:
        texts = _texts(need), _texts(have)
        names = np.concatenate(texts)
        if (distinct := set(texts[0])) != set(texts[1]) and len(set(map(folded, distinct))) == len(distinct):
            names = np.array([folded(name) for name in names])
    codes = np.unique(names, return_inverse=True)[1]
    return codes[: len(need)], codes[len(need) :]


def _texts(names: np.ndarray) -> list[str]:
    if names.dtype.kind == "M":
        return np.datetime_as_string(names, unit="auto").tolist()
    return [str(name) for name in names.tolist()]


def _listed(names: RowNames, chosen: np.ndarray) -> str:
    return listed(dict.fromkeys(_texts(as_array(names)[chosen])))


def _warn_if_shuffled(numbered: Named, other: Named, index: RowNames) -> None:
    """Either `other` was sorted alone, or both were and one was numbered afresh. Nothing tells which."""
    names = as_array(index)
    is_unsorted = names.dtype.kind in "iu" and (names[1:] < names[:-1]).any()
    if is_unsorted and np.array_equal(np.sort(names), np.arange(len(names))):
        warnings.warn(
            f"the index of {other.owner} is shuffled, and {numbered.owner} has the default one, so their "
            f"rows are paired by position. To pair them by index, call .sort_index() on {other.owner}; to "
            "confirm the positions, .reset_index(drop=True)",
            stacklevel=callers_level(),
        )


def entry_names(vector: RowsLike) -> RowNames | None:
    """The names of the entries of a vector that every process holds, or can read."""
    if is_file(vector) or isinstance(vector, Rows):
        return as_rows(vector, "a vector", 1).row_names()
    columns = column_names(vector)
    is_row = columns is not None and len(columns) > 1 and not isinstance(columns, LooseNames)
    return np.array(columns) if is_row else index_of(vector)


def in_row_order(first: Named, vector: Given, name: str) -> Given | np.ndarray:
    """`vector` with its entries in the order of the rows of `first`. They need not be numbers."""
    if first.names is None:
        return vector
    source = _opened(vector, name)
    if (order := row_order(first, Named(name, entry_names(source)))) is None:
        return vector
    return (_read(source, name) if isinstance(source, Rows) else np.ravel(np.asarray(vector)))[order]


def with_id_column(vector: Given, table: RowsLike) -> Given | File:
    """`vector`, if it is a path, told to look for the column that names the rows of `table`."""
    if not is_file(vector) or not isinstance(table, File) or table.id is None or is_position(table.id):
        return vector
    file = as_file(vector)
    return file if file.id else replace(file, id=table.id, id_optional=True)


def without_sides(matrix: Given, *sides: RowsLike) -> Given | File:
    """`matrix`, less those of its columns that serve as `sides`, if it is a path and they are path:column."""
    if not is_file(matrix):
        return matrix
    table = as_file(matrix)
    path, sheet = split_path(table.path)
    prefix = "" if sheet is None else f"{sheet}:"
    taken = [
        member.removeprefix(prefix)
        for other, member in (split_path(as_file(side).path) for side in sides if is_file(side))
        if member and member.startswith(prefix) and os.path.realpath(other) == os.path.realpath(path)
    ]
    return replace(table, without=tuple(dict.fromkeys((*table.without, *taken)))) if taken else table


def in_column_order(columns: Sequence[str] | None, vector: Given, name: str) -> Given | Rows | np.ndarray:
    """`vector` in the order of the unknowns `columns`, if it has just their names; otherwise as it is.

    A file comes back open, so that it is not parsed again for its names or its numbers.
    """
    source = _opened(vector, name)
    if columns is None or (names := as_header(entry_names(source))) is None or len(names) != len(columns):
        return source
    for spelled in (str, folded):
        places = {spelled(entry): j for j, entry in enumerate(names)}
        if len(places) == len(names) and places.keys() == set(map(spelled, columns)):
            return _read(source, name)[[places[spelled(column)] for column in columns]]
    return source


def bounds_in_column_order(columns: Sequence[str] | None, bounds: Given) -> Given | tuple[RowsLike, RowsLike]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    lo, hi = (in_column_order(columns, side, "bounds") for side in bounds)
    return bounds if lo is bounds[0] and hi is bounds[1] else (lo, hi)


def _opened(vector: Given, name: str) -> Given | Rows:
    return as_rows(vector, name, 1) if is_file(vector) else vector


def _read(vector: RowsLike, name: str) -> np.ndarray:
    rows = as_rows(vector, name, 1)
    return dense(rows.read(0, len(rows)))


def require_same_order(matrices: Iterable[Rows], bounds: object, **vectors: RowsLike) -> None:
    """Refuse inputs that are combined by position, if they have one unknown's name in different places."""
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        vectors |= {"the lower bound": bounds[0], "the upper bound": bounds[1]}
    headers: dict[str, Sequence[str] | None] = {matrix.name: matrix.columns for matrix in matrices}
    headers |= {name: as_header(entry_names(vector)) for name, vector in vectors.items()}
    places: dict[str, tuple[int, str]] = {}
    for owner, names in headers.items():
        if names is None or isinstance(names, LooseNames) or len(set(names)) < len(names):
            continue
        exact = len(set(map(folded, names))) < len(names)
        for j, name in enumerate(names):
            place, other = places.setdefault(name if exact else folded(name), (j, owner))
            if place != j:
                raise InputError(
                    f"{name!r} is at position {place} in {other} but at {j} in {owner} (counting from 0); "
                    "give both the same names in the same order"
                )


def match_columns(queries: ArrayRows, wanted: Rows) -> ArrayRows:
    """`queries` with the columns of `wanted`: by name if both have names, and otherwise by position."""
    order = _column_order(queries, wanted)
    if order is None:
        if queries.shape[-1] != wanted.shape[-1]:
            raise InputError(
                f"{queries.name} has {queries.shape[-1]} columns but {wanted.name} has {wanted.shape[-1]}; "
                "they must have the same, with one point in each row"
            )
        return queries
    if extra := [(queries.columns or ())[j] for j in sorted(set(range(queries.shape[1])) - set(order))]:
        warnings.warn(
            f"{queries.name}: column {listed(extra)} is left out, since {wanted.name} lacks it", stacklevel=2
        )
    matched = ArrayRows(standard(queries.array[:, order], queries.name), queries.name, wanted.columns)
    matched.labels, matched.ids = queries.labels, queries.ids
    return matched


def _column_order(queries: Rows, wanted: Rows) -> list[int] | None:
    """Where `queries` has each column of `wanted`, or None to take them as they come."""
    have, need = queries.columns, wanted.columns
    if have is None or need is None or have == need:
        return None
    loose = isinstance(have, LooseNames) or isinstance(need, LooseNames)
    if loose and (Counter(map(folded, have)) != Counter(map(folded, need)) or len(set(have)) < len(have)):
        return None
    places = list(map(Header(have, queries.name).find, need))
    if missing := [name for name, j in zip(need, places, strict=True) if j is None]:
        raise InputError(
            f"{queries.name} lacks {listed(missing)} of the columns of {wanted.name}; it has {listed(have)}. "
            "Give both the same names, or choose with --columns"
        )
    if len(set(places)) < len(places):
        raise InputError(f"{wanted.name} has two columns of one name, so they cannot be matched; rename one")
    return [j for j in places if j is not None]
