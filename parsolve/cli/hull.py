"""`parsolve hull`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import choice_options, chosen_table, solving
from parsolve.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from parsolve.cli.job import Job
    from parsolve.data import File, Rows
    from parsolve.hull import LastPoint, Membership


def table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that `table_files` takes, but for --label."""
    return choice_options(
        click.option("--id", metavar="COLUMN", help="A column that names the queries.")(command)
    )


def table_files(points: str, queries: str, **choices: Any) -> list[File]:
    """The two inputs. Only the points need the label and excluded columns, and only the queries the id."""
    return [
        replace(chosen_table(points, **choices), id_optional=True),
        replace(chosen_table(queries, **choices), label_optional=True, without_optional=True),
    ]


def naming(queries: Rows, file: File) -> dict[str, range | np.ndarray]:
    """The first column of the CSV: the queries' ids, or else their row numbers in `file`."""
    return {"query": file.kept(len(queries))} if queries.ids is None else {"id": queries.ids}


@click.command()
@click.argument("points")
@click.argument("queries")
@click.option("--project", is_flag=True, help="Find the nearest points and the exact distances.")
@click.option(
    "--direction",
    metavar="V",
    help="Find where lines from the queries leave the hull. V is a file, or numbers such as 0,0,-1.",
)
@click.option("--witness", is_flag=True, help="Go on until the distance bounds are within a factor of 2.")
@click.option("--seed", type=int, default=0, help="For the triangle method's random pivots.")
@click.option("--label", metavar="COLUMN", help="A column of labels, which is left out.")
@table_options
@solving
def hull(
    job: Job,
    points: str,
    queries: str,
    project: bool,
    direction: str | None,
    witness: bool,
    seed: int,
    **choices: Any,
) -> None:
    """Test whether points lie in the convex hull of others.

    POINTS and QUERIES have one point in each row. If both have headers, columns are matched by name.
    With --direction the queries are the origins of lines. V has one direction, or one for each origin.

    Methods: auto (the default), triangle, greedy, away, spg, spherical, spherical-h.
    """
    from parsolve.hull.problem import read_queries
    from parsolve.hull.results import NearestPoint, with_names
    from parsolve.hull.solve import Hull, tolerance

    points_file, queries_file = table_files(points, queries, **choices)
    if direction is not None:
        if project or witness or job.method not in (None, "auto"):
            raise InputError(
                "--direction goes with neither --project, --witness nor another method than auto"
            )
        _shoot(job, points_file, queries_file, direction)
        return
    team = job.begin(points=points_file, queries=queries_file, tol=tolerance(job.tol, job.method or "auto"))
    source = team.rows(job.inputs["points"], "POINTS")
    rows, _ = read_queries(team, job.inputs["queries"], source)
    with Hull(source, backend=team) as opened:
        options = {name: value for name, value in job.options.items() if name != "backend"}
        if project:
            result: Membership = opened.project(rows, **options)
        else:
            result = opened.contains(rows, witness=witness, seed=seed, **options)

    names = ("status", "inside", *(["distance"] if project else []), "distance_lower", "distance_upper")
    table = naming(rows, job.inputs["queries"]) | {name: getattr(result, name) for name in names}
    if isinstance(result, NearestPoint) and result.point is not None and not rows.sparse:
        table |= _coordinates(rows, result.point)
    job.finish(
        with_names(result, next(iter(table.values()))),
        table=table,
        draw=lambda figure: _draw(figure, result, project),
        extra=None if rows.ids is None else {"id": rows.ids},
    )


def _shoot(job: Job, points: File, origins: File, direction: str) -> None:
    from parsolve.hull.problem import read_queries
    from parsolve.hull.results import with_names
    from parsolve.hull.solve import Hull, tolerance

    try:
        given: File | list[float] = [float(number) for number in direction.split(",")]
    except ValueError:
        given = replace(origins, path=direction, id_optional=True, drop_missing=False)
    team = job.begin(points=points, queries=origins, directions=given, tol=tolerance(job.tol))
    source = team.rows(job.inputs["points"], "POINTS")
    rows, _ = read_queries(team, job.inputs["queries"], source)
    with Hull(source, backend=team) as opened:
        options = {name: value for name, value in job.options.items() if name not in ("backend", "method")}
        result = opened.shoot(rows, job.inputs["directions"], **options)

    named = len(rows) == len(result.step)  # one origin may serve many directions
    table = naming(rows, job.inputs["queries"]) if named else {"query": range(len(result.step))}
    table |= {"status": result.status, "step": result.step}
    job.finish(
        with_names(result, next(iter(table.values()))),
        table=table if rows.sparse else table | _coordinates(rows, result.point),
        draw=lambda figure: _draw_steps(figure, result),
        extra={"id": rows.ids} if named and rows.ids is not None else None,
    )


def _coordinates(queries: Rows, points: np.ndarray) -> dict[str, np.ndarray]:
    columns = queries.columns or range(queries.shape[1])
    return {f"point_{column}": values for column, values in zip(columns, points.T, strict=True)}


def _draw_steps(figure: Figure, result: LastPoint) -> None:
    axes, steps = figure.subplots(), sorted(result.step[result.success])
    axes.plot(steps, ".")
    title = f"{len(steps)} of {len(result.step)} lines meet the hull"
    axes.set(xlabel="lines, by their step", ylabel="step to the last point in the hull", title=title)


def _draw(figure: Figure, result: Membership, project: bool) -> None:
    axes, order = figure.subplots(), result.distance_upper.argsort()
    curves = ("distance",) if project else ("distance_upper", "distance_lower")
    for name in curves:
        axes.plot(getattr(result, name)[order], ".", label=name.replace("_", ", "))
    title = f"{result.inside.sum()} of {len(order)} queries are inside"
    axes.set(xlabel="queries, nearest first", ylabel="distance to the hull", title=title)
    axes.legend()
