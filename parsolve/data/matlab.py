"""MATLAB files up to version 7."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from parsolve.data.npy import sparse_rows
from parsolve.data.rows import ArrayRows, Rows
from parsolve.data.source import choose_array, require_memory


def open_matlab(path: str, wanted: str | None, name: str) -> Rows:
    """A variable, or with `wanted` like "Problem.A" a field of a struct."""
    wanted = wanted and wanted.replace("/", ".")
    with open(path, "rb") as file:
        found = {key: about for key, *about in scipy.io.whosmat(file) if about[1] not in ("char", "cell")}
        variable = choose_array(path, wanted and wanted.partition(".")[0], found)
        shape, kind = found[variable]
        require_memory(8 * (sum(shape) if kind == "sparse" else 2 * prod(shape)), name)
        arrays = dict(_arrays(variable, scipy.io.loadmat(file, variable_names=[variable])[variable]))
    array = arrays[choose_array(path, wanted, arrays)]
    if sp.issparse(array):
        return sparse_rows(array, name)
    narrowed = kind in ("double", "struct") and array.dtype.kind in "iu"  # how MATLAB saves whole doubles
    return ArrayRows(array.astype(np.float64) if narrowed else array, name)


def _arrays(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{key}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield key, value
