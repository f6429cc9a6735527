"""`parsolve feasible`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from parsolve.cli.options import solving
from parsolve.cli.systems import GivenSystem, heaviest, row_name, system_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from parsolve.cli.job import Job
    from parsolve.feasibility.results import FeasibilityResult
    from parsolve.run.progress import Progress


@click.command()
@system_options
@click.option("--relaxation", type=float, default=1.0, help="The factor on a projection step, in (0, 2).")
@click.option("--discrepancy", type=float, help="For noisy data: stop at this norm of the violations.")
@solving
def feasible(job: Job, relaxation: float, discrepancy: float | None, **options: Any) -> None:
    """Find a point that meets linear constraints, or prove there is none.

    The constraints are an MPS or LP model, or a matrix with --lower, --upper or --equal.
    Methods: auto (the default), pps, ppsa, pcs, pcsa, pos, sirt, cav, drop. --tol is the violation that is
    allowed, 1e-6 by default.
    """
    from parsolve.feasibility.solve import TOL, feasible_point

    given, history = GivenSystem(**options), History(job)
    tol = TOL if job.tol is None else job.tol
    job.begin(**given.inputs()._asdict(), tol=tol, discrepancy=discrepancy)
    constraints, bounds, unknowns, _ = given.open(job)
    result = feasible_point(
        constraints,
        bounds=bounds,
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


def _report(result: FeasibilityResult, names: Sequence[str] | None) -> Iterator[str]:
    yield f"{result.status}: {result.message}"
    yield f"largest violation {result.max_violation:.3g}"
    if result.status != "converged":
        for row, violation in zip(result.worst_rows, result.worst_violations, strict=True):
            yield f"  {row_name(row, names)} is violated by {violation:.6g}"
    if result.certificate is not None:
        yield f"rows in the certificate {heaviest(result.certificate, names)}"
