"""Any input as a stream of pieces, and from there into a file that ranks can read in parallel."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from itertools import pairwise
from math import prod
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parsolve.data.convert.writers import WRITERS, write_store
from parsolve.data.formats import identify, open_file
from parsolve.data.formats.base import Request, reading
from parsolve.data.formats.columns import as_ids, as_labels
from parsolve.data.formats.detection import MARKET, MODEL, TABLE
from parsolve.data.formats.market import Market
from parsolve.data.formats.missing import incomplete, tell_of_dropped, without_rows
from parsolve.data.formats.models import read_model
from parsolve.data.formats.paths import parts_of
from parsolve.data.formats.text.decoding import Text
from parsolve.data.formats.text.tables import Table
from parsolve.data.rows import PIECE, ArrayRows, Block, File, Rows, balanced_cuts, ranges
from parsolve.data.sources import as_rows
from parsolve.data.writing import replacing, require_writable
from parsolve.errors import InputError

_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", np.float64)])


def convert(file: File, target: str) -> tuple[int, ...]:
    """Write the rows of `file` in the format that the ending of `target` names, and return their shape."""
    with reading(file.path):
        _, request = identify(file)
        sources = parts_of(request.file.path) if os.path.exists(target) else []
    if any(os.path.samefile(source, target) for source in sources):
        raise InputError(f"{target} would overwrite the input; choose another name")
    write = WRITERS.get(Path(target).suffix.lower())
    if write is None:
        raise InputError(f"the output {target} must end in {', '.join(WRITERS)}")
    require_writable(target, "the output")
    shape = [0]

    def counted(pieces: Iterator[ArrayRows]) -> Iterator[ArrayRows]:
        for piece in pieces:
            shape[:] = shape[0] + len(piece), *piece.shape[1:]
            yield piece

    # The system's temporary folder is often small, or held in memory.
    with (
        tempfile.TemporaryDirectory(".part", ".parsolve-", Path(target).resolve().parent) as scratch,
        replacing(target) as temporary,
    ):
        pieces = _pieces(file, scratch)
        pieces = counted(_complete(pieces, file.path) if file.drop_missing else pieces)
        write(pieces if write is write_store else _densely(pieces, scratch), temporary, file, scratch)
        if not prod(shape):
            raise InputError(f"{file.path} holds no numbers")
    return tuple(shape)


def _pieces(file: File, scratch: str) -> Iterator[ArrayRows]:
    name = file.path
    with reading(name):
        kind, request = identify(file)
        if kind is TABLE:
            yield from _table_pieces(request)
        elif kind is MARKET and request.file == File(name):
            with Text(name) as text:
                yield from (ArrayRows(block, name) for block in _sorted_by_row(Market(text, name), scratch))
        elif kind is MODEL:
            warnings.warn(f"{name}: only the constraint matrix is converted, not its bounds", stacklevel=2)
            yield ArrayRows(read_model(name).A, name)
        else:
            rows, start = as_rows(open_file(file, None, scratch), name, None), 0
            for block in rows.pieces(0, len(rows)):
                yield _labelled(block, rows, start)
                start += block.shape[0]


def _complete(pieces: Iterator[ArrayRows], name: str) -> Iterator[ArrayRows]:
    """`pieces` without the rows that lack a value."""
    dropped, count = [np.zeros(0, np.int64)], 0
    for piece in pieces:
        lacking = np.flatnonzero(incomplete(piece))
        dropped.append(count + lacking)
        count += len(piece)
        kept = without_rows(piece, lacking)
        yield _labelled(kept.read(0, len(kept)), kept, 0)
    if len(rows := np.concatenate(dropped)):
        tell_of_dropped(name, rows, count)


def _table_pieces(request: Request) -> Iterator[ArrayRows]:
    file, name = request.file, request.name
    with Text(file.path) as text:
        table = Table(text, request)
        for numbers, texts in table.pieces():
            piece = ArrayRows(numbers, name, table.chosen.names)
            piece.labels = None if file.label is None else as_labels(texts[0], file, name)
            piece.ids = None if file.id is None else as_ids(texts[-1], name)
            yield piece


def _labelled(block: Block, rows: Rows, start: int) -> ArrayRows:
    """`block`, which starts at row `start` of `rows`, with its share of their labels and ids."""
    piece, taken = ArrayRows(block, rows.name, rows.columns), slice(start, start + block.shape[0])
    piece.labels, piece.ids = (None if texts is None else texts[taken] for texts in (rows.labels, rows.ids))
    return piece


def _densely(pieces: Iterator[ArrayRows], folder: str) -> Iterator[ArrayRows]:
    for piece in pieces:
        if not piece.sparse:
            yield piece
        elif (size := prod(piece.shape) * piece.dtype.itemsize) > shutil.disk_usage(folder).free:
            raise InputError(f"{piece.name} takes at least {size / 1e9:.3g} GB if dense; convert it to .npz")
        else:
            for first, last in ranges(0, len(piece), piece.shape[1]):
                yield _labelled(sp.csr_array(piece.read(first, last)).toarray(), piece, first)


def _sorted_by_row(market: Market, scratch: str) -> Iterator[sp.csr_array]:
    """Blocks of consecutive rows from entries in any order, by a bucket sort on disk."""
    m, n = market.shape
    indptr = np.zeros(m + 1, dtype=np.int64)
    with tempfile.TemporaryFile(dir=scratch) as unsorted, tempfile.TemporaryFile(dir=scratch) as bucketed:
        for i, j, values in market.entries():
            np.add.at(indptr[1:], i, 1)
            unsorted.write(np.rec.fromarrays([i, j, values], _ENTRY).tobytes())
        np.cumsum(indptr, out=indptr)
        cuts = np.unique(balanced_cuts(indptr, 1 + int(indptr[-1]) // PIECE))
        filled = indptr[cuts[:-1]]
        unsorted.seek(0)
        while len(entries := np.frombuffer(unsorted.read(PIECE * _ENTRY.itemsize), _ENTRY)):
            buckets = np.searchsorted(cuts, entries["row"], side="right") - 1
            entries = entries.take(np.argsort(buckets.astype(np.min_scalar_type(len(cuts))), kind="stable"))
            for bucket, some in enumerate(np.split(entries, np.bincount(buckets).cumsum()[:-1])):
                if len(some):
                    bucketed.seek(filled[bucket] * _ENTRY.itemsize)
                    bucketed.write(some.tobytes())
                    filled[bucket] += len(some)
        unsorted.truncate(0)
        bucketed.seek(0)
        for first, last in pairwise(cuts.tolist()):
            entries = np.frombuffer(bucketed.read((indptr[last] - indptr[first]) * _ENTRY.itemsize), _ENTRY)
            places = (entries["row"] - first, entries["column"])
            yield sp.csr_array((entries["value"], places), shape=(last - first, n))
