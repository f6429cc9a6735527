"""What NetCDF and the CF conventions add to an array: packing, missing values and coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from parsolve.errors import InputError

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
    def of(cls, attributes: Mapping[str, object], dtype: np.dtype, default_fill: bool = False) -> Self:
        """`default_fill` says that NetCDF's own library may have written the array."""

        def numbers(key: str) -> np.ndarray:
            found = np.ravel(np.asarray(attributes.get(key, ())))
            return found if found.dtype.kind in "iuf" else np.empty(0)

        stored = dtype.newbyteorder("=")
        missing = [*numbers("_FillValue"), *numbers("missing_value")]
        if "_FillValue" not in attributes and default_fill:
            missing += [fill for code, fill in _DEFAULT_FILLS.items() if stored == code]
        if stored.kind == "f":  # the attribute may be more precise than the data
            with np.errstate(over="ignore"):
                missing = [stored.type(value) for value in missing]
        if stored.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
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
                f"{stored[at]:g}; replace it, or drop such rows with --drop-missing"
            )

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(self.stored_type, copy=False)
        if (self.scale, self.offset) == (1, 0):
            return values
        return values.astype(self.unpacked_type) * self.scale + self.offset


def as_coordinate(stored: np.ndarray, attributes: Mapping[str, object]) -> np.ndarray | None:
    """The names along an axis. Times are left out, since each file counts them from a date of its own."""
    if stored.dtype.kind in "OSUT":
        texts = (
            text.decode(errors="replace") if isinstance(text, bytes) else text for text in stored.tolist()
        )
        return np.array(list(texts), dtype=str)
    if stored.dtype.kind not in "biuf" or " since " in str(attributes.get("units")):
        return None
    return Packing.of(attributes, stored.dtype).unpack(stored)
