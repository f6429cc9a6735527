"""`parsolve feasible`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import number_or_file, solving
from parsolve.errors import InputError

if TYPE_CHECKING:
    from parsolve.cli.job import Job
    from parsolve.feasibility.solve import FeasibilityResult


@click.command()
@click.argument("matrix", metavar="MODEL.mps|A")
@click.option("--lower", metavar="V", help="The least value of A @ x: a number or a file.")
@click.option("--upper", metavar="V", help="The largest value of A @ x.")
@click.option("--equal", metavar="V", help="Both at once.")
@click.option("--bounds", nargs=2, metavar="LO HI", help="Bounds on x: numbers (inf too) or files.")
@click.option("--columns", metavar="A,B,...", help="The columns of a table that make up A.")
@click.option("--id", "id_column", metavar="COLUMN", help="The column of a table that names the rows.")
@click.option("--relaxation", type=float, default=1.0, help="The factor on a projection step, in (0, 2).")
@click.option("--discrepancy", type=float, help="For noisy data: stop at this norm of the violations.")
@solving
def feasible(
    job: Job,
    matrix: str,
    lower: str | None,
    upper: str | None,
    equal: str | None,
    bounds: tuple[str, str] | None,
    columns: str | None,
    id_column: str | None,
    relaxation: float,
    discrepancy: float | None,
) -> None:
    """Find a point that meets linear constraints, or prove there is none.

    The constraints are an MPS or LP model, or a matrix with --lower, --upper or --equal.
    Methods: auto (the default), pps, ppsa, pcs, pcsa, pos, sirt, cav, drop. --tol is the violation that is
    allowed, 1e-6 by default.
    """
    from parsolve.data import File
    from parsolve.data.models import is_model
    from parsolve.feasibility import Linear, feasible_point, read_lp

    file = File(matrix, tuple(columns.split(",")) if columns else None, id=id_column)
    low, high = (number_or_file(side if equal is None else equal) for side in (lower, upper))
    box: Any = [number_or_file(bound) for bound in bounds or (None, None)]
    tol = 1e-6 if job.tol is None else job.tol
    team = job.begin(matrix=file, lower=low, upper=high, bounds=box, tol=tol, discrepancy=discrepancy)
    if equal is not None and (lower, upper) != (None, None):
        raise InputError("give either --equal, or --lower and --upper")
    if is_model(matrix):
        if (low, high, bounds, columns, id_column) != (None,) * 5:
            raise InputError(f"{matrix} has its own rows, sides and bounds; drop the options that set them")
        model = team.once(lambda: read_lp(matrix))
        constraints, box, unknowns = model.constraints, model.bounds, model.column_names
    else:
        A = team.rows(file, "A")
        if low is None and high is None:
            raise InputError(f"say what {matrix} @ x must be, with --lower, --upper or --equal")
        constraints, unknowns = Linear(A, low, high, names=A.ids), A.columns  # type: ignore[arg-type, assignment]

    history = History(job)
    result = feasible_point(
        constraints,
        bounds=box,
        relaxation=relaxation,
        discrepancy=discrepancy,
        callback=history.callback,
        **job.options,
    )
    job.finish(
        result,
        report=_report(result, constraints.names),
        table={"unknown": unknowns or range(len(result.x)), "x": result.x},
        draw=lambda figure: history.draw(figure.subplots(), result),
    )


class History:
    """The violation after each iteration, recorded only if there is a plot to draw."""

    def __init__(self, job: Job) -> None:
        self.points: list[tuple[int, float, str]] = []
        self.callback = self._record if job.plot else None

    def _record(self, progress: Any) -> None:
        self.points.append((progress.passes, progress.max_violation, progress.stage))

    def draw(self, axes: Any, result: FeasibilityResult) -> None:
        for stage in dict.fromkeys(stage for *_, stage in self.points):
            passes, violations, _ = zip(*(point for point in self.points if point[2] == stage), strict=True)
            axes.plot(passes, violations, label=stage)
        axes.plot(result.passes, result.max_violation, "ko", label=str(result.status))
        if result.max_violation > 0 or any(violation > 0 for _, violation, _ in self.points):
            axes.set_yscale("log")
        axes.set(xlabel="passes over the rows", ylabel="largest violation")
        axes.legend()


def _report(result: FeasibilityResult, names: Sequence[str] | None) -> Iterator[str]:
    def name(row: int) -> str:
        return f"row {row}" if names is None else str(names[row])

    yield f"{result.status}: {result.message}"
    yield f"largest violation {result.max_violation:.3g}"
    if result.status != "converged":
        for row, violation in zip(result.worst_rows, result.worst_violations, strict=True):
            yield f"  {name(row)} is violated by {violation:.6g}"
    if (y := result.certificate) is not None:
        rows = (-abs(y)).argsort(kind="stable")[: (y != 0).sum()]
        listed = ", ".join(map(name, rows[:8])) + (", ..." if len(rows) > 8 else "")
        yield f"rows in the certificate ({len(rows)}): {listed}"
