"""Telling a table's header from its titles, units and data: steps 2 and 3 of layout.py."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

from parsolve.data.formats.text.numbers import TRUTHS, is_missing, is_number
from parsolve.data.formats.text.records import LETTER_FIRST, Record, trimmed
from parsolve.data.headers import folded
from parsolve.errors import InputError

_ENDS_IN_NUMBER = re.compile(r"[\s$€£~<>][-+]?\d+([.,]\d+)?$")
_CODE = re.compile(r"\d+([-/_x]\d+)+")  # names like 2019-01 and 28x28

# A first row 0, 1, 2, ... may be data, or the names that pandas makes up.
_LONGEST_CHANCE_COUNT = 20  # cells; data hardly count up for longer
_LONGEST_LIKELY_COUNT = 2  # a row 0 or 0, 1 is common in data
_TELLING_FLOATS = 6  # so many cells with a point, below a row without any, set that row apart


class FirstRows:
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
            if self.numeric and numbers[row.line] >= self.numeric and len(trimmed(row.cells)) <= self.width
        )
        self.first = next(full, len(rows))
        """The first row that has a number wherever most rows have one."""

    def header(self) -> Record | None:
        """The row with the names that were asked for, or else with words, or else that counts up."""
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
        if header and count == len(rows):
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
        wide = self.needed <= len(row.cells) and len(trimmed(row.cells)) <= self.width
        enough = 2 * _filled(row) > len(self.numeric) and (_filled(row) > 1 or len(self.numeric) < 2)
        indexed = row.cells[0] == "" and all(row.cells[1:])
        return (wide and (enough or indexed)) or self._lacks_index_name(row)

    def _is_heading(self, row: Record) -> bool:
        cells = [row.cells[j] for j in self.numeric if j < len(row.cells)] if self.numeric else row.cells
        numbers = list(filter(is_number, row.cells))
        if not self.numeric and any(cell.lower() in TRUTHS for cell in row.cells):
            return False
        if numbers:
            return any(map(_is_word, cells)) and len(numbers) > 1 and _counts_up(numbers, "0")
        coded = (
            len(cells) > 1 and len(set(cells)) == len(cells) and all(_CODE.fullmatch(cell) for cell in cells)
        )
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
        cells, below = trimmed(row.cells), [other.cells for other in self.rows if other.line > row.line]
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
        stands_apart = floats and len(numbers) > 1 and len(numbers) * len(below) >= _TELLING_FLOATS
        if years or len(numbers) > _LONGEST_CHANCE_COUNT or stands_apart:
            warnings.warn(
                f"{where} is taken as column names; if it is data, write {numbers[0]}.0", stacklevel=2
            )
            return True
        doubt = "may be data, or the column names that pandas writes; write 0.0 for 0, or name the columns"
        if len(numbers) > _LONGEST_LIKELY_COUNT:
            raise InputError(f"{where} {doubt}")
        if floats or len(numbers) > 1:
            warnings.warn(f"{where} is taken as data. It {doubt}", stacklevel=2)
        return False


def _is_word(cell: str) -> bool:
    """Whether `cell` could be a name, and is neither a missing value nor one like "12 kg" or "about 1.5"."""
    if (number := _ENDS_IN_NUMBER.search(cell)) and number[1]:
        return False
    return bool(LETTER_FIRST.match(cell)) and not is_missing(cell) and not is_number(cell)


def are_truths(cells: Sequence[str]) -> bool:
    """Whether the cells of a column are true or false, where they are not missing."""
    present = {cell.lower() for cell in cells if not is_missing(cell)}
    return bool(present) and present <= TRUTHS.keys()


def are_words(cells: Sequence[str]) -> bool:
    """Whether the cells of a column are names or remarks, and cannot be numbers gone wrong.

    A name may end in a number, like "ford 500". If all do, they may as well be amounts, like "USD 500".
    """
    present = [cell for cell in cells if not is_missing(cell)]
    plain = sum(_is_word(cell) and not _ENDS_IN_NUMBER.search(cell) for cell in present)
    if not plain or any(is_number(cell) or cell.lower() in TRUTHS for cell in present):
        return False
    return 2 * plain > len(present) or all(map(_is_word, present))


def _counts_up(cells: Sequence[str], first: str) -> bool:
    return all(cell == str(count) for count, cell in enumerate(cells, int(first)))


def _filled(row: Record) -> int:
    return sum(map(bool, row.cells))
