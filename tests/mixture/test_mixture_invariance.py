"""Other units, large offsets and shuffles leave the fit as it is, and its gap bounds its real error."""

import numpy as np
import pytest
from mixture_cases import densities, failed_findings, grid_optimum

import parsolve as ps

METHODS = ["auto", "apcc", "thesis"]
SIZE = 30


def disguised_normal(rng, offset):
    """Plain values and scales; the same shuffled, at `offset` and in another unit; and that unit."""
    scale = rng.uniform(0.3, 2, SIZE) if rng.random() < 0.5 else np.full(SIZE, 0.7)
    unit, order = 10 ** rng.uniform(-8, 8), rng.permutation(SIZE)
    values = (rng.normal(rng.choice([0.5, 3, 7], SIZE), scale) + offset) * unit
    return (
        (values - offset * unit) / unit,
        scale,
        {"values": values[order], "scale": unit * scale[order]},
        unit,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("offset", [0, 2000, 1_700_000_000, 1_700_000_000_000])
def test_a_disguised_normal_fit_is_as_good_as_the_best_on_a_grid(method, offset):
    rng = np.random.default_rng([offset, METHODS.index(method)])
    plain, scale, given, unit = disguised_normal(rng, offset)
    tol = 1e-6 if offset > 1e10 else None  # floats so large are too far apart to place an atom better
    fit = ps.fit_mixture(**given, method=method, tol=tol)
    assert fit.status == "converged" and (tol or not failed_findings(fit, **given))
    reached = np.log(densities(plain, (fit.atoms - offset * unit) / unit, scale=scale) @ fit.weights).sum()
    assert fit.log_likelihood + SIZE * np.log(unit) == pytest.approx(reached, abs=1e-9)
    assert reached + fit.gap >= grid_optimum(plain, np.linspace(plain.min(), plain.max(), 100), scale=scale)
    assert reached + fit.gap >= ps.fit_mixture(plain, scale=scale).log_likelihood - 1e-11


@pytest.mark.parametrize("seed", range(3))
def test_the_gap_holds_where_rounding_prevents_a_verdict(seed):
    plain, scale, given, unit = disguised_normal(np.random.default_rng(seed), 1e14)
    fit = ps.fit_mixture(**given)
    best = grid_optimum(plain, np.linspace(plain.min(), plain.max(), 100), scale=scale)
    assert fit.log_likelihood + SIZE * np.log(unit) + fit.gap >= best
    assert fit.status == "stalled" and "subtract a typical value" in fit.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [1, 2000, 10**6, 10**9])
def test_a_poisson_fit_at_any_level_ignores_order_and_the_unit_of_counts(method, level):
    rng = np.random.default_rng([level, METHODS.index(method)])
    values = rng.poisson(level + level**0.5 * rng.choice([0, 2, 6], SIZE))
    unit = 10 ** rng.uniform(-8, 8)
    given = {"values": rng.permutation(values), "family": "poisson", "counts": np.full(SIZE, unit)}
    fit = ps.fit_mixture(**given, method=method)
    assert fit.status == "converged" and not failed_findings(fit, **given)
    best = grid_optimum(values, np.linspace(values.min(), values.max(), 100), "poisson")
    rounding = 1e-14 * SIZE * level  # of SciPy's densities
    assert (fit.log_likelihood + fit.gap) / unit >= best - rounding
    assert fit.log_likelihood / unit == pytest.approx(
        ps.fit_mixture(values, "poisson").log_likelihood, abs=1e-7
    )
