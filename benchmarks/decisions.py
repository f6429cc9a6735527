"""Radiotherapy conflicts and dose-volume goals, a long row, and a scan that no image fits; on one core.

The doses are those of the C-shape phantom of AAPM Task Group 119. The peer for the goals is SupPy's CQ method
with its dose-volume projections, aiming 0.02 Gy inside, for at most 3 s.
"""

from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import ROOT, Contestant, report, timed
from benchmarks.lp_models import TOL, Model, solve
from benchmarks.tooth import scan
from parsolve.feasibility.results import FeasibilityResult

FOLDER = ROOT.parent / "shared" / "data" / "dose"
CONFLICTS = ("photon", 15), ("photon", 10), ("proton", 5)
GOALS = ("photon", 25), ("photon", 15), ("photon", 12), ("proton", 10), ("proton", 5)
MARGIN, PATIENCE = 0.02, 3


def prescription(beam: str, core_limit: float, with_volumes: bool) -> list[ps.Linear]:
    target, core = (sp.load_npz(FOLDER / f"{beam}-{organ}.npz") for organ in ("target", "core"))
    blocks = [ps.Linear(target, 50, 55), ps.Linear(core, -np.inf, core_limit, may_fail=0.1 * with_volumes)]
    if with_volumes:
        blocks[:1] = (
            ps.Linear(target, 50, np.inf, may_fail=0.05),
            ps.Linear(target, -np.inf, 55, may_fail=0.1),
        )
    if beam == "photon":
        blocks.append(ps.Linear(sp.load_npz(FOLDER / "photon-body.npz"), -np.inf, 55))
    return blocks


def miss(blocks: list[ps.Linear], x: np.ndarray) -> float:
    """The greatest excess that counts, in Gy."""
    excesses = (np.maximum(block.lower - block.A @ x, block.A @ x - block.upper) for block in blocks)
    return max(0, *(np.sort(e)[-1 - int(b.may_fail * len(e))] for b, e in zip(blocks, excesses, strict=True)))


def plan(blocks: list[ps.Linear], **options: Any) -> FeasibilityResult:
    return ps.feasible_point(blocks, bounds=(0, None), workers=1, **options)


def suppy(beam: str, core_limit: float) -> dict[str, Any]:
    from scipy.sparse.linalg import svds
    from suppy.feasibility import CQAlgorithm
    from suppy.projections import BoxProjection, MaxDVHProjection, MinDVHProjection, SequentialProjection

    blocks, began = prescription(beam, core_limit, with_volumes=True), perf_counter()
    A, limits, first = sp.csr_array(sp.vstack([block.A for block in blocks]), dtype=float), [], 0
    for block in blocks:
        rows, first = np.arange(first, first + block.A.shape[0]), first + block.A.shape[0]
        if block.upper < np.inf:
            limits.append(MaxDVHProjection(block.upper - MARGIN, block.may_fail, rows))
        else:
            limits.append(MinDVHProjection(block.lower + MARGIN, 1 - block.may_fail, rows))
    x, step = np.zeros(A.shape[1]), 1.9 / svds(A, 1, return_singular_vectors=False)[0] ** 2
    solver, iterations = (
        CQAlgorithm(A, BoxProjection(x.copy(), x + np.inf), SequentialProjection(limits), step),
        0,
    )
    while (iterations % 50 or miss(blocks, x) > TOL) and perf_counter() < began + PATIENCE:
        (x, _), iterations = solver.step(x), iterations + 1
    return {"seconds": perf_counter() - began, "iterations": iterations, "miss": miss(blocks, x)}


def radiotherapy() -> None:
    for with_volumes in True, False:  # compiles
        plan(prescription("photon", 25, with_volumes))
    for beam, limit in CONFLICTS:
        blocks = prescription(beam, limit, with_volumes=False)
        seconds, result = timed(lambda blocks=blocks: plan(blocks, time_limit=30))
        A = sp.csr_array(sp.vstack([block.A for block in blocks]), dtype=float)
        sides = np.repeat(
            [(block.lower, block.upper) for block in blocks], np.diff(result.block_starts), axis=0
        )
        model = Model(A, *sides.T, np.zeros(A.shape[1]), np.full(A.shape[1], np.inf))
        seconds = seconds if model.is_decided(result, "infeasible") else np.inf
        report(f"{beam}s, core <= {limit}: conflict proved, s", seconds, at_most=10)
        report("... overrun of a time limit, s", plan(blocks, time_limit=1).seconds - 1, at_most=1)
    for beam, limit in GOALS:
        blocks = prescription(beam, limit, with_volumes=True)
        seconds, result = timed(lambda blocks=blocks: plan(blocks, time_limit=30))
        seconds = seconds if miss(blocks, result.x) <= TOL else np.inf
        report(f"{beam}s, 90% of the core <= {limit}: met in {result.passes} passes, s", seconds, at_most=3)
        theirs = Contestant(suppy, {"beam": beam, "core_limit": limit}).run()
        print(
            "    SupPy: after {seconds:.1f} s and {iterations} iterations, missed by {miss:.2g} Gy".format(
                **theirs
            )
        )


def long_row() -> None:
    n = 8000
    bends = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    b, A = bends @ (1e3 * (1 + np.sin(np.arange(n) / 500))), sp.csr_array(sp.vstack((bends, np.ones((1, n)))))
    model = Model(A, np.append(b - 1e-4, -np.inf), np.append(b + 1e-4, 1e12), np.zeros(n), np.full(n, np.inf))
    solve(model, max_iter=30)
    seconds, result = timed(lambda: solve(model, time_limit=30))
    seconds = seconds if model.is_decided(result, "feasible") else np.inf
    report("second differences with a slack budget row, s", seconds, at_most=10)


def noisy_scan() -> None:
    import astra

    sinogram, projector = scan()
    rays = ps.Linear(astra.matrix.get(astra.projector.matrix(projector)), equal=sinogram.ravel())
    result = plan([rays], discrepancy=1.38, max_iter=300)
    report(f"tooth with a discrepancy of 1.38: {result.status}, passes", result.passes, at_most=150)


def main() -> None:
    long_row()
    if not FOLDER.exists():
        print("  the rest is skipped: the reference data is absent")
        return
    radiotherapy()
    noisy_scan()


if __name__ == "__main__":
    main()
