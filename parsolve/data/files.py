"""Every path goes through here. A file's first bytes tell its format, and readers are imported on use."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from parsolve.data.blocks import dense
from parsolve.data.columns import PickedRows, pick_columns
from parsolve.data.models import is_model
from parsolve.data.rows import ArrayRows, File, Rows, is_file
from parsolve.data.source import FileRows, reading, require_file, require_memory
from parsolve.data.text import Text
from parsolve.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"PAR1\x15": "parquet",
    _HDF5: "hdf5",
    b"MATLAB 5.0 MAT-file": "matlab",
}
_ENDINGS = {
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".mat": "matlab",
    ".parquet": "parquet",
    ".npz": "npz",
    ".npy": "npy",
}


def open_rows(file: File, ndim: int | None, scratch: str | None = None) -> Rows:
    """The rows of a file. With `ndim=1`, a single row or column is a vector.

    Given a `scratch` folder, a compressed archive is unpacked into it instead of into memory.
    """
    name = file.path
    with reading(name):
        kind, file, member = identify(file)
        rows = _open(kind, file, member, name, ndim == 1, scratch)
        if kind not in ("table", "parquet"):
            rows = pick_columns(rows, file)
        # A table cannot tell a vector from a column.
        one_column = kind in ("table", "parquet") and ndim is None and rows.shape[1] == 1
        return _as_vector(rows) if ndim == 1 or one_column else rows


def identify(file: File) -> tuple[str, File, str | None]:
    """The format of `file`, the file itself, and the array that a path like data.h5:points names in it."""
    path, member = split_path(file.path)
    require_file(path)
    with open(path, "rb") as stream:
        start = stream.read(520)
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    if kind is None and start[512:] == _HDF5:  # after a text header, as MATLAB 7.3 writes one
        kind = "hdf5"
    kind = kind or _ENDINGS.get(os.path.splitext(path)[1].lower()) or _text_format(path)
    file = replace(file, path=path)
    if member is not None and kind not in ("npz", "hdf5", "matlab"):
        return kind, replace(file, columns=(member,)), None
    return kind, file, member


def split_path(path: str) -> tuple[str, str | None]:
    """A path and what follows its colon, unless a file has that whole name."""
    container, _, member = path.rpartition(":")
    return (
        (container, member or None)
        if not os.path.exists(path) and os.path.isfile(container)
        else (path, None)
    )


def without_sides(matrix: Any, *sides: Any) -> Any:
    """`matrix`, less those of its columns that serve as `sides`, if it is a path and they are path:column."""
    if not is_file(matrix):
        return matrix
    table, *vectors = (
        v if isinstance(v, File) else File(os.fspath(v)) for v in (matrix, *sides) if is_file(v)
    )
    taken = [
        column
        for path, column in (split_path(vector.path) for vector in vectors)
        if column is not None and os.path.realpath(path) == os.path.realpath(table.path)
    ]
    return replace(table, without=tuple(dict.fromkeys(taken))) if taken else table


def _text_format(path: str) -> str:
    if is_model(path):
        return "model"
    with Text(path) as text:
        banner = text.read(0).lstrip("% ")[:12].lower() == "matrixmarket"
    return "market" if banner or path.lower().removesuffix(".gz").endswith(".mtx") else "table"


def _open(kind: str, file: File, member: str | None, name: str, vector: bool, scratch: str | None) -> Rows:
    match kind:
        case "npy":
            from parsolve.data.npy import NpyRows

            return NpyRows(file.path, name)
        case "npz":
            from parsolve.data.npy import open_npz

            return open_npz(file.path, member, name, scratch)
        case "hdf5":
            from parsolve.data.hdf5 import open_hdf5

            return open_hdf5(file.path, member, name)
        case "matlab":
            from parsolve.data.matlab import open_matlab

            return open_matlab(file.path, member, name)
        case "parquet":
            from parsolve.data.parquet import ParquetRows

            return ParquetRows(file, name)
        case "market":
            from parsolve.data.market import read_market

            return read_market(file.path, name)
        case "table":
            from parsolve.data.tables import read_table

            return read_table(file, name, vector)
    raise InputError(f"{name} is a linear program, not an array; in Python, read it with parsolve.read_lp")


def _as_vector(rows: Rows) -> Rows:
    if len(rows.shape) != 2 or 1 not in rows.shape or rows.dtype.kind not in "biuf":
        if rows.columns and len(rows.shape) == 2:
            raise InputError(
                f"{rows.name} must be a vector, but has {rows.shape[1]} columns; choose one, as in "
                f"{rows.name}:{rows.columns[-1]}"
            )
        return rows
    vector: Rows
    if isinstance(rows, FileRows) and not rows.sparse and rows.shape[1] == 1:
        vector = PickedRows(rows, 0)
    else:
        require_memory(8 * max(rows.shape), rows.name)
        block = rows.read(0, len(rows))
        vector = ArrayRows((dense(block) if rows.sparse else block).reshape(-1), rows.name)
    if rows.shape[1] == 1:
        vector.labels, vector.ids = rows.labels, rows.ids
        vector.index = None if vector.lazy else rows.row_names()
    else:
        vector.columns = rows.columns
    return vector
