"""Tomography at 1024² without a matrix: ASTRA's CPU projectors in `row_blocks`, on one rank and on two.

A product takes seconds, so two iterations are timed. The memory of steps fills only later, so the peak is
also taken over 30 iterations with the same unknowns and few angles.
An argument gives another size.
"""

import sys
from importlib.util import find_spec
from typing import Any

import numpy as np

import parsolve as ps
from benchmarks.harness import Contestant, peak_bytes, race, report

GROUPS = 8


def solve(size: int, views: int, iterations: int, backend: str) -> dict[str, Any]:
    """Seconds for a pass after the first iteration. With the local backend, each rank solves by itself."""
    import astra
    from mpi4py import MPI

    angles = np.linspace(0, np.pi, views, endpoint=False).reshape(-1, GROUPS).T.copy()
    offsets = np.arange(rays := int(1.42 * size)) - (rays - 1) / 2

    def projector(group: int) -> astra.OpTomo:
        geometry = astra.create_proj_geom("parallel", 1.0, rays, angles[group])
        return astra.OpTomo(astra.create_projector("line", geometry, astra.create_vol_geom(size, size)))

    # A ray's squared norm is about its length in the image, and the data are those of a ring.
    cos, sin = np.abs([np.cos(angles), np.sin(angles)]).reshape(2, -1, 1).clip(1e-9)
    lengths = np.minimum(
        size / np.maximum(cos, sin), (size * (cos + sin) / 2 - np.abs(offsets)) / (cos * sin)
    )
    outer, inner = (2 * np.sqrt(((share * size) ** 2 - offsets**2).clip(0)) for share in (0.45, 0.3))
    data, norms = np.tile(outer - inner, views), np.sqrt(lengths.clip(0)).ravel()
    rows = ps.Linear(ps.row_blocks(projector, GROUPS), data - 0.02, data + 0.02, row_norms=norms)

    marks: list[tuple[float, int]] = []
    MPI.COMM_WORLD.Barrier()
    ps.feasible_point(
        rows,
        bounds=(0, None),
        max_iter=iterations,
        callback=lambda progress: marks.append((progress.seconds, progress.passes)),
        backend=backend,
        workers=1,
    )
    seconds, passes = np.subtract(marks[-1], marks[0])
    return {"seconds": seconds / passes, "iterations": len(marks), "MB": peak_bytes() / 1e6}


def main(size: int = 1024) -> None:
    if find_spec("astra") is None:
        print("skipped: install astra-toolbox")
        return
    print(f"{size}², 360 angles: seconds for a pass")
    given = {"size": size, "views": 360, "iterations": 3, "backend": "mpi"}
    found = race(
        {
            "few angles, two ranks": Contestant(solve, given | {"views": GROUPS, "iterations": 30}, ranks=2),
            "one rank": Contestant(solve, given, ranks=1),
            "two independent processes": Contestant(solve, given | {"backend": "local"}, ranks=2),
            "two ranks": Contestant(solve, given, ranks=2),
        },
        rounds=1,
    )
    one = found["one rank"]["seconds"]
    ranks, control = (
        one / found["two ranks"]["seconds"],
        2 * one / found["two independent processes"]["seconds"],
    )
    report("speed-up of two ranks", ranks)
    report("speed-up of two independent processes", control)
    report("the first / the second", ranks / control, at_least=0.85)
    report("a rank's peak memory, in MB", found["two ranks"]["MB"], at_most=1000)
    report("the same after 30 iterations with few angles", found["few angles, two ranks"]["MB"], at_most=1000)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
