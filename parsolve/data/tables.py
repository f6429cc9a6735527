"""CSV, TSV and whitespace tables, whole or as a stream of pieces."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np

from parsolve.data.cells import Parsed, Parser
from parsolve.data.columns import as_ids, as_labels, choose_columns, first_index
from parsolve.data.layout import find_layout
from parsolve.data.rows import ArrayRows, File
from parsolve.data.source import listed, require_memory
from parsolve.data.text import Text
from parsolve.errors import InputError

_HEAD = 2**16  # characters from which the layout is found
_TOTAL = re.compile(r"\b(totals?|sum|summe|gesamt)\b", re.IGNORECASE)


class Table:
    """The chosen columns of an open text file. `with_index` adds those that may name the rows."""

    def __init__(
        self, text: Text, file: File, name: str, vector: bool = False, with_index: bool = False
    ) -> None:
        head = text.read(_HEAD)
        for _ in range(20):  # long comments, or rows so long that there are too few to judge by
            if len(head) < 2**22 and sum(line[:1] not in "#%" for line in head.split("\n")) < 8:
                head += text.read(_HEAD)
        lines = head.split("\n")
        layout = find_layout(lines, file, name, vector)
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
        self._parser = Parser(name, layout, self.chosen.numbers, texts)
        self._text, self._name, self._head = text, name, "\n".join(lines[layout.start - 1 :])

    def pieces(self) -> Iterator[Parsed]:
        """The numbers of some rows at a time, with their labels and their ids if those were asked for."""
        count, sums, last_row, last_line = 0, 0.0, None, ""
        for chunk in chain([self._head], self._text.chunks()):
            numbers, texts = self._parser.parse(chunk)
            if len(numbers):
                with np.errstate(all="ignore"):
                    count, sums, last_row = count + len(numbers), sums + numbers.sum(axis=0), numbers[-1]
                last_line = chunk.rstrip("\n\t ,;").rpartition("\n")[2]
                yield numbers, texts
        if last_row is None:
            raise InputError(f"{self._name} has a header but no rows of numbers")
        if (
            count > 2
            and _TOTAL.search(last_line)
            and np.isclose(sums, 2 * last_row, 1e-3)[last_row != 0].any()
        ):
            raise InputError(f"{self._name} ends with a row of totals ({last_line[:40]!r}); delete that row")
        if self._text.legacy:
            warnings.warn(
                f"{self._name} is not in the UTF-8 encoding, so its names and labels were read as "
                "Windows-1252; if they look wrong, save it as UTF-8, or name its code page in the "
                "environment, as in PARSOLVE_ENCODING=cp1251",
                stacklevel=2,
            )


def read_table(file: File, name: str, vector: bool) -> ArrayRows:
    pieces: list[np.ndarray] = []
    columns: list[list[str]] = []
    with Text(file.path) as text:
        table, size = Table(text, file, name, vector, with_index=True), 0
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
