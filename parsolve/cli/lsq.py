"""`parsolve lsq`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import choice_options, solving
from parsolve.cli.plots import label_places
from parsolve.cli.systems import GivenSystem, with_unknowns

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from parsolve.cli.job import Job
    from parsolve.data import Block
    from parsolve.lsq import LeastSquaresResult


@click.command()
@click.argument("matrix", metavar="A")
@click.option(
    "--equal", metavar="V", required=True, help="What A @ x should be: a number, a file or a column of A."
)
@click.option("--bounds", nargs=2, metavar="LO HI", help="Bounds on x: numbers (inf too) or files.")
@choice_options
@click.option("--id", "id_column", metavar="COLUMN", help="The column of a table that names the rows.")
@click.option("--covariance", is_flag=True, help="Also give the covariance and the standard errors of x.")
@solving
def lsq(job: Job, covariance: bool, **options: Any) -> None:
    """Fit A @ x to V by least squares, with x within bounds.

    Methods: auto (the default), lm, mdiis, diis. --tol is the largest cosine between the residuals and a
    column of A that counts as zero, 1e-8 by default.
    """
    from parsolve.constraints import require_room
    from parsolve.data import bounds_in_column_order, flattened, flattened_bounds, require_same_order
    from parsolve.lsq.solve import TOL, least_squares

    file, target, _, box = GivenSystem(**options).inputs()
    team = job.begin(matrix=file, equal=target, bounds=box, tol=TOL if job.tol is None else job.tol)
    A = team.rows(job.inputs["matrix"], "A")
    with team.together():
        require_room(team, A.name, A.shape[1])
    b = team.numbers(flattened(job.inputs["equal"], len(A)), "--equal")
    limits = team.once(lambda: bounds_in_column_order(A.columns, flattened_bounds(box, A.shape[1])))
    team.once(lambda: require_same_order([A], limits))
    data, args = (A, (b,)) if isinstance(b, float) else ((A, b), ())
    result = least_squares(
        _residuals,
        [0.0] * A.shape[1],
        _jacobian,
        limits,
        data=data,
        args=args,
        covariance=covariance,
        **job.options,
    )
    result = with_unknowns(result, A.columns)
    table = {"unknown": A.columns or range(len(result.x)), "x": result.x}
    if result.covariance is not None:
        table["standard_error"] = result.covariance.diagonal() ** 0.5
    notes = [f"residual norm {(2 * result.cost) ** 0.5:.10g}"]
    job.finish(result, notes=notes, table=table, draw=lambda figure: _draw(figure, result))


def _residuals(x: np.ndarray, A: Block, b: np.ndarray | float) -> np.ndarray:
    return A @ x - b


def _jacobian(x: np.ndarray, A: Block, b: np.ndarray | float) -> Block:
    return A


def _draw(figure: Figure, result: LeastSquaresResult) -> None:
    axes, held = figure.subplots(), result.active_mask != 0
    for label, chosen in (("free", ~held), ("on a bound", held)):
        errors = None if result.covariance is None else result.covariance.diagonal()[chosen] ** 0.5
        if chosen.any():
            axes.errorbar(chosen.nonzero()[0], result.x[chosen], errors, fmt=".", label=label)
    label_places(axes, range(len(result.x)), result._names.unknown)
    axes.set(xlabel="unknown", ylabel="x", title=f"{result.status}, cost {result.cost:.6g}")
    axes.legend()
