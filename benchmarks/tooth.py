"""A real scan: the time to the residual of 100 iterations of ASTRA's CPU SIRT, with x ≥ 0.

The data are slice 0 of TomoPy's tooth scan (Argonne National Laboratory), from the reference data.
"""

from typing import Any

import numpy as np

import parsolve as ps
from benchmarks.harness import ROOT, Contestant, race, report, timed

SCAN = ROOT.parent / "shared" / "data" / "tooth" / "tooth.h5"
SIDE, SIRT_ITERATIONS = 256, 100


def scan() -> tuple[np.ndarray, int]:
    """The sinogram, and ASTRA's projector for it."""
    import astra
    import h5py

    with h5py.File(SCAN) as file:
        counts, dark, white = (file["exchange"][name][:, 0] for name in ("data", "data_dark", "data_white"))
        angles = np.radians(file["exchange/theta"][:])
    dark, white = dark.mean(axis=0), white.mean(axis=0)
    sinogram = -np.log((counts - dark) / (white - dark))[:, 40:552].reshape(len(angles), SIDE, 2).mean(axis=2)
    rays = astra.create_proj_geom("parallel", 1.0, SIDE, angles)
    return sinogram, astra.create_projector("line", rays, astra.create_vol_geom(SIDE, SIDE))


def sirt() -> dict[str, Any]:
    import astra

    sinogram, projector = scan()
    seconds, (_, image) = timed(
        lambda: astra.create_reconstruction(
            "SIRT", projector, sinogram, SIRT_ITERATIONS, use_minc="yes", minc=0
        )
    )
    return {"seconds": seconds, "residual": np.linalg.norm(astra.create_sino(image, projector)[1] - sinogram)}


def ours(residual: float) -> dict[str, Any]:
    import astra

    sinogram, projector = scan()
    building, A = timed(lambda: astra.matrix.get(astra.projector.matrix(projector)))
    rows = ps.Linear(A, equal=sinogram.ravel())
    options = {"bounds": (0, None), "discrepancy": residual, "workers": 1}
    ps.feasible_point(rows, max_iter=2, **options)
    seconds, result = timed(lambda: ps.feasible_point(rows, **options), repeats=3)
    assert np.linalg.norm(A @ result.x - sinogram.ravel()) <= residual * (1 + 1e-6)
    return {"seconds": seconds, "passes": result.passes, "building the matrix": building}


def main() -> None:
    if not SCAN.exists():
        print("skipped: the reference data ../shared/data/tooth is absent")
        return
    theirs = race({"ASTRA's SIRT": Contestant(sirt)}, rounds=1)["ASTRA's SIRT"]
    found = race({"auto": Contestant(ours, {"residual": theirs["residual"]})}, rounds=1)["auto"]
    report("ASTRA / auto, given the matrix", theirs["seconds"] / found["seconds"], at_least=30)
    report("... with building it", theirs["seconds"] / (found["seconds"] + found["building the matrix"]))


if __name__ == "__main__":
    main()
