"""The ways to write a number."""

import re
from collections.abc import Iterable

from parsolve.errors import InputError

TRUTHS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"|<?nan?>?|n/a|null|none|missing|#NV|#[A-Z/0]{3,8}[!?]?|[-?.]+", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans("−－．，\xa0\u202f\u2009’dD", "--.,   'ee") | {ord("∞"): "inf"}
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"  # digits, perhaps grouped
        rf"(?:[{mark}]\d{repeat})?|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)",
        re.IGNORECASE,
    )
    for mark, other, repeat in (".,*", ",.+")
}


def to_number(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`. Other separators must group the digits in threes."""
    match = _NUMBER[mark].fullmatch(cell.strip().translate(_TYPOGRAPHY))
    return None if match is None else float(match[0].replace(match[1] or " ", "").replace(",", "."))


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell)) or any(to_number(cell, mark) is not None for mark in ".,")


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or one of the marks of a missing value."""
    return _MISSING.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str], delimiter: str, name: str) -> str | None:
    """The decimal mark that `cells` show, if any. A cell like 1,234 does not show it."""
    doubtful: dict[str, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            if point is not None:
                doubtful.setdefault("." if "." in cell else ",", cell.strip())
    usual = "," if delimiter == ";" else "."  # semicolons are used where the comma is the decimal mark
    if odd := doubtful.get("." if usual == "," else ","):
        raise InputError(
            f"{name}: in {odd!r} the separator may mark decimals or thousands, and no other number tells. "
            f"Remove the thousands separators or, for decimals, write one number as {odd}0"
        )
    return usual if doubtful else None
