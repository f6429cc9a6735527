"""Pairing the rows of several inputs, and the entries of vectors with the unknowns, by their names.

docs/interface.md states the rules. The first input keeps its order, so results per row are in that order.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from parsolve.data.blocks import dense
from parsolve.data.columns import folded, is_position
from parsolve.data.containers import (
    LooseNames,
    RowNames,
    as_array,
    as_header,
    column_names,
    index_of,
    is_default,
)
from parsolve.data.rows import File, Rows, as_rows, is_file
from parsolve.data.source import listed
from parsolve.errors import InputError, callers_level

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
        _warn_if_shuffled(*((first, other) if is_default(need) else (other, first)))
        return None
    needed, held = _codes(as_array(need), as_array(have))
    shared = np.isin(needed, held)
    if not shared.any() or np.array_equal(needed, held):
        return None
    for lacking, having, found in ((other, first, shared), (first, other, np.isin(held, needed))):
        if not found.all():
            raise InputError(
                f"{lacking.owner} has no row named {_listed(having.names, ~found)}, unlike {having.owner}, "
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
        return np.array_equal(one, another)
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


def _warn_if_shuffled(numbered: Named, other: Named) -> None:
    """Either `other` was sorted alone, or both were and one was numbered afresh. Nothing tells which."""
    names = as_array(other.names)
    is_unsorted = names.dtype.kind in "iu" and (names[1:] < names[:-1]).any()
    if is_unsorted and np.array_equal(np.sort(names), np.arange(len(names))):
        warnings.warn(
            f"the index of {other.owner} is shuffled, and {numbered.owner} has the default one, so their "
            f"rows are paired by position. To pair them by index, call .sort_index() on {other.owner}; to "
            "confirm the positions, .reset_index(drop=True)",
            stacklevel=callers_level(),
        )


def entry_names(vector: Any) -> RowNames | None:
    """The names of the entries of a vector that every process holds, or can read."""
    if is_file(vector):
        return as_rows(vector, "a vector", 1).row_names()
    columns = column_names(vector)
    is_row = columns is not None and len(columns) > 1 and not isinstance(columns, LooseNames)
    return np.array(columns) if is_row else index_of(vector)


def in_row_order(first: Named, vector: Any, name: str) -> Any:
    """`vector` with its entries in the order of the rows of `first`. They need not be numbers."""
    if first.names is None or (order := row_order(first, Named(name, entry_names(vector)))) is None:
        return vector
    return (_read(vector, name) if is_file(vector) else np.ravel(np.asarray(vector)))[order]


def with_id_column(vector: Any, table: Any) -> Any:
    """`vector`, if it is a path, told to look for the column that names the rows of `table`."""
    if not is_file(vector) or not isinstance(table, File) or table.id is None or is_position(table.id):
        return vector
    file = vector if isinstance(vector, File) else File(os.fspath(vector))
    return file if file.id else replace(file, id=table.id, id_optional=True)


def in_column_order(columns: Sequence[str] | None, vector: Any, name: str) -> Any:
    """`vector` in the order of the unknowns `columns`, if it has just their names; otherwise as it is."""
    if columns is None or (names := as_header(entry_names(vector))) is None or len(names) != len(columns):
        return vector
    for spelled in (str, folded):
        places = {spelled(entry): j for j, entry in enumerate(names)}
        if len(places) == len(names) and places.keys() == set(map(spelled, columns)):
            return _read(vector, name)[[places[spelled(column)] for column in columns]]
    return vector


def bounds_in_column_order(columns: Sequence[str] | None, bounds: Any) -> Any:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    lo, hi = (in_column_order(columns, side, "bounds") for side in bounds)
    return bounds if lo is bounds[0] and hi is bounds[1] else (lo, hi)


def _read(vector: Any, name: str) -> np.ndarray:
    rows = as_rows(vector, name, 1)
    return dense(rows.read(0, len(rows)))


def require_same_order(matrices: Iterable[Rows], bounds: Any, **vectors: Any) -> None:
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
