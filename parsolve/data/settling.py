"""What several files must agree on before any is read for a solve: the rows to drop, and libsvm's columns."""

from dataclasses import replace

import numpy as np

from parsolve.data.blocks import dense
from parsolve.data.formats import identify
from parsolve.data.formats.base import reading
from parsolve.data.formats.detection import LIBSVM
from parsolve.data.formats.missing import incomplete, tell_of_dropped
from parsolve.data.headers import listed
from parsolve.data.names import Named, row_orders, with_id_column
from parsolve.data.rows import File, Rows
from parsolve.data.sources import as_rows, flattened
from parsolve.errors import InputError


def without_missing(table: File, ndim: int | None, *vectors: File) -> list[File]:
    """`table`, and `vectors` with a number for each of its rows, less the rows that any lacks a value in."""
    rows = as_rows(table, table.path, ndim)
    sides = [as_rows(flattened(with_id_column(side, table), len(rows)), side.path, 1) for side in vectors]
    for side in sides:
        if len(side) != len(rows):
            raise InputError(
                f"{side.name} has {len(side)} rows but {rows.name} has {len(rows)}; they must match row for "
                "row, so write a missing value as NA"
            )
    names = rows.row_names()
    orders = row_orders(Named(rows.name, names), [Named(side.name, side.row_names()) for side in sides])
    places = [np.arange(len(rows)) if order is None else order for order in (None, *orders)]
    lacking = np.any([incomplete(one)[at] for one, at in zip((rows, *sides), places, strict=True)], axis=0)
    if lacking.all() and len(rows):
        raise InputError(
            f"every row of {rows.name} has a missing value{_first_gaps(rows)}; leave out the columns that "
            "are mostly empty with --exclude-columns"
        )
    if lacking.any():
        tell_of_dropped(rows.name, np.flatnonzero(lacking), len(rows), names)
    files = [table, *(replace(side, entries=len(rows)) for side in vectors)]
    return [
        replace(file, dropped=tuple(np.sort(at[lacking]).tolist()))
        for file, at in zip(files, places, strict=True)
    ]


def _first_gaps(rows: Rows) -> str:
    """Words for the columns in which the first row lacks a value, if they have names."""
    gaps = np.flatnonzero(np.isnan(dense(rows.read(0, 1)))) if rows.columns and len(rows.shape) == 2 else ()
    return f", the first in {listed([(rows.columns or ())[j] for j in gaps])}" if len(gaps) else ""


def with_same_indices(*files: File) -> list[File]:
    """`files` with the same columns, if all are in libsvm's format. It does not state how many there are."""
    paths = []
    for file in files:
        with reading(file.path):
            kind, request = identify(file)
        if kind is not LIBSVM:
            return list(files)
        paths.append(request.file.path)
    libsvm, ends = LIBSVM.reader(paths[0]), []
    for path in paths:
        with reading(path):
            ends += libsvm.indices_of(libsvm.read(path, path)[0])
    return [replace(file, indices=(min(ends), max(ends))) for file in files]
