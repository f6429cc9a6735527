"""The errors that parsolve raises on purpose, and the checks of plain arguments that raise them."""

import inspect
import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message names the argument or file, the row and the cure.

    >>> try:
    ...     ps.feasible_point(ps.Linear([[1, 1]], upper=1), tol=-1)
    ... except ps.InputError as error:
    ...     print(error)
    tol must be zero or a positive number, not -1
    """


class BackendError(RuntimeError):
    """The ranks or workers failed; nothing is known to be wrong with the input.

    With a checkpoint, a second try goes on where the first was cut off:

    >>> rows = ps.Linear([[1, 1]], lower=1)
    >>> try:
    ...     r = ps.feasible_point(rows, checkpoint="solve.ck")
    ... except ps.BackendError:
    ...     r = ps.feasible_point(rows, checkpoint="solve.ck", backend="local")
    >>> r.status
    'feasible'
    """


def callers_level() -> int:
    """The `stacklevel` with which a warning from the calling function names the line that called parsolve."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("parsolve."):
        frame, level = frame.f_back, level + 1
    return level


def positive(value: object, name: str, *, or_zero: bool = False, or_inf: bool = False) -> float:
    """`value` as a float, if it is a positive finite number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (number > 0 or (or_zero and number == 0)) and (or_inf or math.isfinite(number)):
            return number
    raise InputError(f"{name} must be {'zero or ' if or_zero else ''}a positive number, not {value!r}")


def whole_number(value: object, name: str, least: int = 0) -> int:
    """`value` as an int, if it is a whole number (1e6 is one) of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if whole and not isinstance(value, bool) and (number := int(value)) >= least:  # type: ignore[call-overload]
        return number
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    shown = repr(value) if isinstance(value, str | None) else type(value).__name__
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {shown}")
