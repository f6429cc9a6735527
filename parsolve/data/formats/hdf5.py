"""HDF5 files. NetCDF-4 is HDF5, and so is MATLAB 7.3, which has every array transposed."""

from __future__ import annotations

from collections.abc import Iterator
from importlib.util import find_spec
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from parsolve.data.formats.base import (
    FileRows,
    Request,
    choose_array,
    damaged,
    reading,
    require_memory,
    sparse_rows,
)
from parsolve.data.formats.netcdf import Packing, coordinate, is_bare_dimension
from parsolve.data.headers import LooseNames, RowNames
from parsolve.data.rows import Block, Rows, ranges
from parsolve.errors import InputError

if TYPE_CHECKING:
    import h5py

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


class Hdf5Rows(FileRows):
    def __init__(self, path: str, name: str, dataset: h5py.Dataset) -> None:
        super().__init__(path, name)
        _require_stored(dataset, name)
        self._key, self._transposed = dataset.name, "MATLAB_class" in dataset.attrs
        order = slice(None, None, -1 if self._transposed else 1)
        self._chunk_rows = dataset.chunks[order][0] if dataset.chunks else 1
        self._packing = Packing.of(dataset)
        self.shape, self.dtype = dataset.shape[order], self._packing.unpacked_type
        names = coordinate(dataset, 1)
        if names is not None and names.dtype.kind == "U":  # loose, as most other inputs will not have them
            self.columns = LooseNames(names.tolist())

    def row_names(self) -> RowNames | None:
        with reading(self.name), open_hdf5(self.path) as file:
            return coordinate(file[self._key], 0)

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        return self.picked_pieces(start, stop, None)

    def picked_pieces(self, start: int, stop: int, picks: list[int] | int | None) -> Iterator[Block]:
        # Pieces end where chunks do, so that no chunk is unpacked twice.
        step, width = self._chunk_rows, prod(self.shape[1:])
        with open_hdf5(self.path) as file:
            dataset = file[self._key]
            for first, last in ranges(start // step, -(-stop // step), width * step):
                rows = slice(max(start, first * step), min(stop, last * step))
                stored = dataset[..., rows].T if self._transposed else dataset[rows]
                self._packing.require_present(stored, self.name, rows.start, picks)
                yield self._packing.unpack(stored if picks is None else stored[:, picks])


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
        return _matlab_sparse(item, name) if "MATLAB_sparse" in item.attrs else Hdf5Rows(path, name, item)


def _is_array(item: h5py.HLObject) -> bool:
    if "MATLAB_sparse" in item.attrs:
        return True
    numbers = bool(getattr(item, "shape", None)) and item.dtype.kind in "biufc"
    return numbers and "MATLAB_empty" not in item.attrs and item.attrs.get("MATLAB_class") not in _NO_NUMBERS


def _is_internal(item: h5py.HLObject) -> bool:
    return item.name.startswith("/#") or "MATLAB_sparse" in item.parent.attrs or is_bare_dimension(item)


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
