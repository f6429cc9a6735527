"""Choosing the columns of a file: its numbers, its labels and the names of its rows."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from parsolve.data.blocks import dense
from parsolve.data.formats.base import FileRows, require_memory
from parsolve.data.headers import Header, LooseNames, RowNames, folded, is_position, listed
from parsolve.data.rows import ArrayRows, Block, File, Rows
from parsolve.errors import InputError

_LONGEST_NAME = 200  # characters; a column of longer texts holds remarks
_NO_LABEL = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL", "?")  # "none" and "-" may well be classes
_WITH_POINT = re.compile(r"-?\d{1,15}\.\d*(e[-+]?0*\d)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """The positions of the columns that a `File` asks for, and the names of the numeric ones."""

    numbers: list[int]
    label: int | None
    id: int | None
    names: tuple[str, ...] | None


def choose_columns(
    file: File, name: str, names: tuple[str, ...] | None, width: int, unused: Collection[int] = ()
) -> Choice:
    """Find the columns of `file` by name or position. The `unused` ones count only if they are asked for."""
    header = Header(names or (), name)

    def find(column: str | None, optional: bool = False) -> int | None:
        if column is None:
            return None
        if (j := header.find(column)) is not None:
            return j
        if is_position(column) and -width <= int(column) < width:
            return int(column) % width
        if optional:
            return None
        has = f"its columns are {listed(names)}" if names else f"it has no header, so use 0 to {width - 1}"
        raise InputError(f"{name} has no column {column!r}; {has}")

    label, id = find(file.label, file.label_optional), find(file.id, file.id_optional)
    if file.columns is None:
        taken = {*unused, label, id, *(find(column, file.without_optional) for column in file.without)}
        numbers = [j for j in range(width) if j not in taken]
    else:
        numbers = [j for j in map(find, file.columns) if j is not None]
    if not numbers:
        raise InputError(f"{name} has no columns of numbers")
    if names is None:
        return Choice(numbers, label, id, None)
    chosen = tuple(names[j] for j in numbers)
    if file.columns is None and len(chosen) > 1 and folded(chosen[0]) in ("id", "index"):
        message = (
            f"{name}: column {chosen[0]!r} is read as data; if it is not, drop it or give --id {chosen[0]}"
        )
        warnings.warn(message, stacklevel=1)
    loose = isinstance(names, LooseNames) or chosen == tuple(map(str, range(len(chosen))))
    return Choice(numbers, label, id, LooseNames(chosen) if loose else chosen)


def as_ids(cells: Sequence[str], name: str) -> np.ndarray:
    require_memory(4 * len(cells) * max(map(len, cells), default=0), name)
    return np.array([unicodedata.normalize("NFC", cell.strip()) for cell in cells], dtype=str)


def first_index(candidates: Iterable[Sequence[str]], name: str) -> RowNames | None:
    """The rows' names, if no column was said to hold them. A column with repeats rather holds classes."""
    cells = next((cells for cells in candidates if len(set(cells)) == len(cells) > 0), None)
    if cells is None or max(map(len, cells)) > _LONGEST_NAME:
        return None
    try:
        numbers = np.array([int(cell) for cell in cells], dtype=np.int64)
    except (ValueError, OverflowError):
        return as_ids(cells, name)
    return range(numbers[0], numbers[-1] + 1) if (np.diff(numbers) == 1).all() else numbers


def as_labels(cells: Sequence[str], file: File, name: str) -> np.ndarray | None:
    """Labels as text, with 3.0 as "3" so that files of different formats agree. None if all are empty."""
    spelled = {cell: cell.strip() for cell in set(cells)}
    for cell, label in spelled.items():
        if file.drop_missing and label in _NO_LABEL:
            spelled[cell] = ""
        if _WITH_POINT.fullmatch(label) and float(label).is_integer():
            spelled[cell] = str(int(float(label)))
    labels = as_ids([spelled[cell] for cell in cells], name)
    if (empty := labels == "").any():
        if file.label_optional and empty.all():
            return None
        if not file.drop_missing:
            raise InputError(
                f"{name} has no label in row {empty.argmax()} (counting from 0), column {file.label!r}; "
                "fill it, or drop such rows with --drop-missing"
            )
    return labels


class PickedRows(FileRows):
    """Some columns of a dense matrix on disk, or one of them as a vector."""

    def __init__(self, source: FileRows, picks: list[int] | int) -> None:
        super().__init__(source.path, source.name, source.files)
        self._source, self._picks, self.dtype = source, picks, source.dtype
        self.shape = (len(source),) if isinstance(picks, int) else (len(source), len(picks))

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        return self._source.picked_pieces(start, stop, self._picks)

    def row_names(self) -> RowNames | None:
        return self._source.row_names() if self.ids is None else self.ids


def pick_columns(rows: Rows, file: File) -> Rows:
    """The columns that `file` asks for, from a matrix without a header."""
    extras = [(file.label, file.label_optional), (file.id, file.id_optional)]
    extras += [(column, file.without_optional) for column in file.without]
    if file.columns is None and all(c is None or (optional and not is_position(c)) for c, optional in extras):
        return rows
    if len(rows.shape) != 2:
        raise InputError(f"{rows.name} has no columns to choose from: its shape is {rows.shape}")
    chosen = choose_columns(file, rows.name, None, rows.shape[1])

    def texts(j: int) -> list[str]:
        pieces = (piece[:, [j]] for piece in rows.pieces(0, len(rows)))
        values = (value for piece in pieces for value in (dense(piece) if rows.sparse else piece).flat)
        return [str(value).removesuffix(".0") for value in values]

    picked: Rows
    if isinstance(rows, FileRows) and not rows.sparse:
        picked = PickedRows(rows, chosen.numbers)
    else:
        picked = ArrayRows(rows.read(0, len(rows))[:, chosen.numbers], rows.name)
    picked.labels = None if chosen.label is None else as_labels(texts(chosen.label), file, rows.name)
    picked.ids = None if chosen.id is None else as_ids(texts(chosen.id), rows.name)
    return picked
