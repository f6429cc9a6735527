"""`parsolve classify`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.hull import naming, table_files, table_options
from parsolve.cli.options import solving
from parsolve.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parsolve.cli.job import Job
    from parsolve.hull.results import Classification

_LISTED = 20  # classes that get a curve each


@click.command()
@click.argument("train")
@click.argument("test")
@click.option("--label", metavar="COLUMN", required=True, help="The class column: a name or a position.")
@table_options
@solving
def classify(job: Job, train: str, test: str, **choices: Any) -> None:
    """Give each point the class with the nearest convex hull.

    TRAIN and TEST have one point in each row. If TEST has the label column too, the accuracy is reported.

    Methods: exact (the default), witness (quicker; distances within a factor of 2).
    """
    import numpy as np

    from parsolve.hull import solve
    from parsolve.hull.problem import read_queries

    train_file, test_file = table_files(train, test, **choices)
    method, tol = job.method or "exact", solve.tolerance(job.tol)
    team = job.begin(train=train_file, test=test_file, method=method, tol=tol)
    points = team.rows(job.inputs["train"], "TRAIN")
    if points.labels is None:
        raise InputError(f"{train} has no column {choices['label']!r}")
    queries, _ = read_queries(team, job.inputs["test"], points)
    result = solve.classify(points, points.labels, queries, **job.options)

    table = naming(queries, job.inputs["test"]) | {
        "label": result.label,
        "distance": result.distance,
        "status": result.status,
    }
    notes = []
    extra: dict[str, np.ndarray | float] = {} if queries.ids is None else {"id": queries.ids}
    if queries.labels is not None and len(queries) and np.isfinite(result.distance).all():
        table["true_label"] = queries.labels
        extra["accuracy"] = float(np.mean(result.label == queries.labels))
        notes.append(f"accuracy {extra['accuracy']:.2%}")
    job.finish(result, notes=notes, table=table, draw=lambda figure: _draw(figure, result), extra=extra)


def _draw(figure: Figure, result: Classification) -> None:
    axes, names = figure.subplots(), [name for name in result.classes if name in result.label][:_LISTED]
    for name in names:
        distances = result.distance[result.label == name]
        axes.ecdf(distances[distances < float("inf")].tolist() or [0.0], label=name.replace("$", r"\$"))
    axes.set(xlabel="distance to the nearest class hull", ylabel="share of the queries given that class")
    if names:
        axes.legend(title="class")
