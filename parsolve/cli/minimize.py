"""`parsolve minimize`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import number_or_file, solving
from parsolve.errors import InputError

if TYPE_CHECKING:
    from parsolve.barrier import Minimum
    from parsolve.cli.job import Job

_SHOWN = 8


@click.command()
@click.argument("matrix", metavar="MODEL.mps|A")
@click.option("--cost", metavar="V", help="With a matrix, the cost of each unknown: a number or a file.")
@click.option("--lower", metavar="V", help="The least value of A @ x.")
@click.option("--upper", metavar="V", help="The largest value of A @ x.")
@click.option("--equal", metavar="V", help="Both at once.")
@click.option("--bounds", nargs=2, metavar="LO HI", help="Bounds on x: numbers (inf too) or files.")
@click.option("--columns", metavar="A,B,...", help="The columns of a table that make up A.")
@click.option("--id", "id_column", metavar="COLUMN", help="The column of a table that names the rows.")
@solving
def minimize(
    job: Job,
    matrix: str,
    cost: str | None,
    lower: str | None,
    upper: str | None,
    equal: str | None,
    bounds: tuple[str, str] | None,
    columns: str | None,
    id_column: str | None,
) -> None:
    """Solve a linear program, or prove it infeasible or unbounded.

    The program is an MPS or LP model, or a matrix with --cost and --lower, --upper or --equal. It may have
    any number of rows, and up to 5,000 unknowns. The only method for it is auto. --tol bounds the relative
    violation, dual residual and gap, 1e-8 by default.
    """
    from parsolve import barrier
    from parsolve.data import File
    from parsolve.data.models import is_model
    from parsolve.feasibility import Linear, read_lp

    file = File(matrix, tuple(columns.split(",")) if columns else None, id=id_column)
    sides = (lower, upper) if equal is None else (equal, equal)
    c, low, high, *box = map(number_or_file, (cost, *sides, *(bounds or (None, None))))
    tol = 1e-8 if job.tol is None else job.tol
    team = job.begin(matrix=file, cost=c, lower=low, upper=high, bounds=box, tol=tol)
    if equal is not None and (lower, upper) != (None, None):
        raise InputError("give either --equal, or --lower and --upper")
    if is_model(matrix):
        if (cost, *sides, bounds, columns, id_column) != (None,) * 6:
            raise InputError(f"{matrix} has its own cost, sides and bounds; drop the options that set them")
        model = team.once(lambda: read_lp(matrix))
        result = barrier.minimize(model.cost, model.constraints, bounds=model.bounds, **job.options)
        objective = result.fun + model.offset
        result = replace(result, fun=0.0 - objective if model.maximize else objective)
        rows, unknowns = model.constraints.names, model.column_names
    else:
        A = team.rows(file, "A")
        if cost is None or sides == (None, None):
            raise InputError(f"{matrix} is only a matrix; give --cost, and --lower, --upper or --equal")
        result = barrier.minimize(c, Linear(A, low, high), bounds=box, **job.options)
        rows, unknowns = A.ids, A.columns or ()  # type: ignore[assignment]

    table = {"unknown": unknowns or range(len(result.x)), "x": result.x}
    job.finish(result, report=_report(result, rows), table=table, draw=lambda figure: _draw(figure, result))


def _report(result: Minimum, names: Sequence[str] | None) -> Iterator[str]:
    yield f"{result.status}: {result.message}"
    if (y := result.certificate) is not None:
        yield f"rows in the certificate {_heaviest(y, names)}"
        return
    yield f"objective {result.fun:.12g}, largest violation {result.max_violation:.3g}"
    if (y := result.multipliers) is not None:
        yield f"gap {result.gap:.3g}, dual residual {result.dual_residual:.3g}"
        yield f"rows with a multiplier {_heaviest(y, names)}"


def _heaviest(weights: Any, names: Sequence[str] | None) -> str:
    """How many rows have a weight, and the names of those with the largest."""
    used = weights.nonzero()[0]
    rows = used[(-abs(weights[used])).argsort(kind="stable")[:_SHOWN]]
    listed = [f"row {row}" if names is None else str(names[row]) for row in rows]
    return f"({len(used)}): " + (", ".join(listed + ["..."] * (len(used) > _SHOWN)) or "none")


def _draw(figure: Any, result: Minimum) -> None:
    top, bottom = figure.subplots(2)
    top.plot(result.x, ".")
    top.set(xlabel="unknown", ylabel="x", title=f"{result.status}, objective {result.fun:.6g}")
    y = result.multipliers if result.certificate is None else result.certificate
    if y is not None:
        bottom.plot(y.nonzero()[0], y[y != 0], ".")
    bottom.set(xlabel="row", ylabel="multiplier")
