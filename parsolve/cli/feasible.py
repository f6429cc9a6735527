"""`parsolve feasible`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from parsolve.cli import images
from parsolve.cli.options import solving
from parsolve.cli.systems import GivenSystem, system_options, with_unknowns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from parsolve.cli.job import Job
    from parsolve.feasibility.results import FeasibilityResult
    from parsolve.run.progress import Progress


@click.command()
@system_options
@click.option("--relaxation", type=float, default=1.0, help="The factor on a projection step, in (0, 2).")
@click.option("--discrepancy", type=float, help="For noisy data: stop at this norm of the violations.")
@click.option(
    "--superiorize", type=click.Choice(["tv"]), help="Steer towards an image of low total variation."
)
@click.option("--shape", metavar="ROWS,COLUMNS", help="x is an image, row by row; a volume has three sides.")
@click.option("--image", metavar="FILE.npy|.tif|.png", help="Write x as an image.")
@solving
def feasible(
    job: Job,
    relaxation: float,
    discrepancy: float | None,
    superiorize: str | None,
    shape: str | None,
    image: str | None,
    **options: Any,
) -> None:
    """Find a point that meets linear constraints, or prove there is none.

    The constraints are an MPS or LP model, or a matrix with --lower, --upper or --equal.
    Methods: auto (the default), pps, ppsa, pcs, pcsa, pos, sirt, cav, drop. --tol is the violation that is
    allowed, 1e-6 by default.

    With --superiorize, --shape or --image, x is an image, which --plot shows. It is square by default.
    """
    from parsolve.feasibility import TotalVariation
    from parsolve.feasibility.solve import TOL, feasible_point

    given, history = GivenSystem(**options), History(job)
    tol = TOL if job.tol is None else job.tol
    job.will_write("--image", image, images.ENDINGS)
    job.begin(**given.inputs()._asdict(), tol=tol, discrepancy=discrepancy)
    constraints, bounds, unknowns, _ = given.open(job)
    sides: tuple[int, ...] = ()
    if superiorize or shape is not None or image:
        matrix: Any = constraints.A
        with job.team.together():
            sides = images.image_shape(shape, matrix.shape[-1])
            if image:
                images.require_format(image, sides)
    result = feasible_point(
        constraints,
        bounds=bounds,
        relaxation=relaxation,
        discrepancy=discrepancy,
        superiorize=TotalVariation(sides) if superiorize else None,
        callback=history.callback,
        **job.options,
    )

    def draw(figure: Figure) -> None:
        if sides:
            figure.set_size_inches(8, 3.2)
            images.draw_image(figure.add_subplot(1, 2, 1), result.x.reshape(sides))
            history.draw(figure.add_subplot(1, 2, 2), result)
        elif result.conflict:
            history.draw(figure.add_subplot(2, 1, 1), result)
            _draw_conflict(figure.add_subplot(2, 1, 2), result)
        else:
            history.draw(figure.subplots(), result)

    job.finish(
        with_unknowns(result, unknowns),
        table={"unknown": unknowns or range(len(result.x)), "x": result.x},
        draw=draw,
    )
    if image:
        job.team.once(lambda: images.write_image(image, result.x.reshape(sides)))


class History:
    """The violation after each iteration, recorded only if there is a plot to draw."""

    def __init__(self, job: Job) -> None:
        self.stages: dict[str, list[tuple[int, float]]] = {}
        self.callback = self._record if job.plot else None

    def _record(self, progress: Progress) -> None:
        self.stages.setdefault(progress.stage, []).append((progress.passes, progress.max_violation))

    def draw(self, axes: Axes, result: FeasibilityResult) -> None:
        any_violated = result.max_violation > 0
        for stage, points in self.stages.items():
            passes, violations = zip(*points, strict=True)
            axes.plot(passes, violations, label=stage)
            any_violated |= max(violations) > 0
        axes.plot(result.passes, result.max_violation, "ko", label=str(result.status))
        if any_violated:
            axes.set_yscale("log")
        axes.set(xlabel="passes over the rows", ylabel="largest violation")
        axes.legend()


def _draw_conflict(axes: Axes, result: FeasibilityResult) -> None:
    from parsolve.feasibility.conflicts import MOST_LISTED

    shares = result._shares()[:MOST_LISTED]
    bars = axes.barh(range(len(shares)), [one.share for one in shares])
    axes.set_yticks(range(len(shares)), [one.label for one in shares], parse_math=False)
    axes.bar_label(bars, [f"missed by {one.missed_by:.3g}" for one in shares], padding=3)
    axes.set(xlabel="share of the conflict", xlim=(0, 1.3 * shares[0].share))
    axes.invert_yaxis()
