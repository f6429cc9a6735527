"""Mixture fits against peers on a grid, and their growth with the sample and the ranks.

The peers are npeb, a package for this estimate; Clarabel; and Wang's (2007) constrained Newton method,
which is written out here because the packages that have it are R's. Arguments choose the parts: peers, or
the growth for the design normal, atoms or unequal.
"""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

import parsolve as ps
from benchmarks.harness import Contestant, peak_bytes, race, report, timed
from parsolve.problems import raupp

GRID = 300
SIZE, SAMPLED = 20_000, 1_000  # the conic solvers would need minutes for the first, so they get the second
DESIGNS = {"atoms": "three atoms", "normal": "a continuous (normal) mixing distribution"}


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


def grid(values: np.ndarray) -> np.ndarray:
    return np.linspace(values.min(), values.max(), GRID)


def densities(values: np.ndarray, means: np.ndarray, scale: float) -> np.ndarray:
    """A row for each mean."""
    return np.exp(-0.5 * ((values - means[:, None]) / scale) ** 2) / (np.sqrt(2 * np.pi) * scale)


def newton_on_a_grid(design: str, size: int) -> dict[str, Any]:
    """Peaks of the gradient join the support, and `nnls` gives the step. It stops at our gap, on its grid."""
    values, scale = sample(design, size)

    def solve() -> float:
        B, weights = densities(values, grid(values), scale), np.zeros(GRID)
        weights[::15] = 15 / GRID
        fitted = weights @ B
        for _ in range(200):
            G = np.pad(B @ (1 / fitted) / size, 1)
            if G.max() <= 1 + 1e-9:
                return np.log(fitted).sum()
            support = np.flatnonzero((weights > 0) | ((G[1:-1] >= G[:-2]) & (G[1:-1] >= G[2:])))
            S = B[support] / fitted
            gram = S @ S.T / size
            lower = np.linalg.cholesky(gram + 1e-12 * np.diag(gram.diagonal()))
            aim = np.zeros(GRID)
            aim[support], _ = nnls(lower.T, solve_triangular(lower, 2 * G[support + 1] - 1, lower=True))
            aim /= aim.sum()
            change, step = aim[support] @ S - 1, 1.0
            while np.log1p(step * change).sum() < step * change.sum() / 3 - 1e-12:
                step /= 2
            weights, fitted = (1 - step) * weights + step * aim, fitted * (1 + step * change)
        raise AssertionError("the constrained Newton method did not converge")

    seconds, log_likelihood = timed(solve, 3)
    return {"seconds": seconds, "log_likelihood": log_likelihood}


def npeb_on_a_grid(design: str, size: int) -> dict[str, Any]:
    """Its conic solve through CVXPY, and then its ten EM steps. Its other solver, MOSEK, needs a licence."""
    from npeb import GLMixture

    values, scale = sample(design, size)
    model = GLMixture("diagonal", homoscedastic=True, atoms_init=grid(values)[:, None])
    options = {"weight_thresh": 1e-8, "log_prob_thresh": -28, "row_condition": True, "score_every": None}
    seconds, _ = timed(lambda: model.fit(values[:, None], np.array([scale**-2]), **options))
    fitted = model.weights @ densities(values, model.atoms.ravel(), scale)
    return {"seconds": seconds, "log_likelihood": np.log(fitted).sum()}


def clarabel_on_a_grid(design: str, size: int) -> dict[str, Any]:
    """The primal problem, max mean(log Bw) - Σw. On the dual, or on the sum, Clarabel is slower or fails."""
    import clarabel

    values, scale = sample(design, size)

    def solve() -> tuple[float, str]:
        B = np.exp(-0.5 * ((values[:, None] - grid(values)) / scale) ** 2)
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


def against_peers(design: str) -> None:
    print(f"{DESIGNS[design]}, {SIZE:,} observations, one core; the conic solvers on {SAMPLED:,}")
    whole, few = {"design": design, "size": SIZE}, {"design": design, "size": SAMPLED}
    found = race(
        {
            "auto": Contestant(ours, whole | {"repeats": 3}),
            "constrained Newton": Contestant(newton_on_a_grid, whole),
            "auto, sampled": Contestant(ours, few),
            "npeb": Contestant(npeb_on_a_grid, few),
            "Clarabel": Contestant(clarabel_on_a_grid, few),
        },
        rounds=1,
    )
    assert found["Clarabel"]["status"].endswith("Solved"), "Clarabel failed, so there is nothing to compare"
    seconds = found["auto"]["seconds"]
    report("times faster than constrained Newton", found["constrained Newton"]["seconds"] / seconds)
    for peer in ("npeb", "Clarabel"):
        scaled = found[peer]["seconds"] * SIZE / SAMPLED
        report(
            f"times faster than {peer}, its time scaled by {SIZE // SAMPLED}", scaled / seconds, at_least=10
        )
    for peer, own in (
        ("constrained Newton", "auto"),
        ("npeb", "auto, sampled"),
        ("Clarabel", "auto, sampled"),
    ):
        gain = found[own]["log_likelihood"] - found[peer]["log_likelihood"]
        report(f"log-likelihood above that of {peer}", gain, at_least=0)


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
    for part in chosen or ("peers", "normal"):
        if part == "peers":
            for design in DESIGNS:
                against_peers(design)
        else:
            scaling(part)


if __name__ == "__main__":
    main(*sys.argv[1:])
