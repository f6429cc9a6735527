"""NumPy's .npz, SciPy's sparse .npz, and the sparse row store, which is one of those."""

import os
import shutil
import struct
import zipfile
from bisect import bisect_left

import numpy as np
import scipy.sparse as sp

from parsolve.data.formats.base import (
    MOST_EXPANSION,
    FileRows,
    Request,
    choose_array,
    damaged,
    require_memory,
    sparse_rows,
)
from parsolve.data.formats.npy import NpyRows, read_header
from parsolve.data.rows import ArrayRows, Block, Rows, csr_view
from parsolve.errors import InputError

STORE_VERSION = 1
_CHECKSUM_UP_TO = 2**24  # bytes; checking more would have the root read what it is meant to leave to others


class SparseRows(FileRows):
    """A CSR matrix whose three arrays stay on disk."""

    sparse = True

    def __init__(self, data: NpyRows, indices: NpyRows, indptr: NpyRows, shape: tuple[int, ...]) -> None:
        super().__init__(data.path, data.name)
        self.shape, self.dtype = shape, data.dtype
        self._data, self._indices, self._indptr = data, indices, indptr
        vectors = len(data.shape) == 1 and indices.shape == data.shape and indptr.shape == (shape[0] + 1,)
        if not vectors or indices.dtype.kind != "i" or indptr.dtype.kind != "i" or self._before(0) != 0:
            raise damaged(self.name, "its arrays do not fit its shape")
        if self._before(shape[0]) != len(data):
            raise damaged(self.name, "its rows do not add up to its entries")

    @property
    def entries(self) -> int:
        return len(self._data)

    def cuts(self, parts: int) -> np.ndarray:
        shares = (part * self.entries // parts for part in range(1, parts))
        inner = sorted(bisect_left(range(len(self)), share, key=self._before) for share in shares)
        return np.array([0, *inner, len(self)])

    def _before(self, row: int) -> int:
        return int(next(self._indptr.pieces(row, row + 1))[0])

    def _read(self, start: int, stop: int) -> Block:
        indptr = self._indptr.read(start, stop + 1)
        first, last = int(indptr[0]), int(indptr[-1])
        if not 0 <= first <= last <= self.entries or (indptr[1:] < indptr[:-1]).any():
            raise damaged(self.name, "its row pointers are out of order")
        indices = self._indices.read(first, last)
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.shape[1]:
            raise damaged(self.name, "its column indices lie outside it")
        data = (self._data if self._data.dtype == self.dtype else self._data.as_floats()).read(first, last)
        index = indices.dtype if last - first <= np.iinfo(indices.dtype).max else np.dtype(np.int64)
        return csr_view(
            data, indices.astype(index, copy=False), (indptr - first).astype(index), self.shape[1]
        )


def open_rows(request: Request) -> Rows:
    """An array of an .npz. It stays on disk if it is not compressed, or can be unpacked onto it."""
    path, wanted = request.file.path, request.member
    with zipfile.ZipFile(path) as zipped:
        archive = _Archive(zipped, path, request.name, request.scratch)
        if wanted is None and {"format", "shape", "data"} <= archive.members.keys():
            return _sparse(archive)
        return archive.rows(choose_array(path, wanted, archive.members))


class _Archive:
    def __init__(self, zipped: zipfile.ZipFile, path: str, name: str, scratch: str | None) -> None:
        self.zipped, self.path, self.name, self.scratch = zipped, path, name, scratch
        self.members = {m.filename[:-4]: m for m in zipped.infolist() if m.filename.endswith(".npy")}

    def rows(self, key: str) -> Rows:
        member, size = self.members[key], os.path.getsize(self.path)
        if member.file_size > MOST_EXPANSION * size:
            raise damaged(self.name, f"it promises {member.file_size:,} bytes but has {size:,}")
        if member.compress_type == zipfile.ZIP_STORED:
            if member.file_size <= _CHECKSUM_UP_TO:
                self.zipped.read(member)
            with open(self.path, "rb") as file:
                file.seek(member.header_offset + 26)  # the lengths of the member's name and extra field
                offset = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            return NpyRows(self.path, self.name, offset, member.file_size)
        if self.scratch is None:
            return ArrayRows(self.array(key), self.name)
        if member.file_size > shutil.disk_usage(self.scratch).free:
            raise InputError(
                f"{self.name} expands to {member.file_size:,} bytes, more than the disk has free"
            )
        unpacked = os.path.join(self.scratch, f"{member.header_offset}.npy")
        with self.zipped.open(member) as source, open(unpacked, "wb") as target:
            shutil.copyfileobj(source, target)
        return NpyRows(unpacked, self.name)

    def array(self, key: str) -> np.ndarray:
        member = self.members[key]
        with self.zipped.open(member) as file:
            read_header(file, member.file_size, self.name)
            require_memory(member.file_size, self.name)
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)


def _sparse(archive: _Archive) -> Rows:
    name = archive.name
    if "format_version" in archive.members and (found := archive.array("format_version")) > STORE_VERSION:
        raise InputError(f"the row store {name} has format version {found}; upgrade parsolve to read it")
    kind, shape = archive.array("format").astype(str).item(), tuple(map(int, archive.array("shape")))
    if min(shape) < 0:
        raise damaged(name, f"its shape is {shape}")
    require_memory(8 * shape[-1], name)
    if kind == "csr" and len(shape) == 2:
        data, indices, indptr = sources = [archive.rows(key) for key in ("data", "indices", "indptr")]
        if isinstance(data, NpyRows) and isinstance(indices, NpyRows) and isinstance(indptr, NpyRows):
            return SparseRows(data, indices, indptr, shape)
        return sparse_rows(sp.csr_array(tuple(s.read(0, len(s)) for s in sources), shape=shape), name)
    require_memory(2 * sum(member.file_size for member in archive.members.values()) + 8 * shape[0], name)
    if kind == "coo":
        places = map(archive.array, ("row", "col")) if "row" in archive.members else archive.array("coords")
        return sparse_rows(sp.coo_array((archive.array("data"), tuple(places)), shape=shape), name)
    keys = ["data", "offsets"] if kind == "dia" else ["data", "indices", "indptr"]
    return sparse_rows(getattr(sp, f"{kind}_array")(tuple(map(archive.array, keys)), shape=shape), name)
