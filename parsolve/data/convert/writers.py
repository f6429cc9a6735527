"""Writing a stream of pieces as .npy, HDF5, Parquet or a sparse row store. No writer holds more than one."""

import os
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from parsolve.data.formats.hdf5 import open_hdf5
from parsolve.data.formats.npz import STORE_VERSION
from parsolve.data.headers import LooseNames, is_position
from parsolve.data.rows import PIECE, ArrayRows, Block, File, float_type
from parsolve.errors import InputError

Pieces = Iterator[ArrayRows]
_ALIGNMENT = 64  # bytes, as NumPy aligns the numbers of an .npy
_HDF5_CHUNK = 2**16  # numbers; a chunk fits HDF5's cache of 1 MiB


def write_npy(pieces: Pieces, path: Path, file: File, scratch: str) -> None:
    count = 0
    with open(path, "wb") as stream:
        for block in _numbers_only(pieces):
            count += len(block)
            stream.seek(0)
            _write_header(stream, (count, *block.shape[1:]), block.dtype)
            stream.seek(0, os.SEEK_END)
            stream.write(block.tobytes())


def write_hdf5(pieces: Pieces, path: Path, file: File, scratch: str) -> None:
    with open_hdf5(str(path), "w") as container:
        for block in _numbers_only(pieces):
            if "data" not in container:
                row = block.shape[1:]
                chunks = (max(1, min(len(block), _HDF5_CHUNK // prod(row))), *row)
                data = container.create_dataset(
                    "data", (0, *row), block.dtype, maxshape=(None, *row), chunks=chunks
                )
            data.resize(len(data) + len(block), axis=0)
            data[len(data) - len(block) :] = block


def write_parquet(pieces: Pieces, path: Path, file: File, scratch: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        writer = None
        for piece in pieces:
            block = _matrix(piece.array, piece.name)
            columns = [*np.ascontiguousarray(block.T, block.dtype.newbyteorder("="))]
            named = piece.columns and not isinstance(piece.columns, LooseNames)
            names = [*(piece.columns or ())] if named else [*map(str, range(len(columns)))]
            for values, given, default in ((piece.labels, file.label, "label"), (piece.ids, file.id, "id")):
                if values is not None:
                    columns.append(values.tolist())
                    names.append(default if given is None or is_position(given) else given)
            if len(set(names)) < len(names):
                raise InputError(f"{piece.name} has two columns of one name, which Parquet cannot hold")
            table = pa.table(columns, names)
            writer = writer or stack.enter_context(
                pq.ParquetWriter(path, table.schema, write_page_checksum=True)
            )
            writer.write_table(table)


def write_store(pieces: Pieces, path: Path, file: File, scratch: str) -> None:
    """The sparse row store: SciPy's .npz of a CSR matrix, not compressed, with each array aligned."""
    spools = {key: os.path.join(scratch, key) for key in ("data", "indices", "indptr")}
    rows, columns, entries, dtype = 0, 0, 0, np.dtype(np.float64)
    with ExitStack() as stack:
        data, indices, indptr = (stack.enter_context(open(spool, "wb")) for spool in spools.values())
        indptr.write(np.int64(0).tobytes())
        for block in _numbers_only(pieces):
            dtype = float_type(block.dtype)
            block = sp.csr_array(_matrix(block, file.path).astype(dtype))
            block.sum_duplicates()
            data.write(block.data.tobytes())
            indices.write(block.indices.astype(_index_type(block.shape[1])).tobytes())
            indptr.write((block.indptr[1:].astype(np.int64) + entries).tobytes())
            rows, columns, entries = rows + block.shape[0], block.shape[1], entries + block.nnz
    arrays = (
        ("data", dtype, entries),
        ("indices", _index_type(columns), entries),
        ("indptr", "i8", rows + 1),
    )
    with open(path, "wb") as stream, zipfile.ZipFile(stream, "w") as archive:
        for key, value in (("format", b"csr"), ("format_version", STORE_VERSION), ("shape", (rows, columns))):
            with _member(archive, key, stream.tell()) as member:
                np.lib.format.write_array(member, np.array(value))
        for key, kind, size in arrays:
            with _member(archive, key, stream.tell()) as member, open(spools[key], "rb") as spool:
                _write_header(member, (size,), np.dtype(kind))
                while chunk := spool.read(8 * PIECE):
                    member.write(chunk)
            os.remove(spools[key])


WRITERS: dict[str, Callable[[Pieces, Path, File, str], None]] = {
    ".npy": write_npy,
    ".npz": write_store,
    ".h5": write_hdf5,
    ".hdf5": write_hdf5,
    ".parquet": write_parquet,
}


def _numbers_only(pieces: Pieces) -> Iterator[Block]:
    for count, piece in enumerate(pieces):
        if count == 0 and (piece.columns or piece.labels is not None or piece.ids is not None):
            message = f"{piece.name}: column names, labels and ids are left out; only .parquet keeps them"
            warnings.warn(message, stacklevel=2)
        if prod(piece.shape):
            yield piece.array


def _matrix(block: Block, name: str) -> Block:
    if block.ndim > 2:
        raise InputError(f"{name} has {block.ndim} dimensions; convert it to .npy or .h5")
    return block[:, None] if block.ndim == 1 else block


def _index_type(columns: int) -> type[np.integer]:
    return np.int32 if columns < 2**31 else np.int64


def _write_header(stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """NumPy pads the header, so that the number of rows can grow in place."""
    np.lib.format.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})


def _member(archive: zipfile.ZipFile, key: str, offset: int) -> IO[bytes]:
    """A new member whose header, at `offset`, is padded so that its content can be memory-mapped."""
    member = zipfile.ZipInfo(f"{key}.npy")
    padding = -(offset + 30 + len(member.filename) + 4 + 20) % _ALIGNMENT  # header, name, this field, Zip64's
    member.extra = struct.pack("<HH", 0xCAFE, padding) + bytes(padding)
    return archive.open(member, "w", force_zip64=True)
