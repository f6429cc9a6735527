"""Constraints as solvers see them: checked blocks, whose rows can be sharded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends import OperatorBlocks
from parsolve.data import Block, LinearOperator, Rows, returned
from parsolve.errors import InputError

Side = Rows | np.ndarray | float
"""A number for all rows, or one for each: as `Rows` beside a matrix, and as a vector beside an operator."""


@dataclass(frozen=True)
class CheckedLinear:
    """lower ≤ A @ x ≤ upper."""

    name: str
    A: Rows | LinearOperator | OperatorBlocks
    lower: Side
    upper: Side
    names: Sequence[str] | None = None
    row_norms: np.ndarray | None = None
    may_fail: int = 0
    """How many rows may break their sides."""

    @property
    def unknowns(self) -> int:
        return self.A.shape[1]


@dataclass(frozen=True)
class CheckedSmooth:
    """g(x, *rows) ≤ 0, with the rows of `data` kept in their own type."""

    name: str
    g: Callable[..., ArrayLike]
    jac: Callable[..., ArrayLike]
    hess: Callable[..., ArrayLike] | None = None
    data: tuple[Rows, ...] = ()
    unknowns: int | None = None
    convex: bool = True
    """Whether a linearization is sure to be a valid cut, as a proof of infeasibility needs."""
    exact: bool = False
    """Whether g is a distance, so that a subgradient step is the exact projection."""
    header: Rows | None = None
    """A matrix with a column for each unknown, which may name them."""

    def values(self, x: np.ndarray, rows: Sequence[Block]) -> np.ndarray:
        """g(x, *rows) as a float64 vector, with its shape checked. The function gets a copy of x."""
        found = np.atleast_1d(np.asarray(self.g(x.copy(), *rows)))
        if found.ndim != 1 or found.dtype.kind not in "iuf" or (rows and len(found) != rows[0].shape[0]):
            wanted = (
                f"one real number for each of the {rows[0].shape[0]} rows it got" if rows else "a real vector"
            )
            raise InputError(f"{self.name} must return {wanted}, not {found.dtype} of shape {found.shape}")
        return found.astype(np.float64)

    def gradients(self, x: np.ndarray, rows: Sequence[Block], count: int) -> Block:
        """jac(x, *rows) as a float64 array or CSR array of shape (count, len(x))."""
        found = returned(self.jac(x.copy(), *rows), f"the jac of {self.name}")
        if found.ndim < 2 and 1 in (count, len(x)) and np.prod(found.shape) == count * len(x):
            found = found.reshape(count, len(x))
        if found.shape != (count, len(x)) or found.dtype.kind not in "iuf":
            raise InputError(
                f"the jac of {self.name} must return real numbers of shape {(count, len(x))}, one gradient "
                f"per row, not {found.dtype} of shape {found.shape}"
            )
        return found.astype(np.float64, copy=False)


Checked = CheckedLinear | CheckedSmooth


def checked_sides(
    name: str, start: int, count: int, lower: ArrayLike, upper: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """A part's sides as float64 vectors of length `count`. A number is spread without taking memory."""
    lower, upper = (np.broadcast_to(np.asarray(side, dtype=np.float64), count) for side in (lower, upper))
    if not (fine := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        i = int(fine.argmin())
        cure = (
            "use ±inf for a missing side" if np.isnan([lower[i], upper[i]]).any() else "no value meets both"
        )
        raise InputError(
            f"row {start + i} (counting from 0) of {name} has lower {lower[i]} and upper {upper[i]}; {cure}"
        )
    return lower, upper
