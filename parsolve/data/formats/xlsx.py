"""Excel workbooks, read by calamine. A sheet is rewritten as a text table, and so follows the same rules."""

import csv
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

from python_calamine import CalamineError, CalamineWorkbook

from parsolve.data.formats.base import Request, damaged, require_memory
from parsolve.data.formats.text import tables
from parsolve.data.headers import Header, listed
from parsolve.data.rows import Rows
from parsolve.errors import InputError

_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_PREAMBLE = 4096  # bytes of a sheet, in which it states its extent
_BYTES_A_CELL = 80  # in calamine and then in Python; every cell up to the last is held, even if it is empty
_MOST_DIGITS = 1e15  # a larger float is not written as a whole number


def open_rows(request: Request) -> Rows:
    """The member is `sheet`, `sheet:column` or, if only one sheet is filled, `column`."""
    file, name = request.file, request.name
    _require_room(file.path, name)
    try:
        with open(file.path, "rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            sheet, column = _chosen(book, file.path, request.member)
            cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise damaged(name, str(error)) from None
    with tempfile.TemporaryDirectory(dir=request.scratch) as folder:
        with open(copy := os.path.join(folder, "sheet.tsv"), "w", encoding="utf-8", newline="") as text:
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(_spelled(cells))
        table = replace(file, path=copy, columns=file.columns if column is None else (column,))
        return tables.open_rows(replace(request, file=table), from_sheet=True)


def _require_room(path: str, name: str) -> None:
    with zipfile.ZipFile(path) as archive:
        require_memory(sum(member.file_size for member in archive.infolist()), name)
        for member in archive.namelist():
            with archive.open(member) as part:
                if extent := _EXTENT.search(part.read(_PREAMBLE)):
                    width = reduce(lambda count, letter: 26 * count + letter - ord("@"), extent[1], 0)
                    require_memory(_BYTES_A_CELL * width * int(extent[2]), name)


def _chosen(book: CalamineWorkbook, path: str, member: str | None) -> tuple[str, str | None]:
    """The sheet, and the column if `member` names one."""
    names = book.sheet_names
    sheet, _, column = (member or "").partition(":")
    if sheet and (place := Header(names, path).find(sheet)) is not None:
        return names[place], column or None
    filled = names if len(names) == 1 else [name for name in names if book.get_sheet_by_name(name).end]
    if len(filled) != 1 or column:
        lacks = f"has no sheet {sheet!r}; it " if member else ""
        raise InputError(
            f"{path} {lacks}holds the sheets {listed(names)}; choose one, as in {path}:{(filled or names)[0]}"
        )
    return filled[0], member


def _spelled(cells: Sequence[Sequence[object]]) -> Iterator[list[object]]:
    """The rows with their numbers as pandas would write them, since the header is told by that spelling.

    A column has no decimal points if all of it is whole. Nor has the first row with numbers, if it is whole:
    it may hold years, or 0, 1, 2, ...
    """
    fractional = {j for row in cells for j, cell in enumerate(row) if _has_fraction(cell)}
    first = next((row for row in cells if any(isinstance(cell, float) for cell in row)), None)
    for row in cells:
        pointed = () if row is first and not any(map(_has_fraction, row)) else fractional
        yield [
            int(cell) if isinstance(cell, float) and j not in pointed else cell for j, cell in enumerate(row)
        ]


def _has_fraction(cell: object) -> bool:
    return isinstance(cell, float) and not (cell.is_integer() and abs(cell) < _MOST_DIGITS)
