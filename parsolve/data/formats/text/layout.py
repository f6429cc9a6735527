"""Finding the layout of a text table from its first lines: the delimiter, the header and the data.

A file states none of these, so they are inferred from what a table of numbers looks like: most of its rows
have equally many cells, with numbers in the same columns.

1. The delimiter (delimiter.py) is the one of a `sep=` line. Otherwise each candidate splits the first lines,
   and the one that gives the most regular table of numbers wins.
2. The first rows (records.py) vote on the width and on which columns are numeric. The first row that has a
   number in all of those is data, or a header of numbers.
3. The header (header.py) is sought down to that row. Titles above it, and units below it, are passed over.
4. The remaining rows tell which columns are empty, or hold text.

A line is passed over only if it cannot be data. Whatever is in doubt is left to the parser, which names the
cell that it cannot read, or gets a warning or an error here. docs/files.md lists those cases.
"""

import re
from dataclasses import dataclass

from parsolve.data.formats.text.delimiter import find_delimiter
from parsolve.data.formats.text.header import FirstRows, are_truths, are_words
from parsolve.data.formats.text.numbers import is_number
from parsolve.data.formats.text.records import COMMENT_MARKS, records, sample, trimmed
from parsolve.data.headers import LooseNames, folded, is_position
from parsolve.data.rows import File
from parsolve.errors import InputError


@dataclass(frozen=True)
class Layout:
    delimiter: str
    """A space stands for any run of spaces and tabs."""
    width: int
    start: int
    """The line at which the data start, counting from 1."""
    names: tuple[str, ...] | None = None
    text: frozenset[int] = frozenset()
    """Columns in which most cells are no numbers."""
    words: frozenset[int] = frozenset()
    """Those of them that cannot be numbers gone wrong."""
    truths: frozenset[int] = frozenset()
    """Those of them that hold true and false."""
    blank: frozenset[int] = frozenset()
    """Columns with neither a name nor values."""
    index: bool = False
    """Whether the first column is the row index that pandas and R write."""


def find_layout(
    lines: list[str], file: File, name: str, vector: bool, delimiter: str | None = None
) -> Layout:
    """The layout of the table that starts with `lines`. With `vector`, one row or column is expected."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        delimiter, lines = delimiter or declared[1], ["", *lines[1:]]
    delimiter = delimiter or find_delimiter(lines, name, vector)
    rows = sample(lines, delimiter)
    if not rows:
        raise InputError(f"{name} is empty: it has no rows of numbers")
    wanted = (*(file.columns or ()), *file.without, file.label, file.id)
    asked = {folded(c) for c in wanted if c and not is_position(c)}
    top = FirstRows(rows, name, delimiter, asked)
    header = top.header()
    body = [row for row in rows if row.line > header.line] if header else rows
    body = body[top.passed_over(body, header) :]
    if not body and header is None:
        raise InputError(f"{name} has no rows of numbers; it starts with {lines[rows[0].line - 1][:40]!r}")
    width = top.width if body else len(trimmed(rows[-1].cells))
    names = top.names(header, width) if header else _commented_names(lines, rows[0].line, delimiter, width)
    filled = {j for row in body for j, cell in enumerate(row.cells) if cell}
    text = {j for j in filled if j < width and j not in top.numeric}
    cells = {j: [row.cells[j] for row in body if j < len(row.cells)] for j in text}
    above = [row.line for row in rows if not body or row.line < body[0].line]
    return Layout(
        delimiter,
        width,
        start=max(above, default=1 if declared else 0) + 1,
        names=names,
        text=frozenset(text if body else [0]),
        words=frozenset(j for j in text if len(body) > 1 and are_words(cells[j])),
        truths=frozenset(j for j in text if are_truths(cells[j])),
        blank=frozenset(j for j in range(width) if body and j not in filled and not (names and names[j])),
        index=names is not None and width > 1 and names[0] in ("", "Unnamed: 0"),
    )


def _commented_names(lines: list[str], start: int, delimiter: str, width: int) -> LooseNames | None:
    """The names in a comment just above the data, as NumPy's `savetxt` writes them."""
    above = lines[start - 2].strip() if start > 1 else ""
    row = next(records([above.lstrip("#%/ ")], delimiter), None)
    if row is None or len(row.cells) != width or any(map(is_number, row.cells)):
        return None
    return LooseNames(cell.strip() for cell in row.cells) if above.startswith(COMMENT_MARKS) else None
