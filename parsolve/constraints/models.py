"""Linear programs from MPS and LP files."""

import os
from dataclasses import dataclass

import numpy as np

from parsolve.backends import Team
from parsolve.constraints.kinds import Linear
from parsolve.data import is_model, read_model
from parsolve.errors import InputError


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
    """Read an MPS or LP file, which may be compressed. Integer variables are relaxed, with a warning.

    >>> from pathlib import Path
    >>> _ = Path("plan.lp").write_text("Minimize\\n 2 a + 3 b\\nSubject To\\n need: a + b >= 4\\nEnd\\n")
    >>> model = ps.read_lp("plan.lp")
    >>> model.column_names, model.cost.tolist()
    (('a', 'b'), [2.0, 3.0])
    """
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


ModelLike = LinearProgram | str | os.PathLike[str]


def as_model(team: Team, given: object) -> LinearProgram | None:
    """The whole model that `given` is or names, or None if it is neither a model nor a path. Collective."""
    if not isinstance(given, str | os.PathLike):
        return given if isinstance(given, LinearProgram) else None
    path = os.fspath(given)

    def read() -> LinearProgram:
        if os.path.exists(path) and not is_model(path):
            raise InputError(f"{path} is no MPS or LP model; write a matrix as Linear(A, lower, upper)")
        return read_lp(path)

    return team.once(read)
