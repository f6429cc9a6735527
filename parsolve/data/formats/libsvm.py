"""The sparse text of LIBSVM and SVMlight, read by scikit-learn. Each line is `label index:value ...`."""

import io
import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file

from parsolve.data.formats.base import Request, require_memory
from parsolve.data.formats.columns import as_labels, pick_columns
from parsolve.data.formats.text.decoding import Text
from parsolve.data.headers import folded
from parsolve.data.rows import ArrayRows, Rows
from parsolve.errors import InputError

_LABEL = "label"
"""The name of the first field of a line. The other columns go by position."""


def open_rows(request: Request) -> Rows:
    file, name = request.file, request.name
    matrix, labels = read(file.path, name)
    if file.columns and [*map(folded, file.columns)] == [_LABEL]:
        return ArrayRows(labels[:, None], name, (_LABEL,))
    if file.label is not None and folded(file.label) != _LABEL:
        raise InputError(
            f"{name} is in libsvm's format, whose labels are called {_LABEL!r}, not {file.label!r}"
        )
    first, stop = file.indices or indices_of(matrix)
    require_memory(8 * stop, name)
    rows = ArrayRows(
        sp.csr_array((matrix.data, matrix.indices - first, matrix.indptr), (len(labels), stop - first)), name
    )
    others = tuple(column for column in file.without if folded(column) != _LABEL)
    picked = pick_columns(rows, replace(file, label=None, without=others))
    picked.labels = as_labels([*map(str, labels.tolist())], file, name)
    return picked


def indices_of(matrix: sp.csr_array) -> tuple[int, int]:
    """The range of a file's indices. They count from 1, unless one is 0, as scikit-learn writes them."""
    return int(matrix.indices.min(initial=1)), int(matrix.indices.max(initial=1)) + 1


def read(path: str, name: str) -> tuple[sp.csr_array, np.ndarray]:
    """The entries, each in the column of its index, and the labels."""
    blocks, labels, size, line, has_queries = [], [], 0, 1, False
    with Text(path) as text:
        for chunk in text.chunks():
            block, some = _parsed(chunk, name, line)
            require_memory(size := size + 12 * block.nnz + 100 * len(some), name)  # to join the blocks
            blocks.append(block)
            labels.append(some)
            line, has_queries = line + chunk.count("\n"), has_queries or " qid:" in chunk
    if not sum(map(len, labels)):
        raise InputError(f"{name} is empty: it has no rows of numbers")
    if has_queries:
        warnings.warn(f"{name}: the qid of each row is left out", stacklevel=2)
    width = max(block.shape[1] for block in blocks)
    for block in blocks:
        block.resize(block.shape[0], width)
    return sp.csr_array(sp.vstack(blocks, format="csr")), np.concatenate(labels)


def _parsed(chunk: str, name: str, first_line: int) -> tuple[sp.csr_array, np.ndarray]:
    try:
        return load_svmlight_file(io.BytesIO(chunk.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        cause = str(error)[:100]
    lines = chunk.removesuffix("\n").split("\n")
    if len(lines) > 1:  # scikit-learn does not say where, so the halves are tried
        half = len(lines) // 2
        _parsed("\n".join(lines[:half]), name, first_line)
        _parsed("\n".join(lines[half:]), name, first_line + half)
    raise InputError(
        f"{name}, line {first_line}: {lines[0][:40]!r} is not one number and then pairs index:value with "
        f"rising indices ({cause}); mend or delete the line"
    )
