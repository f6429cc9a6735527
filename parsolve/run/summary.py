"""A result in a few lines, as text for a terminal and as HTML for a notebook.

A result's `_details` gives its own lines and tables. Nothing here grows with the size of the problem.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple, Protocol

import numpy as np

LISTED = 20
"""A table of up to this many rows is shown whole. Of a longer one, half as many are shown."""
_HEAVIEST = 8  # rows that are named for a certificate, or for multipliers


class Labels(Protocol):
    """Names by position: a tuple, an array or a pandas index."""

    def __getitem__(self, position: int, /) -> object: ...


class BlockNames(NamedTuple):
    """What the caller has called some consecutive rows: as a whole, and one by one."""

    size: int
    name: str | None = None
    rows: Labels | None = None


@dataclass(frozen=True)
class Names:
    """The caller's words for the unknowns, and for the first blocks of rows. Numbers serve for the rest."""

    unknowns: Labels | None = None
    blocks: Sequence[BlockNames] = ()

    def unknown(self, number: int) -> str:
        return str(number if self.unknowns is None else self.unknowns[number])

    def row(self, number: int, unnamed: str = "row {}") -> str:
        place = number
        for block in self.blocks:
            if place < block.size:
                if block.name is not None:
                    return f"{block.name}[{place if block.rows is None else block.rows[place]}]"
                return unnamed.format(number) if block.rows is None else str(block.rows[place])
            place -= block.size
        return unnamed.format(number)

    def heaviest(self, weights: np.ndarray) -> str:
        """How many rows have a weight, and the names of those with the largest."""
        used = weights.nonzero()[0]
        rows = used[(-abs(weights[used])).argsort(kind="stable")[:_HEAVIEST]]
        listed = [self.row(row) for row in rows] + ["..."] * (len(used) > _HEAVIEST)
        return f"({len(used)}): {', '.join(listed) or 'none'}"


@dataclass(frozen=True)
class Table:
    """A table of `size` rows, whose `cells` are formed only for those that are shown."""

    headings: Sequence[str]
    size: int
    cells: Callable[[int], Sequence[str]]
    line: str | None = None
    """The format of a row as text. Without it, the cells stand in columns under their headings."""
    most: int = LISTED

    @property
    def shown(self) -> int:
        return self.size if self.size <= self.most else min(self.most, LISTED // 2)

    def _rows(self) -> list[Sequence[str]]:
        return [self.cells(row) for row in range(self.shown)]

    def _rest(self) -> list[str]:
        return [f"... and {self.size - self.shown:,} more"] * (self.size > self.shown)

    def lines(self) -> list[str]:
        if self.line is not None:
            return [self.line.format(*row).rstrip() for row in self._rows()] + self._rest()
        rows = [self.headings, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows] + self._rest()

    def html(self) -> str:
        rows = [_tagged("th", self.headings), *(_tagged("td", row) for row in self._rows())]
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>{_tagged('div', self._rest())}"


Detail = str | Table


def unknowns(x: np.ndarray, names: Names, errors: np.ndarray | None = None) -> Iterator[Detail]:
    """x entry by entry, with any standard `errors`. Of a long x without names, only the range says much."""
    if len(x) > LISTED:
        yield f"x has {len(x):,} entries, from {x.min():.6g} to {x.max():.6g}"
        if names.unknowns is None:
            return

    def cells(j: int) -> tuple[str, str]:
        error = "" if errors is None or np.isnan(errors[j]) else f" +- {errors[j]:.3g}"
        return names.unknown(j), f"{x[j] + 0.0:.10g}{error}"

    yield Table(("unknown", "x"), len(x), cells, "  x[{}] = {}")


def as_text(details: Sequence[Detail]) -> str:
    return "\n".join(line for one in details for line in ([one] if isinstance(one, str) else one.lines()))


def as_html(details: Sequence[Detail]) -> str:
    parts = (_tagged("div", [one]) if isinstance(one, str) else one.html() for one in details)
    return f"<div>{''.join(parts)}</div>"


def _tagged(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
