"""`parsolve demo`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from parsolve.cli.feasible import History
from parsolve.cli.options import solving

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parsolve.cli.job import Job

_SLACK = 0.02  # the room around each measured sum


@click.command()
@click.option("--size", type=click.IntRange(8, 1024), default=128, help="Pixels a side.  [default: 128]")
@click.option("--angles", type=click.IntRange(1, 3600), default=180, help="Views.  [default: 180]")
@click.option("--superiorize", is_flag=True, help="Steer towards a low total variation; try --angles 20.")
@solving
def demo(job: Job, size: int, angles: int, superiorize: bool) -> None:
    """Reconstruct a phantom from its X-ray projections; needs no files.

    It finds an image with pixels in [0, 1] whose sum along each ray is within 0.02 of the measured one.
    The methods are those of `parsolve feasible`; --tol is 1e-3 by default.
    """
    import numpy as np

    from parsolve.constraints import Linear
    from parsolve.feasibility import feasible_point
    from parsolve.problems.tomography import phantom, ray_matrix

    job.progress, job.tol = job.progress is not False, 1e-3 if job.tol is None else job.tol
    job.begin()
    truth, A, history = phantom(size), ray_matrix(size, angles), History(job)
    data = A @ truth.ravel()
    result = feasible_point(
        Linear(A, data - _SLACK, data + _SLACK),
        bounds=(0, 1),
        superiorize="tv" if superiorize else None,
        callback=history.callback,
        **job.options,
    )
    image = result.x.reshape(size, size)
    error = np.linalg.norm(image - truth) / np.linalg.norm(truth)

    def draw(figure: Figure) -> None:
        figure.set_size_inches(12, 4)
        *pictures, curve = figure.subplots(1, 3)
        titles = "phantom", f"reconstruction, error {error:.2%}"
        for axes, picture, title in zip(pictures, (truth, image), titles, strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
            axes.set(title=title, xticks=[], yticks=[])
        history.draw(curve, result)

    job.finish(
        result,
        notes=[
            f"{size} x {size} pixels from {A.shape[0]:,} rays ({A.nnz:,} nonzeros)",
            f"error against the phantom {error:.2%}",
        ],
        table={"unknown": range(size * size), "x": result.x},
        draw=draw,
        extra={"error": error},
    )
