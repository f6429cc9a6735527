"""Choosing a table's columns, and matching those of two tables by name."""

from __future__ import annotations

from parsolve.data.blocks import standard
from parsolve.data.rows import ArrayRows, Rows
from parsolve.errors import InputError


def match_columns(queries: ArrayRows, wanted: Rows) -> ArrayRows:
    """`queries` with the columns of `wanted`: by name if both have names, and otherwise by position."""
    if queries.columns is None or wanted.columns is None or queries.columns == wanted.columns:
        if queries.shape[-1] != wanted.shape[-1]:
            raise InputError(
                f"{queries.name} has {queries.shape[-1]} columns but {wanted.name} has {wanted.shape[-1]}"
            )
        return queries
    if sorted(queries.columns) != sorted(wanted.columns):
        raise InputError(f"{queries.name} has the columns {queries.columns}, {wanted.name} {wanted.columns}")
    order = [queries.columns.index(name) for name in wanted.columns]
    matched = ArrayRows(standard(queries.array[:, order], queries.name), queries.name, wanted.columns)
    matched.labels, matched.ids = queries.labels, queries.ids
    return matched
