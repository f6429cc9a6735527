"""Turning the lines of a text table into numbers.

Arrow parses a large chunk if it is regular. Anything else is read cell by cell, which knows more spellings
and can name a bad cell.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from parsolve.data.formats.text.layout import Layout
from parsolve.data.formats.text.numbers import TRUTHS, decimal_mark, is_missing, is_number, to_number
from parsolve.data.formats.text.records import COMMENT_MARKS, Record, records
from parsolve.data.headers import LooseNames
from parsolve.errors import InputError

_WORTH_ARROW = 2**19  # characters; fewer are read sooner than Arrow is imported
_WIDEST_FOR_ARROW = 20_000  # columns; Arrow has a fixed cost for each


class Parsed(NamedTuple):
    numbers: np.ndarray
    texts: list[list[str]]
    """The cells of each column of text."""


class Parser:
    """Reads consecutive chunks of lines: the columns `numbers` as a matrix, and `texts` as strings."""

    def __init__(
        self,
        name: str,
        layout: Layout,
        numbers: list[int],
        texts: Sequence[int] = (),
        mark: str | None = None,
        missing_as_nan: bool = False,
    ) -> None:
        self.name, self.layout, self.numbers, self.texts, self.mark = name, layout, numbers, texts, mark
        self.missing_as_nan = missing_as_nan
        self.line = layout.start
        """The number of the next chunk's first line."""
        self._least = max(set(range(layout.width)) - layout.blank, default=0) + 1
        self._gap: int | None = None
        self._begun = layout.names is not None and not isinstance(layout.names, LooseNames)
        self._warned_of_gap = False

    def parse(self, chunk: str) -> Parsed:
        parsed = self._with_arrow(chunk) or self._cell_by_cell(chunk)
        lines = chunk.count("\n")
        if self.layout.width == 1 and not self._warned_of_gap:
            self._look_for_gap(
                chunk, regular=lines > 0 and len(parsed.numbers) == lines and chunk.endswith("\n")
            )
        self.line += lines
        return parsed

    def _look_for_gap(self, chunk: str, regular: bool) -> None:
        """In a single column, an empty line with data below it may be a missing value."""
        if regular and self._gap is None:
            self._begun = True
            return
        for number, line in enumerate(chunk.removesuffix("\n").split("\n") if chunk else (), self.line):
            if not line.strip(' \t"'):
                self._gap = self._gap or (number if self._begun else None)
            elif line.lstrip().startswith(COMMENT_MARKS):
                self._gap = None
            elif self._gap is None:
                self._begun = True
            else:
                warnings.warn(
                    f"{self.name}: line {self._gap} is empty and is skipped, like any other such line; "
                    "if a value is missing there, fill it in",
                    stacklevel=2,
                )
                self._warned_of_gap = True
                return

    def _with_arrow(self, chunk: str) -> Parsed | None:
        layout, quoted = self.layout, '"' in chunk
        if (
            len(chunk) < _WORTH_ARROW
            or layout.width > _WIDEST_FOR_ARROW
            or (self.mark is None and "." in chunk)
            or not set(self.numbers).isdisjoint(self.texts)
            or (quoted and layout.delimiter != " " and ' "' in chunk)
            or (self.numbers[0] != 0 and _may_have_comment(chunk))
        ):
            return None
        parsed = self._regular(chunk)
        if parsed is None and layout.delimiter == " " and not quoted:
            parsed = self._regular(_single_spaced(chunk))
        return parsed

    def _regular(self, chunk: str) -> Parsed | None:
        import pyarrow as pa
        from pyarrow import csv

        layout = self.layout
        types = dict.fromkeys(layout.blank, pa.null()) | dict.fromkeys(self.texts, pa.string())
        types |= {j: pa.bool_() if j in layout.truths else pa.float64() for j in self.numbers}
        with suppress(pa.ArrowException, ValueError):
            table = csv.read_csv(
                pa.py_buffer(chunk.encode()),
                csv.ReadOptions(column_names=[*map(str, range(layout.width))], block_size=2**21),
                csv.ParseOptions(delimiter=layout.delimiter),
                csv.ConvertOptions(
                    column_types={str(j): kind for j, kind in types.items()},
                    include_columns=[*map(str, types)],
                    null_values=["", "NA"] if self.missing_as_nan and not layout.blank else [""],
                    true_values=["True", "TRUE", "true"],
                    false_values=["False", "FALSE", "false"],
                    decimal_point=self.mark or ".",
                ),
            )
            chosen = table.select([*map(str, self.numbers)])
            if layout.truths:
                chosen = chosen.cast(pa.schema([(name, pa.float64()) for name in chosen.column_names]))
            tensors = (batch.to_tensor(null_to_nan=self.missing_as_nan) for batch in chosen.to_batches())
            numbers = np.concatenate([np.asarray(tensor) for tensor in tensors])
            absent = np.isnan(numbers)  # a row with nothing else may be empty, and so no row at all
            complete = not (absent.all(axis=1) if self.missing_as_nan else absent).any()
            swallowed = '"' in chunk and len(numbers) <= chunk.strip("\n").count("\n")  # by an open quote
            if complete and not swallowed:
                return Parsed(numbers, [table[str(j)].to_pylist() for j in self.texts])
        return None

    def _cell_by_cell(self, chunk: str) -> Parsed:
        layout = self.layout
        rows = [row for row in records(chunk.split("\n"), layout.delimiter, self.line) if self._is_data(row)]
        for row in rows:
            if len(row.cells) != layout.width or layout.blank:
                self._fit(row)
        if '"' in chunk:
            self._check_quotes(rows)
        cells = [[row.cells[j] for j in self.numbers] for row in rows]
        self.mark = self.mark or decimal_mark(chain.from_iterable(cells), layout.delimiter, self.name)
        numbers = None
        if self.mark != "," and ("_" not in chunk or not any("_" in "".join(row) for row in cells)):
            with suppress(ValueError):  # Python's own reading, which would take 1_0 for 10
                numbers = np.array(cells, dtype=np.float64)
        if numbers is None or np.isnan(numbers).any():
            numbers = np.array([[self._number(row, j) for j in self.numbers] for row in rows])
        texts = [[row.cells[j] for row in rows] for j in self.texts]
        return Parsed(numbers.reshape(-1, len(self.numbers)), texts)

    def _is_data(self, row: Record) -> bool:
        """A row like "#7,1.5,2" is no comment if its first column holds ids or labels."""
        if not row.comment:
            return True
        cells, named = row.cells, 0 not in self.numbers and 0 in self.layout.text
        if named and len(cells) == self.layout.width and all(is_number(cells[j]) for j in self.numbers):
            message = (
                f"{self.name}: rows that start with {cells[0].strip()[0]} are read as data, not comments"
            )
            warnings.warn(message, stacklevel=2)
            return True
        return False

    def _fit(self, row: Record) -> None:
        """Pad a row that lacks only empty cells."""
        width, cells = self.layout.width, row.cells
        spare = chain(cells[width:], (cells[j] for j in self.layout.blank if j < len(cells)))
        if len(cells) < self._least or any(map(str.strip, spare)):
            found = sum(bool(cell.strip()) for cell in cells)
            raise InputError(
                f"{self.name}, line {row.line}: this row has {found} values but "
                f"the table has {width - len(self.layout.blank)} columns; mend or delete the row "
                f"({self.layout.delimiter.join(cells)[:60]!r})"
            )
        cells.extend([""] * (width - len(cells)))

    def _check_quotes(self, rows: list[Record]) -> None:
        """A quote that is never closed would swallow the rows below it."""
        delimiter = self.layout.delimiter
        for row in rows:
            for inner in chain.from_iterable(cell.split("\n")[1:] for cell in row.cells if "\n" in cell):
                if len(found := inner.split(delimiter)) >= self._least and any(map(is_number, found)):
                    raise InputError(f"{self.name}, line {row.line}: a quote is left open; close it")

    def _number(self, row: Record, j: int) -> float:
        cell, names = row.cells[j].strip(), self.layout.names
        if (number := to_number(cell, self.mark or ".")) is not None:
            return number
        if j in self.layout.truths and cell.lower() in TRUTHS:
            return TRUTHS[cell.lower()]
        if self.missing_as_nan and is_missing(cell):
            return np.nan
        column = f"column {names[j]!r}" if names and names[j] else f"column {j} (counting columns from 0)"
        if is_missing(cell):
            found = f"{cell!r} is not a number" if cell else "the cell is empty"
            problem = f"{found}; fill it in, or drop the rows with missing values by --drop-missing"
        elif is_number(cell):
            problem = f"{cell!r} does not have the decimal mark {self.mark!r} of the other numbers; use one"
        elif j in self.layout.text:
            problem = (
                f"{cell[:40]!r} is not a number; name this column with --label or --id, leave it out with "
                "--exclude-columns, or choose the numeric ones with --columns"
            )
        else:
            problem = f"{cell[:40]!r} is not a number; correct it or delete the row"
        raise InputError(f"{self.name}, line {row.line}, {column}: {problem}")


def _may_have_comment(chunk: str) -> bool:
    marks = (mark for mark in COMMENT_MARKS if mark[0] in chunk)  # one character is found much sooner
    return any(chunk.startswith(mark) or any(space + mark in chunk for space in "\n \t") for mark in marks)


def _single_spaced(chunk: str) -> str:
    chunk = chunk.replace("\t", " ")
    while "  " in chunk:
        chunk = chunk.replace("  ", " ")
    return chunk.replace("\n ", "\n").replace(" \n", "\n").strip(" ")
