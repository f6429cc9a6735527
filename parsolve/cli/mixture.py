"""`parsolve mixture`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import drop_missing_option, names_a_file, solving

if TYPE_CHECKING:
    from parsolve.cli.job import Job
    from parsolve.data import File


@click.command()
@click.argument("data")
@click.option(
    "--family", type=click.Choice(["normal", "poisson", "binomial"]), default="normal", show_default=True
)
@click.option("--column", metavar="NAME", help="The column of values, if DATA has several.")
@click.option("--scale", metavar="NUMBER|COLUMN", help="The normal standard deviation.  [default: 1]")
@click.option(
    "--exposure", metavar="NUMBER|COLUMN", help="What a Poisson rate is multiplied by.  [default: 1]"
)
@click.option(
    "--trials", metavar="NUMBER|COLUMN", help="The trials of which a binomial value is the successes."
)
@click.option("--counts", metavar="COLUMN", help="How often each value occurred.")
@click.option("--id", "id_column", metavar="COLUMN", help="The column of the tables that names the rows.")
@click.option(
    "--warm-start",
    type=click.Choice(["shrink", "gondzio"]),
    default="shrink",
    show_default=True,
    help="How the dual recovers from a cut.",
)
@drop_missing_option
@solving
def mixture(
    job: Job,
    data: str,
    family: str,
    column: str | None,
    scale: str | None,
    exposure: str | None,
    trials: str | None,
    counts: str | None,
    id_column: str | None,
    warm_start: str,
    drop_missing: bool,
) -> None:
    """Estimate the distribution of the means behind noisy values.

    The estimate has the greatest likelihood of all distributions, to within the gap that is printed.
    Methods: auto (default), apcc, thesis. --scale, --exposure, --trials and --counts may also name a file
    with one number for each row. A .csv for --out gets each row's posterior mean.
    """
    from parsolve.data import File, with_id_column
    from parsolve.mixture import fit_mixture
    from parsolve.mixture.families import FAMILIES
    from parsolve.mixture.plot import draw
    from parsolve.mixture.solve import TOL

    values = File(data, None if column is None else (column,), id=id_column, drop_missing=drop_missing)
    problem: dict[str, Any] = {
        "values": values,
        "family": family,
        "scale": 1.0,
        "counts": None if counts is None else with_id_column(_vector(counts, values), values),
    }
    for name, text in (("scale", scale), ("exposure", exposure), ("trials", trials)):
        if text is not None:
            problem[name] = with_id_column(_number_or_vector(text, values), values)
    job.begin(**problem, tol=TOL if job.tol is None else job.tol)
    problem = {name: job.inputs[name] for name in problem}
    fit = fit_mixture(**problem, warm_start=warm_start, **job.options)
    noise = problem.get(FAMILIES[family].noise)
    rows = {"row": problem["values"].kept(len(fit.posterior_means))} if drop_missing else {}
    job.finish(
        fit,
        table=rows | {"posterior_means": fit.posterior_means},
        draw=lambda figure: draw(figure, fit, problem["values"], family, noise, problem["counts"]),
    )


def _number_or_vector(text: str, data: File) -> float | File:
    try:
        return float(text)
    except ValueError:
        return _vector(text, data)


def _vector(text: str, data: File) -> File:
    from parsolve.data import File

    if names_a_file(text, in_doubt=False):
        return File(text, drop_missing=data.drop_missing)
    return File(data.path, (text,), drop_missing=data.drop_missing)
