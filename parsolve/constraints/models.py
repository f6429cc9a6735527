"""Linear programs from MPS and LP files."""

import os
from dataclasses import dataclass

import numpy as np

from parsolve.constraints.kinds import Linear
from parsolve.data import read_model


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimize cost·x + offset subject to `constraints` and `bounds`."""

    constraints: Linear
    bounds: tuple[np.ndarray, np.ndarray]
    cost: np.ndarray
    offset: float
    maximize: bool
    """Whether the file maximizes. If so, `cost` and `offset` are the file's with the sign changed."""
    column_names: tuple[str, ...]


def read_lp(path: str | os.PathLike[str]) -> LinearProgram:
    """Read an MPS or LP file, which may be compressed. Integer variables are relaxed, with a warning."""
    model = read_model(os.fspath(path))
    sign = -1.0 if model.maximize else 1.0
    return LinearProgram(
        Linear(model.A, model.lower, model.upper, names=model.row_names),
        (model.column_lower, model.column_upper),
        sign * model.cost,
        sign * model.offset,
        model.maximize,
        model.column_names,
    )
