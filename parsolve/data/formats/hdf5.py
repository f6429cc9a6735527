"""HDF5 files. NetCDF-4 is HDF5, and so is MATLAB 7.3, which has every array transposed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from parsolve.data.formats.base import (
    Request,
    choose_array,
    damaged,
    require_memory,
    sparse_rows,
)
from parsolve.data.formats.chunked import ChunkedRows, Slicer
from parsolve.data.formats.conventions import Packing, as_coordinate
from parsolve.data.rows import Rows
from parsolve.errors import InputError

if TYPE_CHECKING:
    import h5py

_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_NO_NUMBERS = (b"char", b"string", b"table", b"categorical", b"datetime")  # classes of MATLAB


def open_hdf5(path: str, mode: str = "r") -> h5py.File:
    if find_spec("h5py") is None:
        raise InputError(f"HDF5 files such as {path} need h5py: run `pip install h5py`")
    import h5py

    try:
        return h5py.File(path, mode, locking=False)  # many cluster file systems have no locks
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, mode)  # this process has the file open already, with locks


class Hdf5Rows(ChunkedRows):
    def __init__(self, request: Request, dataset: h5py.Dataset) -> None:
        super().__init__(request.file.path, request.name)
        _require_stored(dataset, self.name)
        self._key, self._transposed = dataset.name, "MATLAB_class" in dataset.attrs
        self._has_dimensions = "DIMENSION_LIST" in dataset.attrs
        order = slice(None, None, -1 if self._transposed else 1)
        packing = Packing.of(dataset.attrs, dataset.dtype, default_fill=self._has_dimensions)
        self._describe(
            request, dataset.shape[order], dataset.chunks[order][0] if dataset.chunks else 1, packing
        )

    @contextmanager
    def _opened(self) -> Iterator[Slicer]:
        with open_hdf5(self.path) as file:
            dataset = file[self._key]
            yield lambda rows: dataset[..., rows].T if self._transposed else dataset[rows]

    def _coordinate(self, axis: int) -> np.ndarray | None:
        if not self._has_dimensions:
            return None
        with open_hdf5(self.path) as file:
            scales = file[self._key].dims[axis]
            if (
                not len(scales)
                or _is_bare_dimension(names := scales[0])
                or names.shape != (self.shape[axis],)
            ):
                return None
            return as_coordinate(names[()], names.attrs)


def open_rows(request: Request) -> Rows:
    path, wanted, name = request.file.path, request.member, request.name
    with open_hdf5(path) as file:
        wanted = wanted and wanted.strip("/")
        if wanted and wanted not in file:  # a field of a MATLAB struct
            wanted = wanted.replace(".", "/") if wanted.replace(".", "/") in file else wanted
        if wanted and wanted in file and _is_array(file[wanted]):
            item = file[wanted]
        else:
            keys: list[str] = []
            file.visit(keys.append)
            arrays = [key for key in keys if _is_array(file[key]) and not _is_internal(file[key])]
            item = file[choose_array(path, wanted, arrays)]
        if item.file != file:
            raise InputError(f"{name} is a link to another file; name that file")
        return _matlab_sparse(item, name) if "MATLAB_sparse" in item.attrs else Hdf5Rows(request, item)


def _is_array(item: h5py.HLObject) -> bool:
    if "MATLAB_sparse" in item.attrs:
        return True
    numbers = bool(getattr(item, "shape", None)) and item.dtype.kind in "biufc"
    return numbers and "MATLAB_empty" not in item.attrs and item.attrs.get("MATLAB_class") not in _NO_NUMBERS


def _is_internal(item: h5py.HLObject) -> bool:
    return item.name.startswith("/#") or "MATLAB_sparse" in item.parent.attrs or _is_bare_dimension(item)


def _is_bare_dimension(item: h5py.HLObject) -> bool:
    """Whether `item` only stands for a dimension of NetCDF, and holds no numbers."""
    name = item.attrs.get("NAME")
    return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)


def _require_stored(dataset: h5py.Dataset, name: str) -> None:
    """HDF5 makes up zeros for what was never written, and for what lies in files that are gone."""
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{name} keeps its numbers in other files; copy them into one dataset")
    if dataset.chunks:
        require_memory(prod(dataset.chunks) * dataset.dtype.itemsize, name)
        promised = prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        complete = dataset.id.get_num_chunks() >= promised
    else:
        complete = dataset.nbytes <= dataset.id.get_storage_size() <= dataset.file.id.get_filesize()
    if not complete:
        raise damaged(name, f"its header promises {dataset.shape}, but not all of that was written")


def _matlab_sparse(group: h5py.Group, name: str) -> Rows:
    def whole(key: str) -> np.ndarray:
        if key not in group:  # a matrix of zeros
            return np.empty(0)
        _require_stored(group[key], name)
        require_memory(3 * group[key].nbytes, name)
        return group[key][()]

    indices, indptr = (whole(key).astype(np.int64) for key in ("ir", "jc"))
    shape = (int(group.attrs["MATLAB_sparse"]), len(indptr) - 1)
    return sparse_rows(sp.csc_array((whole("data"), indices, indptr), shape=shape), name)
