"""The containers of other libraries, taken apart into numbers and names, without importing them.

They are told apart by what they offer, so this is the one module in which a value can be anything.
"""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data.headers import RowNames, as_header, joined
from parsolve.errors import InputError


def is_from(value: object, library: str) -> bool:
    """Whether the class of `value`, or one that it derives from, belongs to `library`."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def is_dask(value: object) -> bool:
    """Whether `value` is a Dask array or frame. xarray's classes look like them, even without Dask."""
    return hasattr(value, "__dask_graph__") and not is_from(value, "xarray")


def as_table(value: Any) -> Any:
    """A lazy polars frame with its rows, an xarray Dataset with a column for each variable, or `value`."""
    if is_from(value, "polars") and hasattr(value, "collect"):
        return value.collect()
    if is_from(value, "xarray") and getattr(value, "data_vars", None):
        return value.to_dataarray().transpose(..., "variable")
    return value


def numbers_of(value: Any, name: str) -> Any:
    """What `value` holds, as a NumPy, SciPy or Dask array. A null becomes NaN."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if is_from(value, "xarray") and hasattr(value, "data"):
        value = value.data
    if sp.issparse(value):
        return value
    if is_dask(value):
        return _dask_frame_numbers(value, name) if hasattr(value, "to_dask_array") else value
    if is_from(value, "sparse"):
        if value.ndim != 2 or value.fill_value != 0:
            return value.todense()
        entries = value.asformat("coo")
        return sp.coo_array((entries.data, tuple(entries.coords)), shape=value.shape)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        row = np.argwhere(np.atleast_1d(value.mask))[0, 0]
        raise InputError(
            f"{name} has masked entries, the first in row {row} (counting from 0); fill them or "
            "drop their rows"
        )
    try:
        array = np.asarray(value)
        if array.dtype == object and is_from(value, "pandas"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise _not_numbers(value, name, error) from None


def _dask_frame_numbers(frame: Any, name: str) -> Any:
    kinds = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    plain = all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in kinds)
    if not plain and any(kind != np.dtype(bool) for kind in kinds):  # NumPy would make objects of them
        try:
            frame._meta_nonempty.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise _not_numbers(frame, name, error) from None
        frame = frame.astype(np.float64)
    return frame.to_dask_array(lengths=True)


def _not_numbers(value: object, name: str, error: Exception) -> InputError:
    kinds = zip(_columns(value), getattr(value, "dtypes", ()), strict=False) if len(_columns(value)) else ()
    texts = [column for column, kind in kinds if getattr(kind, "kind", "") == "O" or str(kind) == "String"]
    cure = f"; drop column {texts[0]!r}, or make it numeric" if texts else ""
    return InputError(f"{name} must be a rectangular array of numbers: {error}{cure}")


def _columns(value: object) -> Collection[Hashable]:
    if is_from(value, "xarray"):
        names = _coordinate(value, 1)
        return () if names is None else names
    return getattr(value, "column_names", getattr(value, "columns", ()))


def _coordinate(array: Any, axis: int) -> RowNames | None:
    if axis >= len(dims := tuple(array.dims)) or dims[axis] not in getattr(array, "coords", ()):
        return None
    return array.coords[dims[axis]].values


def column_names(value: object) -> tuple[str, ...] | None:
    return as_header(_columns(value))


def index_of(value: Any) -> RowNames | None:
    """The names that a container gives to its rows. Those of a Dask frame are computed."""
    if is_from(value, "xarray"):
        return _coordinate(value, 0)
    if is_dask(value) and hasattr(value, "index"):
        import dask

        return joined([_pandas_names(part) for part in dask.compute(*value.index.to_delayed())])
    return _pandas_names(value.index) if is_from(value, "pandas") and hasattr(value, "index") else None


def _pandas_names(index: Any) -> RowNames:
    if index.name is None and getattr(index, "step", None) == 1:
        return range(index.start, index.stop)
    is_counter = index.name is None and index.dtype.kind in "iu"
    return range(len(index)) if is_counter and np.array_equal(index, np.arange(len(index))) else index
