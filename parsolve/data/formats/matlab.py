"""MATLAB files up to version 7. SciPy reads them, once the tags that it would follow blindly are checked."""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import IO

import numpy as np
import scipy.io
import scipy.sparse as sp

from parsolve.data.formats.base import Request, choose_array, require_memory, sparse_rows
from parsolve.data.rows import ArrayRows, Block, Rows

_MATRIX, _COMPRESSED = 14, 15
_TEXT_CLASS, _COMPLEX_FLAG = 4, 0x800
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)  # of the classes text, sparse and numeric


def open_rows(request: Request) -> Rows:
    """A variable, or with a member like "Problem.A" a field of a struct."""
    path, name, wanted = request.file.path, request.name, request.member and request.member.replace("/", ".")
    with open(path, "rb") as file:
        listing = enumerate(scipy.io.whosmat(file))
        found = {
            key: (i, kind) for i, (key, _, kind) in listing if kind not in ("char", "cell") and key[0] != "_"
        }
        variable = choose_array(path, wanted and wanted.partition(".")[0], found)
        number, kind = found[variable]
        source = _checked_variable(file, number, name) if scipy.io.matlab.matfile_version(file)[0] else file
        arrays = dict(_arrays(variable, scipy.io.loadmat(source, variable_names=[variable])[variable]))
    array = arrays[choose_array(path, wanted, arrays)]
    if sp.issparse(array):
        return sparse_rows(array, name)
    narrowed = kind in ("double", "struct") and array.dtype.kind in "iu"  # how MATLAB saves whole doubles
    require_memory(8 * array.size, name)
    return ArrayRows(array.astype(np.float64) if narrowed else array, name)


def _arrays(key: str, value: Block) -> Iterator[tuple[str, Block]]:
    if not hasattr(value, "dtype"):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{key}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield key, value


def _checked_variable(file: IO[bytes], number: int, name: str) -> IO[bytes]:
    """A file in memory that holds just this variable, unpacked."""
    file.seek(0)
    header = file.read(128)
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    for _ in range(number):
        file.seek(tag.unpack(file.read(8))[1], os.SEEK_CUR)
    kind, size = tag.unpack(file.read(8))
    require_memory(3 * size, name)
    if len(content := file.read(size)) < size:
        raise ValueError("a variable ends early")
    if kind == _COMPRESSED:
        stream = zlib.decompressobj()
        kind, size = tag.unpack(stream.decompress(content, 8))
        require_memory(3 * size, name)
        content = stream.decompress(stream.unconsumed_tail, size + 8)
    _check_matrix(memoryview(content)[:size], tag)
    return io.BytesIO(header + tag.pack(kind, size) + content)


def _check_matrix(content: memoryview, tag: struct.Struct) -> None:
    parts = list(_elements(content, tag))
    flags = tag.unpack(parts[0][1])[0]
    array_class = flags & 0xFF
    if expected := _PARTS.get(array_class):
        is_complex = bool(flags & _COMPLEX_FLAG) and array_class != _TEXT_CLASS
        if len(parts) != expected + is_complex or not {kind for kind, _ in parts} <= _PLAIN_TYPES:
            raise ValueError("an array has the wrong parts")
    if array_class <= _TEXT_CLASS and prod(np.frombuffer(parts[1][1], f"{tag.format[0]}u4").tolist()) > len(
        content
    ):
        raise ValueError("an array has fewer items than it promises")
    for kind, part in parts:
        if kind == _MATRIX and part:
            _check_matrix(part, tag)


def _elements(content: memoryview, tag: struct.Struct) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = tag.unpack_from(content, at)
        if kind >> 16:  # a short element has its size beside its type, and its bytes in the size's place
            kind, size, start = kind & 0xFFFF, 4, at + 4
        else:
            start = at + 8
        if start + size > len(content) or (kind == _MATRIX and size % 8):
            raise ValueError("an element has the wrong length")
        yield kind, content[start : start + size]
        at = -(-(start + size) // 8) * 8
