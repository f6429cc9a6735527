"""Files as row sources. detection.py lists the formats, and each has a module.

A module returns `ArrayRows` if the file must be parsed whole, and a kind of `FileRows` if a range of rows can
be read.
"""

import os
import shutil
import tempfile
from dataclasses import replace
from math import prod

import numpy as np

from parsolve.data.blocks import dense
from parsolve.data.formats.archives import require_room, unpacked
from parsolve.data.formats.base import FileRows, Request, reading, require_memory
from parsolve.data.formats.columns import PickedRows, pick_columns
from parsolve.data.formats.detection import Format, format_of
from parsolve.data.formats.missing import without_rows
from parsolve.data.formats.paths import split_path
from parsolve.data.rows import ArrayRows, File, Rows
from parsolve.errors import InputError


def open_file(file: File, ndim: int | None, scratch: str | None = None) -> Rows:
    """The rows of a file. With `ndim=1`, a single row or column is a vector."""
    with reading(file.path):
        kind, request = identify(file, ndim == 1, scratch)
        is_packed = _is_packed(request.file.path)
        if is_packed and not kind.is_text:
            rows = _open_packed(request)
        else:
            if is_packed and file.columns is None:  # a few columns of a larger table may well fit
                require_room(request.file.path, request.name)
            rows = _open(kind, request)
        # A table cannot tell a vector from a column.
        if ndim == 1 or (kind.is_table and ndim is None and rows.shape[1:] == (1,)):
            rows = _as_vector(_flat(rows, request))
        return without_rows(rows, np.array(file.dropped)) if file.dropped else rows


def identify(file: File, vector: bool = False, scratch: str | None = None) -> tuple[Format, Request]:
    """The format of `file`, and what to ask of it."""
    path, member = split_path(file.path)
    kind, located = format_of(path), replace(file, path=path)
    if member is not None and not kind.has_members:
        located, member = replace(located, columns=(member,)), None
    return kind, Request(located, file.path, member, vector, scratch)


def _open(kind: Format, request: Request) -> Rows:
    rows: Rows = kind.reader(request.name).open_rows(request)
    return rows if kind.is_table else pick_columns(rows, request.file)


def _is_packed(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with unpacked(path) as content:
        return content.packed


def _open_packed(request: Request) -> Rows:
    """A binary format, whose library needs a plain file. Without scratch space, it is then held in memory."""
    if request.scratch is not None:
        return _open_copy(request, request.scratch)
    require_room(request.file.path, request.name)
    with tempfile.TemporaryDirectory() as folder:
        rows = _open_copy(request, folder)
        held = ArrayRows(rows.read(0, len(rows)).copy(), rows.name, rows.columns)
        held.labels, held.ids, held.index = rows.labels, rows.ids, rows.row_names()
        return held


def _open_copy(request: Request, folder: str) -> Rows:
    path = request.file.path
    with unpacked(path) as content:
        if (content.size or 0) > shutil.disk_usage(folder).free:
            raise InputError(f"{path} unpacks to {content.size:,} bytes, more than {folder} has free")
        copy = os.path.join(folder, f"unpacked{os.path.splitext(content.name)[1]}")
        with open(copy, "wb") as target:
            shutil.copyfileobj(content.stream, target)
    try:
        return _open(format_of(copy), replace(request, file=replace(request.file, path=copy)))
    except InputError as error:
        raise InputError(str(error).replace(copy, path)) from None


def _flat(rows: Rows, request: Request) -> Rows:
    """An image or a sinogram as a vector, row after row, if it has just the entries that were asked for."""
    size = prod(rows.shape)
    if size != request.file.entries or rows.shape in ((size,), (size, 1), (1, size)) or rows.columns:
        return rows
    if ".mat." in f"{os.path.basename(request.file.path).lower()}.":
        raise InputError(
            f"{rows.name} has the shape {rows.shape}, which MATLAB counts by columns and NumPy by rows; "
            "save it as a vector"
        )
    require_memory(8 * size, rows.name)
    return ArrayRows(dense(rows.read(0, len(rows))).reshape(-1), rows.name)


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
