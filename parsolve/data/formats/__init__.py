"""Files as row sources. To add a format, write its module and give it a line in `FORMATS`.

The module has `open_rows(request: Request) -> Rows`, and is imported when such a file is first opened. It
returns `ArrayRows` if the file must be parsed whole, and a kind of `FileRows` if a range of rows can be read.
"""

import os
from dataclasses import dataclass, replace
from importlib import import_module

from parsolve.data.blocks import dense
from parsolve.data.formats.base import FileRows, Request, reading, require_file, require_memory
from parsolve.data.formats.columns import PickedRows, pick_columns
from parsolve.data.formats.models import HEAD, model_form
from parsolve.data.formats.text.decoding import Text
from parsolve.data.rows import ArrayRows, File, Rows
from parsolve.errors import InputError


@dataclass(frozen=True)
class Format:
    module: str
    signatures: tuple[bytes, ...] = ()
    """What such a file starts with."""
    endings: tuple[str, ...] = ()
    """They decide if no format's signature fits."""
    has_members: bool = False
    """Whether path:name is one of the file's arrays. Otherwise it is a column."""
    is_table: bool = False
    """Whether the module chooses the columns that a `File` asks for. Otherwise they go by position."""


_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512  # bytes of text that MATLAB 7.3 writes before that signature

FORMATS = (
    Format("npy", (b"\x93NUMPY",), (".npy",)),
    Format("npz", (b"PK\x03\x04", b"PK\x05\x06"), (".npz",), has_members=True),
    Format("parquet", (b"PAR1\x15",), (".parquet",), is_table=True),
    Format("matlab", (b"MATLAB 5.0 MAT-file",), (".mat",), has_members=True),
    HDF5 := Format("hdf5", (_HDF5_SIGNATURE,), (".h5", ".hdf5"), has_members=True),
    # Text may be gzipped and in any encoding, so `_format_of` decodes it to tell these apart.
    MARKET := Format("market"),
    MODEL := Format("models"),
    TABLE := Format("text.tables", is_table=True),
)


def open_file(file: File, ndim: int | None, scratch: str | None = None) -> Rows:
    """The rows of a file. With `ndim=1`, a single row or column is a vector."""
    with reading(file.path):
        kind, request = identify(file, ndim == 1, scratch)
        rows: Rows = import_module(f"{__name__}.{kind.module}").open_rows(request)
        if not kind.is_table:
            rows = pick_columns(rows, request.file)
        # A table cannot tell a vector from a column.
        one_column = kind.is_table and ndim is None and rows.shape[1] == 1
        return _as_vector(rows) if ndim == 1 or one_column else rows


def identify(file: File, vector: bool = False, scratch: str | None = None) -> tuple[Format, Request]:
    """The format of `file`, and what to ask of it."""
    path, member = split_path(file.path)
    require_file(path)
    kind, located = _format_of(path), replace(file, path=path)
    if member is not None and not kind.has_members:
        located, member = replace(located, columns=(member,)), None
    return kind, Request(located, file.path, member, vector, scratch)


def split_path(path: str) -> tuple[str, str | None]:
    """A path and what follows its colon, unless a file has that whole name."""
    container, _, member = path.rpartition(":")
    if os.path.exists(path) or not os.path.isfile(container):
        return path, None
    return container, member or None


def _format_of(path: str) -> Format:
    with open(path, "rb") as stream:
        start = stream.read(_MATLAB_HEADER + len(_HDF5_SIGNATURE))
    signed = [kind for kind in FORMATS if start.startswith(kind.signatures)]
    if not signed and start[_MATLAB_HEADER:] == _HDF5_SIGNATURE:
        return HDF5
    if found := signed or [kind for kind in FORMATS if os.path.splitext(path)[1].lower() in kind.endings]:
        return found[0]
    with Text(path) as text:
        head = text.read(HEAD)
    if model_form(text.own_name, head):
        return MODEL
    has_banner = head.lstrip("% ").lower().startswith("matrixmarket")
    return MARKET if has_banner or text.own_name.lower().endswith(".mtx") else TABLE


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
