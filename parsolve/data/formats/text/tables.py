"""CSV, TSV and whitespace tables, whole or as a stream of pieces."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np

from parsolve.data.formats.base import Request, require_memory
from parsolve.data.formats.columns import as_ids, as_labels, choose_columns, first_index
from parsolve.data.formats.text.cells import Parsed, Parser
from parsolve.data.formats.text.decoding import Text
from parsolve.data.formats.text.layout import find_layout
from parsolve.data.formats.text.records import FEWEST_ROWS
from parsolve.data.headers import listed
from parsolve.data.rows import ArrayRows
from parsolve.errors import InputError

_HEAD = 2**16  # characters from which the layout is found
_LONGEST_HEAD, _MOST_EXTENSIONS = 2**22, 20  # if comments or long rows leave too few to judge by
_TOTAL_ROUNDING = 1e-3  # relative; a sheet's totals add up more digits than it shows
_TOTAL = re.compile(r"\b(totals?|sum|summe|gesamt)\b", re.IGNORECASE)


class Table:
    """The chosen columns of an open text file. `with_index` adds those that may name the rows.

    A text `from_sheet` was written by xlsx.py, with tabs and decimal points.
    """

    def __init__(
        self, text: Text, request: Request, with_index: bool = False, from_sheet: bool = False
    ) -> None:
        file, name, head = request.file, request.name, text.read(_HEAD)
        for _ in range(_MOST_EXTENSIONS):
            if (
                len(head) < _LONGEST_HEAD
                and sum(line[:1] not in "#%" for line in head.split("\n")) < FEWEST_ROWS
            ):
                head += text.read(_HEAD)
        lines = head.split("\n")
        layout = find_layout(lines, file, name, request.vector, "\t" if from_sheet else None)
        unused = set(layout.blank) | ({0} if layout.index else set())
        self.chosen = choose_columns(file, name, layout.names, layout.width, unused)
        words = [j for j in self.chosen.numbers if j in layout.words]
        if file.columns is None and 0 < len(words) < len(self.chosen.numbers):
            self.chosen = choose_columns(file, name, layout.names, layout.width, unused | set(words))
            shown = listed([layout.names[j] if layout.names else str(j) for j in words])
            warnings.warn(f"{name}: column {shown} holds text, not numbers, and is left out", stacklevel=2)
        texts = [j for j in (self.chosen.label, self.chosen.id) if j is not None]
        if with_index and self.chosen.id is None:
            candidates = dict.fromkeys([*sorted(layout.text), *[0] * layout.index])
            texts += [j for j in candidates if j not in (*self.chosen.numbers, *texts, *layout.blank)]
        self._parser = Parser(
            name, layout, self.chosen.numbers, texts, "." if from_sheet else None, file.drop_missing
        )
        self._text, self._name, self._head = text, name, "\n".join(lines[layout.start - 1 :])

    def pieces(self) -> Iterator[Parsed]:
        """The numbers of some rows at a time, with their labels and their ids if those were asked for."""
        count, sums, last_row, last_line = 0, 0.0, None, ""
        for chunk in chain([self._head], self._text.chunks()):
            numbers, texts = self._parser.parse(chunk)
            if len(numbers):
                with np.errstate(all="ignore"):
                    count, sums, last_row = (
                        count + len(numbers),
                        sums + np.nansum(numbers, axis=0),
                        numbers[-1],
                    )
                last_line = chunk.rstrip("\n\t ,;").rpartition("\n")[2]
                yield Parsed(numbers, texts)
        if last_row is None:
            raise InputError(f"{self._name} has a header but no rows of numbers")
        says_total = count > 2 and _TOTAL.search(last_line)
        if says_total and np.isclose(sums, 2 * last_row, _TOTAL_ROUNDING)[last_row != 0].any():
            raise InputError(f"{self._name} ends with a row of totals ({last_line[:40]!r}); delete that row")
        self._text.warn_if_legacy(self._name)


def open_rows(request: Request, from_sheet: bool = False) -> ArrayRows:
    file, name = request.file, request.name
    pieces: list[np.ndarray] = []
    columns: list[list[str]] = []
    with Text(file.path) as text:
        table, size = Table(text, request, with_index=True, from_sheet=from_sheet), 0
        for numbers, texts in table.pieces():
            require_memory(size := size + numbers.nbytes, name)  # to join the pieces
            pieces.append(numbers)
            columns = columns or [[] for _ in texts]
            for column, cells in zip(columns, texts, strict=True):
                column.extend(cells)
    rows = ArrayRows(np.concatenate(pieces), name, table.chosen.names)
    if table.chosen.label is not None:
        rows.labels = as_labels(columns.pop(0), file, name)
    if table.chosen.id is not None:
        rows.ids = as_ids(columns[0], name)
    else:
        rows.index = first_index(columns, name)
    return rows
