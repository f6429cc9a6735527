"""MPS and LP files, read by HiGHS. What HiGHS would drop or assume in silence is refused or reported."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.data.formats.archives import require_room
from parsolve.data.formats.base import Request, damaged, reading, require_file, require_memory
from parsolve.data.formats.dialects import PlainLp, is_by_glpk, is_by_or_tools, plain_mps
from parsolve.data.formats.text.decoding import Text
from parsolve.data.formats.text.numbers import to_number
from parsolve.data.headers import listed
from parsolve.errors import InputError

if TYPE_CHECKING:
    import highspy

HEAD = 2**16
"""The characters by which the format of a text is told."""
_ENDING = re.compile(r"\.(mps|lp)(\.(gz|bz2|xz|zip|tar|tgz))*$", re.IGNORECASE)
_COMMENT_LINE = re.compile(r"^[*\\].*", re.MULTILINE)
_MPS_START = re.compile(r"(NAME\b.*\n\s*)?(OBJ[A-Z]+\s+\S+\s+)*ROWS\s*\n\s*[NLGE]\s")
_LP_START = re.compile(r"(min|max)(imi[sz]e|imum)?\s", re.IGNORECASE)
_LP_ROWS = re.compile(r"^\s*(subject to|such that|st|s\.t\.)\s|^\s*\w+: ", re.IGNORECASE | re.MULTILINE)
_COPIES = 10  # a model takes so many times the size of its text while it is read
_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
    "infinite_bound": 1e30,
}
_NO_BOUND = 1e20  # some solvers write exactly this for infinity
_HARMLESS = re.compile("with spaces|coefficients are summed|inconsistent bounds|negative upper bound")
_WITH_NUMBERS = ("COLUMNS", "RHS", "RANGES", "BOUNDS")
_SECTIONS = ("ROWS", *_WITH_NUMBERS, "OBJSENSE", "OBJNAME", "ENDATA")


@dataclass(frozen=True, eq=False)
class Model:
    """A linear program as its file states it: lower ≤ A @ x ≤ upper, with objective cost·x + offset."""

    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    column_lower: np.ndarray
    column_upper: np.ndarray
    cost: np.ndarray
    offset: float
    maximize: bool
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]


def is_model(path: str) -> bool:
    """Whether `path` is an MPS or LP file. One that cannot be read is judged by its name."""
    try:
        with reading(path):
            require_file(path)
            with Text(path) as text:
                return model_form(text.own_name, text.read(HEAD)) is not None
    except InputError:
        return _ENDING.search(path) is not None


def model_form(name: str, head: str) -> str | None:
    """Which of "mps" and "lp" a text is that starts with `head`, or else is named as."""
    content = _COMMENT_LINE.sub("", head).lstrip()
    if _MPS_START.match(content):
        return "mps"
    if _LP_START.match(content) and _LP_ROWS.search(content):
        return "lp"
    return ending[1].lower() if (ending := _ENDING.search(name)) else None


def open_rows(request: Request) -> NoReturn:
    raise InputError(
        f"{request.name} is a linear program, not an array or a table, so no rows or columns can be chosen "
        "from it; in Python, read it with parsolve.read_lp"
    )


def read_model(path: str) -> Model:
    """Read an LP or MPS file. One that is not seen to be LP is read as MPS."""
    with reading(path):
        require_file(path)
        require_room(path, path, _COPIES)
        with Text(path) as file:
            text = _whole_text(file)
        plain = PlainLp(text) if model_form(file.own_name, text[:HEAD]) == "lp" else None
        text, restored = (plain.text, plain.restored) if plain else (plain_mps(text), str)
        outline = None if plain else _Outline(text, path)
        lp, fixed = _parse(text, "lp" if plain else "mps", path, restored)
        a = lp.a_matrix_
        A = sp.csc_array((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_)).tocsr()
        lower, upper = _sides(lp.row_lower_, lp.row_upper_)
        lo, hi = _sides(lp.col_lower_, lp.col_upper_)
        rows, columns = (tuple(map(restored, names)) for names in (lp.row_names_, lp.col_names_))
        cost, offset = np.array(lp.col_cost_), lp.offset_ + (plain.constant if plain else 0)
        maximize = lp.sense_.name == "kMaximize"
        if not (np.isfinite(A.data).all() and np.isfinite(cost).all() and np.isfinite(offset)):
            raise InputError(f"{path} has a coefficient that is not finite; correct it")
        if outline:
            outline.check(columns, fixed)
            outline.free_negative_columns(columns, lo, hi)
            maximize = outline.maximizes()
            if offset and is_by_glpk(text):
                _warn(f"{path}: the objective's constant is read as {offset:g}; GLPK gives it the other sign")
        _relax(lp.integrality_, lo, hi, path)
    return Model(A, lower, upper, lo, hi, cost, offset, maximize, rows, columns)


def _whole_text(text: Text) -> str:
    chunks, size = [], 0
    for chunk in text.chunks():
        require_memory(_COPIES * (size := size + len(chunk)), text.path)
        if "\0" in chunk:
            raise damaged(text.path, "it holds a null byte")
        chunks.append(chunk)
    return "".join(chunks)


def _parse(text: str, form: str, path: str, restored: Callable[[str], str]) -> tuple[highspy.HighsLp, bool]:
    """HiGHS's model, and whether it read the file as fixed-format. It gets plain text under a plain name."""
    import highspy

    highs, log = highspy.Highs(), []
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.cbLogging.subscribe(lambda event: log.append(restored(event.message)))
    with tempfile.TemporaryDirectory() as folder:
        with open(copy := os.path.join(folder, f"model.{form}"), "w", encoding="utf-8") as file:
            file.write(text + "\n")
        failed = highs.readModel(copy) == highspy.HighsStatus.kError
    notes = [n.partition(":")[2].strip().replace(copy, path) for n in log if n.startswith(("WARN", "ERROR"))]
    small = [note for note in notes if re.search(r"\|value\|.*ignored", note)]
    faults = [note for note in notes if note not in small and (failed or not _HARMLESS.search(note))]
    if failed or faults or highs.getNumCol() == 0:
        cause = faults[0].removesuffix(": ignored") if faults else "it has no variables"
        raise InputError(f"{path} is no valid {form.upper()} file: {cause[:600]}")
    if highs.getHessianNumNz():
        raise InputError(f"{path} has a quadratic objective; only linear programs can be read")
    if small:
        _warn(f"{path}: coefficients of at most 1e-12 are read as 0; if they matter, scale their rows up")
    return highs.getLp(), any("with spaces" in note for note in notes)


def _sides(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array(lower, dtype=np.float64), np.array(upper, dtype=np.float64)
    return np.where(low == -_NO_BOUND, -np.inf, low), np.where(high == _NO_BOUND, np.inf, high)


def _relax(integrality: list[highspy.HighsVarType], lo: np.ndarray, hi: np.ndarray, path: str) -> None:
    kinds = np.array([kind.name for kind in integrality], dtype=str)
    if count := np.isin(kinds, ("kInteger", "kSemiInteger")).sum():
        _warn(f"{path}: {count} integer variables are relaxed to continuous ones")
    if len(semi := np.flatnonzero(np.isin(kinds, ("kSemiContinuous", "kSemiInteger")))):
        lo[semi], hi[semi] = np.minimum(lo[semi], 0), np.maximum(hi[semi], 0)
        _warn(f"{path}: {len(semi)} semi-continuous variables are relaxed to a range that includes 0")


class _Outline:
    """The lines of an MPS file by section: enough to check HiGHS's reading of it."""

    def __init__(self, text: str, path: str) -> None:
        self.path = path
        self.lines: dict[str, list[str]] = {section: [] for section in ("", *_SECTIONS)}
        self.pulp_maximizes = text.startswith("*SENSE:Max")
        self.by_or_tools = is_by_or_tools(text)
        section = ""
        for line in text.split("\n"):
            words = line.split(None, 2)
            if not words or line[0] == "*":
                continue
            first = words[0].upper()
            if first in _SECTIONS and (len(words) == 1 or (first.startswith("OBJ") and line[0] > " ")):
                self.lines[section := first] += words[1:]
            elif first in ("NAME", "OBJSENSE") and section in _WITH_NUMBERS:
                raise InputError(f"{path}: the name {words[0]!r} would be read as a keyword; rename it")
            elif len(words) == 1 and line[0] > " " and section in ("ROWS", *_WITH_NUMBERS):
                section = ""  # one that HiGHS will refuse, or whose content is refused later
            elif section != "ENDATA":
                self.lines[section].append(line)
        if section != "ENDATA":
            raise damaged(path, "an MPS file ends with ENDATA")

    def check(self, columns: tuple[str, ...], fixed: bool) -> None:
        declared = {line.split(None, 1)[0] for line in self.lines["COLUMNS"] if "'MARKER'" not in line}
        odd = declared ^ {name.split(" ")[0] for name in columns}
        bounded = {word for line in self.lines["BOUNDS"] for word in line.split()[1:3]} if odd else set()
        if misplaced := odd - (bounded - declared):
            raise InputError(f"{self.path}: the column {min(misplaced)!r} is misplaced")
        if odd and not self.by_or_tools:  # which writes unused variables so; elsewhere it may be a misprint
            _warn(f"{self.path}: {listed(sorted(odd))} has bounds but is not in COLUMNS, so no row uses it")
        free_rows = [line.split()[1] for line in self.lines["ROWS"] if line.split()[0] == "N"]
        if any([name.strip()] != free_rows[:1] for name in self.lines["OBJNAME"]):
            raise InputError(f"{self.path}: the objective that OBJNAME names must be the first N row")
        for section in _WITH_NUMBERS if fixed else ():  # that parser reads what it can of a bad number
            for line in self.lines[section]:
                fields = filter(str.strip, (line[22:39], line[47:]))
                if "'MARKER'" not in line and not all(_is_plain_number(field) for field in fields):
                    raise InputError(f"{self.path}: {line.strip()!r} is neither free nor fixed MPS format")

    def free_negative_columns(self, columns: tuple[str, ...], lo: np.ndarray, hi: np.ndarray) -> None:
        """By the MPS convention, a negative upper bound takes the default lower bound of 0 away."""
        stated = {w for line in self.lines["BOUNDS"] if line.split()[0] in ("LO", "LI") for w in line.split()}
        if free := [j for j in np.flatnonzero((lo == 0) & (hi < 0)) if columns[j].split()[0] not in stated]:
            lo[free] = -np.inf
            _warn(f"{self.path}: {columns[free[0]]!r} has a negative upper bound, so it gets no lower bound")

    def maximizes(self) -> bool:
        """HiGHS takes "OBJSENSE MAXIMIZE" on one line for minimizing."""
        sense = [line.strip().upper() for line in self.lines["OBJSENSE"]]
        if sense and not sense[0].startswith(("MAX", "MIN")):
            raise InputError(f"{self.path}: OBJSENSE must be MAX or MIN, not {sense[0]!r}")
        if self.pulp_maximizes and not sense:
            _warn(f"{self.path} is maximized, as its first comment says; an OBJSENSE section would settle it")
        return sense[0].startswith("MAX") if sense else self.pulp_maximizes


def _is_plain_number(field: str) -> bool:
    return to_number(field, ".") is not None and not re.search(r"[,'dD]|\S \S", field)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
