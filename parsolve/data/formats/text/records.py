"""Splitting lines into rows of cells, given the delimiter."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

COMMENT_MARKS = ("#", "%", "//", "```")
LETTER_FIRST = re.compile(r"\D*?[^\W\d]")
FEWEST_ROWS = 8  # to judge a layout by, however long they are: a title, a header and units are outvoted

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 4000  # more would cost time, and hardly change a vote
_ERROR_CELL = re.compile(r"#(N/A|NV|[A-Z/0]{3,8}[!?]|#+(?=[,;\t]\s*[-\d]))")  # of a spreadsheet
_REMARK = re.compile(r"^([-+\d.,;eE\s]*[\d.])\s+#\s.*")  # after a row of numbers


class Record(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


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


def sample(lines: list[str], delimiter: str) -> list[Record]:
    rows: list[Record] = []
    cells = 0
    for row in islice((row for row in records(lines, delimiter) if not row.comment), _SAMPLE_ROWS):
        rows.append(row._replace(cells=[cell.strip() for cell in row.cells]))
        if (cells := cells + len(row.cells)) > _SAMPLE_CELLS and len(rows) >= FEWEST_ROWS:
            break
    return rows


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=0)]
