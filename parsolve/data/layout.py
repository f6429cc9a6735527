"""Finding the layout of a text table from its first lines: the delimiter, the header and the data.

A line is passed over only if it cannot be data. Whatever is in doubt is left to the parser, which names the
cell that it cannot read, or gets a warning or an error here.
"""

from __future__ import annotations

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import NamedTuple

from parsolve.data.columns import LooseNames, folded, is_position
from parsolve.data.rows import File
from parsolve.data.text import is_number
from parsolve.errors import InputError

COMMENT_MARKS = ("#", "%", "//", "```")

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 4000
_MISSING = re.compile(r"nan?|n/a|null|none|missing|#[A-Z/0]{3,8}[!?]?|[-?.]+", re.IGNORECASE)
_ERROR_CELL = re.compile(r"#(N/A|NV|[A-Z/0]{3,8}[!?]|#+(?=[,;\t]\s*[-\d]))")
_ENDS_IN_NUMBER = re.compile(r"[\s$€£~<>][-+]?\d+([.,]\d+)?$")
_LETTER_FIRST = re.compile(r"\D*?[^\W\d]")
_CODE = re.compile(r"\d+([-/_x]\d+)+")  # names like 2019-01 and 28x28
_TRUTH = ("true", "false")
_REMARK = re.compile(r"^([-+\d.,;eE\s]*[\d.])\s+#\s.*")


class Record(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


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
    blank: frozenset[int] = frozenset()
    """Columns with neither a name nor values."""
    index: bool = False
    """Whether the first column is the row index that pandas and R write."""


def records(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Record]:
    """The rows that are not empty. A quoted cell may span lines."""
    spaced = delimiter == " "
    numbered = enumerate((line.replace("\t", " ").strip() for line in lines) if spaced else lines, first)
    for number, line in numbered:
        comment = line.lstrip().startswith(COMMENT_MARKS) and not _ERROR_CELL.match(line.lstrip())
        if "#" in line:
            line = _REMARK.sub(r"\1", line)
        if '"' in line:
            following = () if comment else (f"{more}\n" for _, more in numbered)
            cells = next(
                csv.reader(chain([f"{line}\n"], following), delimiter=delimiter, skipinitialspace=True)
            )
        else:
            cells = list(filter(None, line.split(" "))) if spaced else line.split(delimiter)
        if any(map(str.strip, cells)):
            yield Record(number, cells, comment)


def find_layout(lines: list[str], file: File, name: str, vector: bool) -> Layout:
    """The layout of the table that starts with `lines`. With `vector`, one row or column is expected."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        delimiter, lines = declared[1], ["", *lines[1:]]
    else:
        delimiter = _delimiter(lines, name, vector)
    rows = _sample(lines, delimiter)
    if not rows:
        raise InputError(f"{name} is empty: it has no rows of numbers")
    asked = {folded(c) for c in (*(file.columns or ()), file.label, file.id) if c and not is_position(c)}
    top = _Top(rows, name, delimiter, asked)
    header = top.header()
    body = [row for row in rows if row.line > header.line] if header else rows
    body = body[top.passed_over(body, header) :]
    if not body and header is None:
        raise InputError(f"{name} has no rows of numbers; it starts with {lines[rows[0].line - 1][:40]!r}")
    width = top.width if body else len(_trimmed(rows[-1].cells))
    names = top.names(header, width) if header else _commented_names(lines, rows[0].line, delimiter, width)
    filled = {j for row in body for j, cell in enumerate(row.cells) if cell}
    text = {j for j in filled if j < width and j not in top.numeric}
    above = [row.line for row in rows if not body or row.line < body[0].line]
    return Layout(
        delimiter,
        width,
        start=max(above, default=1 if declared else 0) + 1,
        names=names,
        text=frozenset(text if body else [0]),
        words=frozenset(j for j in text if len(body) > 1 and all(_is_remark(row, j) for row in body)),
        blank=frozenset(j for j in range(width) if body and j not in filled and not (names and names[j])),
        index=names is not None and width > 1 and names[0] in ("", "Unnamed: 0"),
    )


def _sample(lines: list[str], delimiter: str) -> list[Record]:
    rows: list[Record] = []
    cells = 0
    for row in islice((row for row in records(lines, delimiter) if not row.comment), _SAMPLE_ROWS):
        rows.append(row._replace(cells=[cell.strip() for cell in row.cells]))
        if (cells := cells + len(row.cells)) > _SAMPLE_CELLS and len(rows) >= 8:
            break
    return rows


def _delimiter(lines: list[str], name: str, vector: bool) -> str:
    """The delimiter that makes the most regular table of numbers. A single column gets a tab."""
    lines = [line[:2000] for line in islice(filter(_is_content, lines), 60)]
    if not lines or _has_decimal_commas(lines, name, vector):
        return "\t"
    body = [line for line in lines if not _LETTER_FIRST.match(line)] or lines[-1:]
    present = [d for d in "\t;|," if d == "\t" or any(d in line for line in lines)]
    # Without spaces, two tabs in a row are an empty cell and no padding.
    present += [" "] * any(" " in line.strip() for line in body)
    return max(present, key=lambda delimiter: _regularity(lines, delimiter))


def _has_decimal_commas(lines: list[str], name: str, vector: bool) -> bool:
    """Whether lines like "1,5" are one number each, and not two."""
    above = list(takewhile(_LETTER_FIRST.match, lines))
    body = [line.strip() for line in lines[len(above) :]]
    if not all(is_number(line) and " " not in line for line in body) or "," not in "".join(body):
        return False
    if above:
        if (single := "," not in above[-1]) and not vector:
            message = f"{name}: {body[0]!r} is read as one number, since {above[-1][:40]!r} is one name"
            warnings.warn(message, stacklevel=2)
        return single
    if len({line.count(",") for line in body}) > 1:
        return vector
    if (vector and len(body) > 1) or any(re.search(r",0\d|^-0,", line) for line in body):
        raise InputError(
            f"{name}: {body[0]!r} may be two numbers, or one with a decimal comma; write decimal points, or "
            "put a header with a name for each column above it"
        )
    return False


def _regularity(lines: list[str], delimiter: str) -> tuple[int, ...]:
    """How well `delimiter` splits: into rows with numbers, into numbers alone, evenly, and by most digits."""
    rows = [_trimmed(row.cells) for row in _sample(lines, delimiter)]
    data = [(row, numbers) for row in rows if (numbers := list(filter(is_number, row)))]
    if delimiter in " \t" and any(re.search(r"\d[,;]$", cell) for row, _ in data for cell in row[:-1]):
        return ()  # it only pads another delimiter
    widths = Counter(len(row) for row in [row for row, _ in data] or rows)
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    found = bool(data) and (data[-1][0] is rows[-1] or 2 * len(data) >= len(rows))
    share = 1 if delimiter == " " else 0.8
    pure = width > 1 and 2 * sum(len(numbers) >= share * len(row) for row, numbers in data) > len(data)
    if delimiter == " " and not pure:  # it may be cutting up labels like "Room 22"
        return (found,)
    digits = sum(character.isdigit() for _, numbers in data for cell in numbers for character in cell)
    return found, pure, sum(len(row) == width > 1 for row in rows), digits


class _Top:
    """The first rows of a table, among which the header is."""

    def __init__(self, rows: list[Record], name: str, delimiter: str, asked: set[str]) -> None:
        self.rows, self.name, self.delimiter, self.asked = rows, name, delimiter, asked
        numbers = {row.line: {j for j, cell in enumerate(row.cells) if is_number(cell)} for row in rows}
        data = [row for row in rows if numbers[row.line]] or rows
        widths = Counter(len(row.cells) for row in data)
        # On a tie, a row that starts with a number counts, or else the last: titles come first.
        in_turn = [*(row for row in data if 0 in numbers[row.line]), *reversed(data)]
        self.width = max((len(row.cells) for row in in_turn), key=widths.__getitem__)
        votes = Counter(j for row in data if len(row.cells) == self.width for j in numbers[row.line])
        self.numeric = {j for j, count in votes.items() if 2 * count >= widths[self.width]}
        self.needed = max(self.numeric, default=self.width - 1) + 1
        full = (
            i
            for i, row in enumerate(rows)
            if self.numeric and numbers[row.line] >= self.numeric and len(_trimmed(row.cells)) <= self.width
        )
        self.first = next(full, len(rows))
        """The first row that has a number wherever most rows have one."""

    def header(self) -> Record | None:
        early = self.rows[: self.first + 1]
        fitting = [row for row in early if self._fits(row)]
        if named := [row for row in fitting if self.asked & set(map(folded, row.cells))]:
            return max(named, key=lambda row: len(self.asked & set(map(folded, row.cells))))
        if worded := [row for row in fitting if self._is_heading(row)]:
            # Group names above the header, and units below it, have gaps or repeat. A title stands apart.
            lines = {row.line for row in early}
            best = max(worded, key=lambda row: (len(set(row.cells) - {""}), row.line + 1 in lines))
            if self.width == 1 and _ENDS_IN_NUMBER.search(best.cells[0]):
                warnings.warn(f"{self.name}: {best.cells[0]!r} is taken as the column's name", stacklevel=2)
            return best
        if self.first > 0 and self._lacks_index_name(above := self.rows[self.first - 1]):
            return above
        return next((row for row in early if self._is_numbering(row)), None)

    def names(self, header: Record, width: int) -> tuple[str, ...]:
        cells = ["", *header.cells] if self._lacks_index_name(header) else header.cells
        return tuple([*cells, *[""] * width][:width])

    def passed_over(self, rows: list[Record], header: Record | None) -> int:
        """How many of `rows`, which follow the header if there is one, are titles or units."""
        above = [row for row in self.rows[: self.first] if header and row.line < header.line]
        for row in above:
            if self._fits(row) and not self._is_title(row):
                raise InputError(
                    f"{self.name}: line {row.line} looks like data, but line {header and header.line} below "
                    "it like the header; delete the line that does not belong"
                )
        count = 0
        while count < len(rows) and (self._is_units if header else self._is_title)(rows[count]):
            count += 1
        if header and count == len(rows) > 0:
            return 0
        for row in rows[:count] + [row for row in above if self._fits(row)]:
            if header is None and count < len(rows) and self.delimiter != " " and _filled(row) > 1:
                raise InputError(
                    f"{self.name}: line {row.line} has {_filled(row)} cells but the rows below have "
                    f"{self.width}; give each column a name, or start the line with # if it is a comment"
                )
            if count < len(rows) and (header or _filled(row) > 1):
                shown = self.delimiter.join(row.cells)[:40]
                warnings.warn(f"{self.name}: line {row.line} ({shown!r}) is skipped as no data", stacklevel=2)
        return count

    def _fits(self, row: Record) -> bool:
        """Whether `row` has a cell for each column."""
        wide = self.needed <= len(row.cells) and len(_trimmed(row.cells)) <= self.width
        enough = 2 * _filled(row) > len(self.numeric) and (_filled(row) > 1 or len(self.numeric) < 2)
        indexed = row.cells[0] == "" and all(row.cells[1:])
        return (wide and (enough or indexed)) or self._lacks_index_name(row)

    def _is_heading(self, row: Record) -> bool:
        cells = [row.cells[j] for j in self.numeric if j < len(row.cells)] if self.numeric else row.cells
        numbers = list(filter(is_number, row.cells))
        if numbers:
            return any(map(_is_word, cells)) and len(numbers) > 1 and _counts_up(numbers, "0")
        coded = len(set(cells)) == len(cells) > 1 and all(_CODE.fullmatch(cell) for cell in cells)
        return any(map(_is_word, cells)) or (coded and bool(self.numeric))

    def _is_units(self, row: Record) -> bool:
        cells = [row.cells[j] for j in self.numeric if j < len(row.cells)]
        return any(map(_is_word, cells)) and not any(
            cell[:1].isdigit() or is_number(cell) or _ENDS_IN_NUMBER.search(cell) for cell in cells
        )

    def _is_title(self, row: Record) -> bool:
        if not any(map(is_number, row.cells)):
            return any(map(_is_word, row.cells)) and (not self._fits(row) or self._is_heading(row))
        return _is_word(row.cells[0]) and 0 in self.numeric and (_filled(row) != self.width or self.width < 3)

    def _lacks_index_name(self, row: Record) -> bool:
        """R leaves out the name of the index column, and its delimiter too."""
        below = [other.cells[0] for other in self.rows[self.first :]]
        indexed = 0 not in self.numeric or (len(below) > 1 and _counts_up(below, "1"))
        short = len(row.cells) == self.width - 1 and row is self.rows[self.first - 1]
        return short and indexed and bool(self.numeric) and all(map(_is_word, row.cells))

    def _is_numbering(self, row: Record) -> bool:
        """Whether `row` is the header 0, 1, 2, ... that pandas writes for unnamed columns, or of years."""
        cells, below = _trimmed(row.cells), [other.cells for other in self.rows if other.line > row.line]
        if not below or not (numbers := list(filter(is_number, cells))):
            return False
        years = len(numbers) > 1 and bool(re.fullmatch(r"(19|20)\d\d", numbers[0]))
        if not _counts_up(numbers, numbers[0] if years else "0"):
            return False
        if cells[0] == "":
            return len(numbers) > 1 or _counts_up([other[0] for other in below], "0")
        places = [j for j, cell in enumerate(cells) if is_number(cell)]
        # pandas spells all of a column alike: with a point, or without.
        whole = [{other[j].lstrip("-").isdigit() for other in below if j < len(other)} for j in places]
        if len(cells) != self.width or any(len(spellings) > 1 for spellings in whole):
            return False
        floats = all(spellings == {False} for spellings in whole)
        where = f"{self.name}: line {row.line} ({', '.join(numbers[:3])}{', ...' * (len(numbers) > 3)})"
        if years or len(numbers) > 20 or (floats and len(numbers) > 1 and len(numbers) * len(below) >= 6):
            warnings.warn(
                f"{where} is taken as column names; if it is data, write {numbers[0]}.0", stacklevel=2
            )
            return True
        doubt = "may be data, or the column names that pandas writes; write 0.0 for 0, or name the columns"
        if len(numbers) > 2:
            raise InputError(f"{where} {doubt}")
        if floats or len(numbers) > 1:
            warnings.warn(f"{where} is taken as data. It {doubt}", stacklevel=2)
        return False


def _commented_names(lines: list[str], start: int, delimiter: str, width: int) -> LooseNames | None:
    """The names in a comment just above the data, as NumPy's `savetxt` writes them."""
    above = lines[start - 2].strip() if start > 1 else ""
    row = next(records([above.lstrip("#%/ ")], delimiter), None)
    if row is None or len(row.cells) != width or any(map(is_number, row.cells)):
        return None
    return LooseNames(cell.strip() for cell in row.cells) if above.startswith(COMMENT_MARKS) else None


def _is_content(line: str) -> bool:
    return bool(line.strip("\t;|, ")) and not line.lstrip().startswith(COMMENT_MARKS)


def _is_word(cell: str) -> bool:
    """Whether `cell` could be a name, and is neither a missing value nor one like "12 kg" or "about 1.5"."""
    if (number := _ENDS_IN_NUMBER.search(cell)) and number[1]:
        return False
    return bool(_LETTER_FIRST.match(cell)) and not _MISSING.fullmatch(cell) and not is_number(cell)


def _is_remark(row: Record, column: int) -> bool:
    cell = row.cells[column] if column < len(row.cells) else ""
    return not cell or (_is_word(cell) and not _ENDS_IN_NUMBER.search(cell) and cell.lower() not in _TRUTH)


def _counts_up(cells: Sequence[str], first: str) -> bool:
    return all(cell == str(count) for count, cell in enumerate(cells, int(first)))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=0)]


def _filled(row: Record) -> int:
    return sum(map(bool, row.cells))
