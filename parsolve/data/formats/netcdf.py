"""Classic NetCDF files, which SciPy reads. NetCDF-4 is HDF5."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.io import netcdf_file

from parsolve.data.formats.base import Request, choose_array, require_memory
from parsolve.data.formats.chunked import ChunkedRows, Slicer
from parsolve.data.formats.conventions import Packing, as_coordinate
from parsolve.data.rows import Rows
from parsolve.errors import InputError

_READABLE = (b"CDF\x01", b"CDF\x02")


def open_rows(request: Request) -> Rows:
    with open(request.file.path, "rb") as file:
        if file.read(4) not in _READABLE:
            raise InputError(
                f"{request.name} is not classic NetCDF with 32- or 64-bit offsets, nor NetCDF-4; if it is "
                "CDF-5, rewrite it with `nccopy -k nc4`"
            )
    return NetcdfRows(request)


class NetcdfRows(ChunkedRows):
    def __init__(self, request: Request) -> None:
        super().__init__(request.file.path, request.name)
        with _mapped(self.path) as file:
            arrays = [key for key, item in file.variables.items() if item.shape and item.typecode() != "c"]
            data = [key for key in arrays if key not in file.dimensions]  # the others are coordinates
            self._key = choose_array(
                request.file.path, request.member, arrays if request.member else data or arrays
            )
            variable = file.variables[self._key]
            packing = Packing.of(variable._attributes, variable.data.dtype, default_fill=True)
            shape, self._dimensions = variable.shape, variable.dimensions
        self._describe(request, shape, 1, packing)

    @contextmanager
    def _opened(self) -> Iterator[Slicer]:
        with _mapped(self.path) as file:
            yield lambda rows: file.variables[self._key].data[rows].copy()

    def _coordinate(self, axis: int) -> np.ndarray | None:
        dimension = self._dimensions[axis]
        with _mapped(self.path) as file:
            names = file.variables.get(dimension)
            if names is None or names.dimensions[:1] != (dimension,):
                return None
            require_memory(8 * names.data.size, self.name)
            stored = names.data.copy()
        if stored.dtype.kind == "S" and stored.ndim == 2:  # a text is a row of characters
            stored = np.array([row.tobytes().rstrip(b"\0 ") for row in stored])
        return as_coordinate(stored, names._attributes) if stored.ndim == 1 else None


@contextmanager
def _mapped(path: str) -> Iterator[netcdf_file]:
    with open(path, "rb") as stream:
        file = netcdf_file(stream, mmap=True)
        try:
            yield file
        finally:
            with warnings.catch_warnings():  # that the map stays open until its last view is gone
                warnings.simplefilter("ignore", RuntimeWarning)
                file.close()
