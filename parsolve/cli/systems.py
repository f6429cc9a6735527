"""How `feasible`, `minimize` and `lsq` are given linear rows: a model, or a matrix with sides and bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import click

from parsolve.cli.options import choice_options, chosen_table, number_or_file
from parsolve.errors import InputError

if TYPE_CHECKING:
    from parsolve.cli.job import Job
    from parsolve.constraints import Linear, LinearProgram
    from parsolve.data import File
    from parsolve.run import Outcome

R = TypeVar("R", bound="Outcome")

_PARAMETERS = (
    click.argument("matrix", metavar="MODEL.mps|A"),
    click.option("--lower", metavar="V", help="The least value of A @ x: a number, a file or a column of A."),
    click.option("--upper", metavar="V", help="The largest value of A @ x."),
    click.option("--equal", metavar="V", help="Both at once."),
    click.option("--bounds", nargs=2, metavar="LO HI", help="Bounds on x: numbers (inf too) or files."),
    choice_options,
    click.option("--id", "id_column", metavar="COLUMN", help="The column of a table that names the rows."),
)


def system_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the parameters that make a `GivenSystem`."""
    for parameter in reversed(_PARAMETERS):
        command = parameter(command)
    return command


class SystemInputs(NamedTuple):
    """The options as numbers and files. A result file keeps them under these names, for `parsolve verify`."""

    matrix: File
    lower: float | File | None
    upper: float | File | None
    bounds: list[float | File | None]


class OpenSystem(NamedTuple):
    constraints: Linear
    bounds: Any
    unknowns: Sequence[str] | None
    model: LinearProgram | None


def with_unknowns(result: R, unknowns: Sequence[str] | None) -> R:
    """`result`, with these names for the unknowns in its summary."""
    return replace(result, _names=replace(result._names, unknowns=unknowns))


class GivenSystem(NamedTuple):
    matrix: str
    lower: str | None = None
    upper: str | None = None
    equal: str | None = None
    bounds: tuple[str, str] | None = None
    columns: str | None = None
    id_column: str | None = None
    exclude_columns: str | None = None
    drop_missing: bool = False

    def inputs(self) -> SystemInputs:
        from parsolve.data import with_id_column, without_sides

        file = chosen_table(
            self.matrix, self.columns, self.exclude_columns, self.drop_missing, id=self.id_column
        )
        sides = (self.lower, self.upper) if self.equal is None else (self.equal, self.equal)
        lower, upper = (with_id_column(number_or_file(side, file), file) for side in sides)
        bounds = [number_or_file(bound) for bound in self.bounds or (None, None)]
        return SystemInputs(without_sides(file, lower, upper), lower, upper, bounds)

    def open(self, job: Job) -> OpenSystem:
        """The system of a `job` that has begun with these `inputs`."""
        from parsolve.constraints import Linear, read_lp
        from parsolve.data import is_model

        team = job.team
        if self.equal is not None and (self.lower, self.upper) != (None, None):
            raise InputError("give either --equal, or --lower and --upper")
        if team.once(lambda: is_model(self.matrix)):
            if self != GivenSystem(self.matrix):
                raise InputError(
                    f"{self.matrix} has its own rows, sides and bounds; drop the options that set them"
                )
            model = team.once(lambda: read_lp(self.matrix))
            return OpenSystem(model.constraints, model.bounds, model.column_names, model)
        file, lower, upper, bounds = (job.inputs[name] for name in SystemInputs._fields)
        A = team.rows(file, "A")
        if lower is None and upper is None:
            raise InputError(f"say what {self.matrix} @ x must be, with --lower, --upper or --equal")
        names: Any = A.ids
        if names is None and file.dropped:  # so that reports count the rows as the file does
            names = [f"row {row}" for row in file.kept(len(A))]
        return OpenSystem(Linear(A, lower, upper, names=names), bounds, A.columns, None)
