"""What NetCDF and the CF conventions add to an HDF5 dataset: packing, missing values and coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from parsolve.errors import InputError

if TYPE_CHECKING:
    import h5py

_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -(2**31) + 1}
"""What NetCDF leaves where nothing was written. Those of shorter integers may as well be data."""


@dataclass(frozen=True)
class Packing:
    """A value is stored·scale + offset, unless the stored number is one of `missing`."""

    stored_type: np.dtype
    """Unsigned, if the attribute `_Unsigned` says so."""
    unpacked_type: np.dtype
    scale: float
    offset: float
    missing: np.ndarray

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> Self:
        def numbers(key: str) -> np.ndarray:
            found = np.ravel(dataset.attrs.get(key, ()))
            return found if found.dtype.kind in "iuf" else np.empty(0)

        stored = dataset.dtype.newbyteorder("=")
        missing = [*numbers("_FillValue"), *numbers("missing_value")]
        if "_FillValue" not in dataset.attrs and "DIMENSION_LIST" in dataset.attrs:
            missing += [fill for code, fill in _DEFAULT_FILLS.items() if stored == code]
        if stored.kind == "f":  # the attribute may be more precise than the data
            with np.errstate(over="ignore"):
                missing = [stored.type(value) for value in missing]
        if stored.kind == "i" and dataset.attrs.get("_Unsigned") in ("true", b"true"):
            stored = np.dtype(f"u{stored.itemsize}")
        scale, offset = numbers("scale_factor")[:1], numbers("add_offset")[:1]
        packed = (scale != 1).any() or (offset != 0).any()
        unpacked = np.result_type(stored, np.float32, *scale, *offset) if packed else stored
        return cls(stored, unpacked, float(scale.prod()), float(offset.sum()), np.array(missing))

    def require_present(
        self, stored: np.ndarray, name: str, start: int, picks: list[int] | int | None
    ) -> None:
        """Name the first missing value in the columns `picks` of `stored`, which begins at row `start`."""
        if not len(self.missing):
            return
        absent = np.isin(stored, self.missing)
        if picks is not None:
            absent &= np.isin(np.arange(stored.shape[1]), picks)
        if absent.any():
            row, *column = at = np.unravel_index(absent.argmax(), absent.shape)
            place = f"row {start + row}" + (f", column {column[0]}" if column else "")
            raise InputError(
                f"{name} has a missing value in {place} (counting from 0), marked by the fill value "
                f"{stored[at]:g}; replace it or drop the row"
            )

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(self.stored_type, copy=False)
        if (self.scale, self.offset) == (1, 0):
            return values
        return values.astype(self.unpacked_type) * self.scale + self.offset


def is_bare_dimension(item: h5py.HLObject) -> bool:
    """Whether `item` only stands for a dimension, and holds no numbers."""
    name = item.attrs.get("NAME")
    return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)


def coordinate(dataset: h5py.Dataset, axis: int) -> np.ndarray | None:
    """The names along an axis. Times are left out, since each file counts them from a date of its own."""
    if "DIMENSION_LIST" not in dataset.attrs or axis >= dataset.ndim or not len(dataset.dims[axis]):
        return None
    names = dataset.dims[axis][0]
    if is_bare_dimension(names) or names.shape != (dataset.shape[axis],):
        return None
    if names.dtype.kind in "OS":
        return np.array(names.asstr(errors="replace")[()], dtype=str)
    return None if " since " in str(names.attrs.get("units")) else Packing.of(names).unpack(names[()])
