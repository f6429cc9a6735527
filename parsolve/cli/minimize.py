"""`parsolve minimize`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import number_or_file, solving
from parsolve.cli.plots import label_places
from parsolve.cli.systems import GivenSystem, system_options, with_unknowns
from parsolve.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parsolve.barrier import Minimum
    from parsolve.cli.job import Job


@click.command()
@system_options
@click.option("--cost", metavar="V", help="With a matrix, the cost of each unknown: a number or a file.")
@solving
def minimize(job: Job, cost: str | None, **options: Any) -> None:
    """Solve a linear program, or prove it infeasible or unbounded.

    The program is an MPS or LP model, or a matrix with --cost and --lower, --upper or --equal. The method
    auto solves on a working set of the rows; barrier works on all of them, with up to 5,000 unknowns. --tol
    bounds the relative violation, dual residual and gap, 1e-8 by default.
    """
    from parsolve.barrier import solve

    given, c = GivenSystem(**options), number_or_file(cost)
    job.begin(**given.inputs()._asdict(), cost=c, tol=solve.TOL if job.tol is None else job.tol)
    constraints, bounds, unknowns, model = given.open(job)
    if model and cost is not None:
        raise InputError(f"{given.matrix} has its own cost; drop --cost")
    if not model and cost is None:
        raise InputError(f"{given.matrix} is only a matrix; give --cost")
    if model:
        result = solve.minimize(model, **job.options)
    else:
        result = solve.minimize(c, constraints, bounds=bounds, **job.options)
    result = with_unknowns(result, unknowns)
    job.finish(
        result,
        table={"unknown": unknowns or range(len(result.x)), "x": result.x},
        draw=lambda figure: _draw(figure, result),
    )


def _draw(figure: Figure, result: Minimum) -> None:
    top, bottom = figure.subplots(2)
    top.plot(result.x, ".")
    label_places(top, range(len(result.x)), result._names.unknown)
    top.set(xlabel="unknown", ylabel="x", title=f"{result.status}, objective {result.fun:.6g}")
    y = result.multipliers if result.certificate is None else result.certificate
    if y is not None:
        bottom.plot(y.nonzero()[0], y[y != 0], ".")
        label_places(bottom, y.nonzero()[0], lambda row: result._names.row(row, "{}"))
    bottom.set(xlabel="row", ylabel="multiplier")
