"""Mixture fits against Clarabel on a grid, and their growth with the sample and the ranks.

Arguments choose the parts: clarabel, or the growth for the design normal, atoms or unequal.
"""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from benchmarks.harness import Contestant, peak_bytes, race, report, timed
from parsolve.problems import raupp

GRID = 300


def sample(design: str, size: int) -> tuple[np.ndarray, Any]:
    """Three atoms with little noise; normal means with unit noise; or the same with unequal noise."""
    assert design in ("atoms", "normal", "unequal"), design
    if design == "atoms":
        return raupp.experiment(2, size)[0], 0.2
    rng = np.random.default_rng(0)
    scale = rng.uniform(0.5, 2, size) if design == "unequal" else 1.0
    return rng.normal(rng.normal(0, 2, size), scale), scale


def ours(
    design: str, size: int, method: str = "auto", backend: str = "local", repeats: int = 1
) -> dict[str, Any]:
    values, scale = sample(design, size)
    how: dict[str, Any] = {"method": method, "backend": backend, "workers": 1 if backend == "local" else None}
    ps.fit_mixture(values[:100], **how)
    seconds, fit = timed(lambda: ps.fit_mixture(values, scale=scale, **how), repeats)
    assert fit.status == "converged", fit.message
    return {"seconds": seconds, "log_likelihood": fit.log_likelihood, "gap": fit.gap, "bytes": peak_bytes()}


def clarabel_on_a_grid(design: str, size: int) -> dict[str, Any]:
    """The primal problem, max mean(log Bw) - Σw. On the dual, or on the sum, Clarabel is slower or fails."""
    import clarabel

    values, scale = sample(design, size)

    def solve() -> tuple[float, str]:
        B = np.exp(-0.5 * ((values[:, None] - np.linspace(values.min(), values.max(), GRID)) / scale) ** 2)
        # The unknowns are (w, r), with (r_i, 1, (Bw)_i) in the exponential cone.
        first, third = (sp.csc_array(np.eye(3)[:, [j]]) for j in (0, 2))
        cones = [sp.kron(sp.csc_array(B * (B > 1e-12)), third, "csc"), sp.kron(sp.eye_array(size), first)]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        solution = clarabel.DefaultSolver(
            sp.csc_matrix((GRID + size, GRID + size)),
            np.append(np.ones(GRID), np.full(size, -1 / size)),
            sp.csc_matrix(-sp.block_array([[sp.eye_array(GRID), None], cones])),
            np.append(np.zeros(GRID), np.tile([0.0, 1.0, 0.0], size)),
            [clarabel.NonnegativeConeT(GRID)] + [clarabel.ExponentialConeT()] * size,
            settings,
        ).solve()
        weights = np.maximum(solution.x[:GRID], 0)
        return np.log(B @ weights / weights.sum() / (np.sqrt(2 * np.pi) * scale)).sum(), str(solution.status)

    seconds, (log_likelihood, status) = timed(solve)
    return {"seconds": seconds, "log_likelihood": log_likelihood, "status": status}


def against_clarabel(design: str) -> None:
    print(f"{design}, 20,000 observations, one core")
    problem = {"design": design, "size": 20_000}
    contestants = {
        method: Contestant(ours, problem | {"method": method, "repeats": 3}) for method in ("auto", "apcc")
    }
    found = race(contestants | {"clarabel": Contestant(clarabel_on_a_grid, problem)}, rounds=1)
    peer = found.pop("clarabel")
    assert peer["status"].endswith("Solved"), "Clarabel failed, so there is nothing to compare with"
    for method, figures in found.items():
        report(f"{method}: times faster than Clarabel", peer["seconds"] / figures["seconds"], at_least=10)
        gain = figures["log_likelihood"] - peer["log_likelihood"]
        report(f"{method}: log-likelihood above Clarabel's", gain, at_least=0)


def scaling(design: str) -> None:
    print(f"{design}, growth")
    million = {"design": design, "size": 1_000_000, "backend": "mpi"}
    found = race(
        {
            "100,000": Contestant(ours, million | {"size": 100_000}, ranks=1),
            "million": Contestant(ours, million, ranks=1),
            "two ranks": Contestant(ours, million, ranks=2),
        }
    )
    seconds = found["million"]["seconds"]
    report("time for a million over time for 100,000", seconds / found["100,000"]["seconds"], at_most=12)
    report("peak memory for a million, GB", found["million"]["bytes"] / 1e9, at_most=2)
    report("two ranks over one, a million", seconds / found["two ranks"]["seconds"], at_least=1.6)


def main(*chosen: str) -> None:
    for part in chosen or ("clarabel", "normal"):
        if part == "clarabel":
            against_clarabel("atoms")
        else:
            scaling(part)


if __name__ == "__main__":
    main(*sys.argv[1:])
