"""Finding the delimiter of a text table: step 1 of layout.py."""

import re
import warnings
from collections import Counter
from itertools import islice, takewhile
from typing import NamedTuple

from parsolve.data.formats.text.numbers import is_number
from parsolve.data.formats.text.records import COMMENT_MARKS, LETTER_FIRST, sample, trimmed
from parsolve.errors import InputError

_LINES, _CHARACTERS = 60, 2000  # what is judged is small, since every candidate splits it
_NUMERIC_SHARE = 0.8  # of the cells in a row of numbers; the rest may be labels


class _Regularity(NamedTuple):
    """How well a delimiter splits. The greater is the better, and an earlier field counts first."""

    is_no_padding: bool
    finds_numbers: bool = False
    mostly_numbers: bool = False
    even_rows: int = -1
    digits: int = 0


def find_delimiter(lines: list[str], name: str, vector: bool) -> str:
    """The delimiter that makes the most regular table of numbers. A single column gets a tab."""
    lines = [line[:_CHARACTERS] for line in islice(filter(_is_content, lines), _LINES)]
    if not lines or _has_decimal_commas(lines, name, vector):
        return "\t"
    body = [line for line in lines if not LETTER_FIRST.match(line)] or lines[-1:]
    present = [d for d in "\t;|," if d == "\t" or any(d in line for line in lines)]
    # Without spaces, two tabs in a row are an empty cell and no padding.
    present += [" "] * any(" " in line.strip() for line in body)
    return max(present, key=lambda delimiter: _regularity(lines, delimiter))


def _has_decimal_commas(lines: list[str], name: str, vector: bool) -> bool:
    """Whether lines like "1,5" are one number each, and not two."""
    above = list(takewhile(LETTER_FIRST.match, lines))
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


def _regularity(lines: list[str], delimiter: str) -> _Regularity:
    rows = [trimmed(row.cells) for row in sample(lines, delimiter)]
    data = [(row, numbers) for row in rows if (numbers := list(filter(is_number, row)))]
    if delimiter in " \t" and any(re.search(r"\d[,;]$", cell) for row, _ in data for cell in row[:-1]):
        return _Regularity(is_no_padding=False)  # it follows another delimiter
    widths = Counter(len(row) for row in [row for row, _ in data] or rows)
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    found = bool(data) and (any(map(is_number, rows[-1])) or 2 * len(data) >= len(rows))
    share = 1 if delimiter == " " else _NUMERIC_SHARE
    pure = width > 1 and 2 * sum(len(numbers) >= share * len(row) for row, numbers in data) > len(data)
    if delimiter == " " and not pure:  # it may be cutting up labels like "Room 22"
        return _Regularity(True, found)
    digits = sum(character.isdigit() for _, numbers in data for cell in numbers for character in cell)
    even_rows = sum(len(row) == width for row in rows) if width > 1 else 0
    return _Regularity(True, found, pure, even_rows, digits)


def _is_content(line: str) -> bool:
    return bool(line.strip("\t;|, ")) and not line.lstrip().startswith(COMMENT_MARKS)
