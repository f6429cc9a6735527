"""What is done to a command's input files before they are read, alike in a solve and in `parsolve verify`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parsolve.data import File, as_rows, with_same_indices, without_missing

_TABLES = {"matrix": 2, "values": 1, "points": 2, "queries": None, "train": 2, "test": None}
"""The inputs whose rows are their own, and their dimensions. Any other that drops rows does so with these."""


def settled(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """`inputs`, with their `File`s told which rows to drop and which columns to have."""
    found = dict(inputs)
    files = {name: file for name, file in inputs.items() if isinstance(file, File)}
    directions = files.pop("directions", None)
    tables = [name for name in files if name in _TABLES]
    vectors = [name for name, file in files.items() if file.drop_missing and name not in tables]
    if len(tables) > 1:
        found.update(zip(tables, with_same_indices(*(files[name] for name in tables)), strict=True))
    for table in tables:
        if files[table].drop_missing:
            complete = without_missing(found[table], _TABLES[table], *(files[name] for name in vectors))
            found.update(zip((table, *vectors), complete, strict=True))
    if directions and (dropped := found["queries"].dropped):
        shape = as_rows(directions, "directions", None).shape
        if shape[:-1] == (len(as_rows(files["queries"], "queries", None)),):  # one for each origin
            found["directions"] = replace(directions, dropped=dropped)
    return found


def dropped_rows(inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The fields of a result that list what --drop-missing left out of each table of the settled `inputs`."""
    tables = {name: inputs[name] for name in _TABLES if isinstance(inputs.get(name), File)}
    return {
        f"dropped_from_{name}": np.array(file.dropped, np.int64)
        for name, file in tables.items()
        if file.drop_missing
    }
