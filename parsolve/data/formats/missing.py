"""Finding the rows that lack a value, and reading a source without them."""

import warnings
from collections.abc import Iterator

import numpy as np

from parsolve.data.formats.base import FileRows, reading
from parsolve.data.headers import RowNames, as_array, is_default
from parsolve.data.rows import ArrayRows, Block, Rows

_ROWS_SHOWN = 10


def incomplete(rows: Rows) -> np.ndarray:
    """For each row, whether it has a NaN or an empty label."""
    found: list[np.ndarray] = [np.zeros(0, bool)]
    with reading(rows.name):
        for piece in rows.pieces(0, len(rows)):
            if isinstance(piece, np.ndarray):
                found.append(np.asarray(np.isnan(piece).any(axis=tuple(range(1, piece.ndim)))))
            else:
                found.append(np.diff(np.searchsorted(np.flatnonzero(np.isnan(piece.data)), piece.indptr)) > 0)
    lacking = np.concatenate(found)
    return lacking if rows.labels is None else lacking | (rows.labels == "")


def tell_of_dropped(name: str, dropped: np.ndarray, count: int, names: RowNames | None = None) -> None:
    """Warn that the rows `dropped`, out of `count`, are left out."""
    first = dropped[:_ROWS_SHOWN]
    shown = [str(row) for row in first]
    if names is not None and not is_default(names):
        shown = [f"{row} ({str(own)[:40]!r})" for row, own in zip(first, as_array(names)[first], strict=True)]
    warnings.warn(
        f"{name}: dropped {len(dropped):,} of {count:,} rows for missing values; counting from 0, row "
        + ", ".join(shown + ["..."] * (len(dropped) > _ROWS_SHOWN)),
        stacklevel=2,
    )


def without_rows(rows: Rows, dropped: np.ndarray) -> Rows:
    """`rows` less the sorted row numbers `dropped`. A dense array on disk stays there."""
    kept: Rows
    if isinstance(rows, FileRows) and not rows.sparse:
        kept = _KeptRows(rows, dropped)
    else:
        kept = ArrayRows(rows.read(0, len(rows))[np.delete(np.arange(len(rows)), dropped)], rows.name)
    if len(rows.shape) > 1:
        kept.columns = rows.columns
    kept.labels, kept.ids = (
        None if texts is None else np.delete(texts, dropped) for texts in (rows.labels, rows.ids)
    )
    if (names := rows.row_names()) is not None:
        kept.index = range(len(kept)) if is_default(names) else np.delete(as_array(names), dropped)
    return kept


class _KeptRows(FileRows):
    def __init__(self, source: FileRows, dropped: np.ndarray) -> None:
        super().__init__(source.path, source.name, source.files)
        self._source, self._dropped = source, dropped
        self.shape, self.dtype = (len(source) - len(dropped), *source.shape[1:]), source.dtype

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        kept_before = self._dropped - np.arange(len(self._dropped))
        first, last = (row + int(np.searchsorted(kept_before, row, side="right")) for row in (start, stop))
        for piece in self._source.pieces(first, last):
            low, high = np.searchsorted(self._dropped, (first, first + len(piece)))
            yield np.delete(piece, self._dropped[low:high] - first, axis=0)
            first += len(piece)
