"""Independent answers for the mixture tests: SciPy's densities, dense grids and a conic solver."""

import numpy as np
import scipy.sparse as sp
from scipy import stats

from parsolve.evidence.mixture import check


def densities(values, means, family="normal", scale=1.0, exposure=1.0, trials=None):
    values = np.asarray(values, dtype=float)[:, None]
    if family == "poisson":
        return stats.poisson.pmf(values, np.reshape(exposure, (-1, 1)) * means)
    if family == "binomial":
        return stats.binom.pmf(values, np.reshape(trials, (-1, 1)), means)
    return stats.norm.pdf(values, means, np.reshape(scale, (-1, 1)))


def grid_optimum(values, grid, family="normal", scale=1.0):
    """The log-likelihood of Clarabel's best weights on `grid`."""
    B = densities(values, grid, family, scale)
    return np.log(B @ grid_weights(B)).sum()


def grid_weights(B):
    import clarabel

    n, q = B.shape
    rows = sp.csc_array(B / B.max(axis=1, keepdims=True))
    first, third = (sp.csc_array(np.eye(3)[:, [j]]) for j in (0, 2))
    A = sp.block_array([[sp.eye_array(q), None], [sp.kron(rows, third), sp.kron(sp.eye_array(n), first)]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        sp.csc_matrix((q + n, q + n)),
        np.append(np.full(q, n), -np.ones(n)),
        sp.csc_matrix(-A),
        np.append(np.zeros(q), np.tile([0.0, 1.0, 0.0], n)),
        [clarabel.NonnegativeConeT(q)] + [clarabel.ExponentialConeT()] * n,
        settings,
    ).solve()
    weights = np.maximum(solution.x[:q], 0)
    return weights / weights.sum()


def failed_findings(fit, values, family="normal", scale=1.0, counts=None, **sizes):
    inputs = {"values": values, "family": family, "scale": scale, "counts": counts, "tol": 1e-9} | sizes
    with np.errstate(all="ignore"):
        return [finding.text for finding in check(inputs, vars(fit)) if not finding.holds]


def seeded(seed, size):
    """The arguments of a fit: clustered or spread means, with common, unequal or Poisson noise."""
    rng = np.random.default_rng(seed)
    means = rng.choice([0.5, 3, 7], size) if seed % 2 else rng.gamma(2, 2, size)
    if seed % 3 == 0:
        return {"values": rng.poisson(means), "family": "poisson"}
    scale = rng.uniform(0.3, 2, size) if seed % 3 == 1 else 0.7
    return {"values": rng.normal(means, scale), "scale": scale}
