import csv

import numpy as np
import pytest
import support
from mixture_cases import densities, failed_findings, grid_optimum, seeded
from scipy import stats

import parsolve as ps
from parsolve.problems import raupp

PRESETS = [(method, start) for method in ("auto", "apcc", "thesis") for start in ("shrink", "gondzio")]
PRINTED = [  # sample, log-likelihood, atoms, weights; conic solves on 2,001 grid points agree
    (raupp.cure_rates, 11.393441, [-0.05575, 0.01501, 0.20991], [0.41545, 0.53549, 0.04906]),
    (
        raupp.first_experiment,
        -8.005093,
        [-1.99446, -0.32404, 0.19204, 1.97816],
        [0.5, 0.07919, 0.25414, 0.16667],
    ),
]


def fit_all(problems, **options):
    return [ps.fit_mixture(**problem, **options) for problem in problems]


def assert_printed(fits):
    for fit, (_, log_likelihood, atoms, weights) in zip(fits, PRINTED, strict=True):
        assert fit.status == "converged"
        assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
        assert fit.atoms == pytest.approx(atoms, abs=1e-5)
        assert fit.weights == pytest.approx(weights, abs=1e-5)


def printed_problems():
    return [dict(zip(("values", "scale"), sample(), strict=True)) for sample, *_ in PRINTED]


@pytest.mark.parametrize(("method", "warm_start"), PRESETS)
def test_the_printed_samples(method, warm_start):
    assert_printed(fit_all(printed_problems(), method=method, warm_start=warm_start))


def test_the_printed_samples_on_every_backend(on_backend):
    fits = on_backend(fit_all, [p | {"method": m} for m in ("auto", "thesis") for p in printed_problems()])
    assert_printed(fits[:2])
    assert_printed(fits[2:])


def test_the_thesis_preset_takes_the_effort_that_raupp_reports():
    """It prints 14 iterations and 14 cuts, and leaves some constants open."""
    stages, (values, scales) = [], raupp.cure_rates()
    fit = ps.fit_mixture(values, scale=scales, method="thesis", callback=lambda p: stages.append(p.stage))
    assert 12 <= stages.count("cuts") <= 16
    assert 12 <= fit.cuts <= 16


def test_the_reference_data_on_every_backend(on_backend):
    with open(support.reference("mixture/expected.csv")) as file:
        expected = list(csv.DictReader(file))
    problems = []
    for row in expected:
        table = np.loadtxt(support.reference(f"mixture/{row['file']}"), delimiter=",", skiprows=1)
        poisson = row["model"] == "poisson"
        problems.append(
            {"values": table[:, 0], "counts": table[:, 1], "family": "poisson"}
            if poisson
            else {"values": table / 1000}
        )
    for fit, row in zip(on_backend(fit_all, problems), expected, strict=True):
        assert fit.status == "converged"
        assert fit.log_likelihood == pytest.approx(float(row["loglik"]), abs=1e-5)
        assert fit.atoms == pytest.approx(np.array(row["support"].split(), float), abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_no_grid_solve_beats_the_gap(seed):
    problem = seeded(seed, 50)
    values, kind = problem["values"], {k: v for k, v in problem.items() if k != "values"}
    on_grid = grid_optimum(values, np.linspace(values.min(), values.max(), 1500), **kind)
    for stop in ({}, {"tol": 1e-2}, {"max_iter": 0}, {"max_iter": 9}, {"max_iter": 4, "method": "thesis"}):
        fit = ps.fit_mixture(**problem, **stop)
        assert on_grid <= fit.log_likelihood + fit.gap
        assert fit.log_likelihood <= on_grid + 1e-3
        assert fit.status == ("limit" if "max_iter" in stop else "converged")
        fitted = densities(values, fit.atoms, **kind) @ fit.weights
        assert fit.log_likelihood == pytest.approx(np.log(fitted).sum(), abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_the_gradient_function_and_the_posterior_means_of_larger_samples(seed):
    problem = seeded(seed, 2000)
    fit, values = ps.fit_mixture(**problem), problem.pop("values")
    joint = densities(values, fit.atoms, **problem) * fit.weights
    fitted = joint.sum(axis=1)
    grid = np.append(np.linspace(values.min(), values.max(), 300), fit.atoms)
    highest = (densities(values, grid, **problem).T @ (1 / fitted)).max()
    assert 2000 * np.log(highest / 2000) <= fit.gap <= 2000 * 1e-9
    assert fit.posterior_means == pytest.approx(joint @ fit.atoms / fitted, abs=1e-10)
    assert np.diff(fit.atoms).min() > 0.01


@pytest.mark.parametrize("far", [40, -1e9, 1e30])
def test_a_far_outlier_gets_an_atom_and_leaves_the_rest_alone(far):
    values = np.random.default_rng(0).normal(0, 2, 500)
    near, fit = ps.fit_mixture(values), ps.fit_mixture(np.append(values, far))
    split = 500 * np.log(500 / 501) - np.log(501) + stats.norm.logpdf(0)
    assert fit.status == "converged"
    assert fit.log_likelihood == pytest.approx(near.log_likelihood + split, abs=1e-6)
    assert fit.posterior_means[-1] == pytest.approx(far, rel=1e-9)
    assert fit.iterations < 100


def test_a_widened_histogram_leads_to_the_same_fit_on_any_layout():
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-1, 1, 8000)
    problem = {"values": rng.normal(rng.choice([0, 1], 8000), scale), "scale": scale}
    fit, other = (ps.fit_mixture(**problem, workers=workers) for workers in (1, 3))
    assert (fit.status, failed_findings(fit, **problem)) == ("converged", [])
    assert fit.log_likelihood == pytest.approx(other.log_likelihood, abs=fit.gap + other.gap)


def test_an_atom_may_weigh_less_than_one_in_a_billion():
    fit = ps.fit_mixture([0, 1, 50], counts=[1e10, 1e10, 1])
    assert fit.atoms == pytest.approx([0.5, 50])
    assert fit.weights[1] == pytest.approx(1 / 2e10, rel=1e-6)


def awkward():
    rng = np.random.default_rng(1)
    scales, noise = 10 ** rng.uniform(-6, 6, 150), rng.standard_normal(150)
    return {
        "unequal scales": {"values": rng.choice([-1, 0, 3], 150) + scales * noise, "scale": scales},
        "absurd scales": {"values": [0, 1, 2, 2.5], "scale": [1e-30, 1, 1e30, 1e-20]},
        "heavy tails": {"values": rng.standard_cauchy(1000)},
        "an atom for each": {"values": 7.0 * np.arange(100)},
        "flat": {"values": np.linspace(0, 30, 200)},
        "far from zero": {"values": 1e9 + 2 * noise},
        "float32": {"values": (2 * noise).astype(np.float32)},
        "large counts": {"values": [0, 3, 5000, 5100, 5300, 1e15], "family": "poisson"},
        "a rare event": {"values": [0, 1], "counts": [1e13, 1], "family": "poisson"},
        "absurd exposures": {"values": [0, 3, 1, 7], "family": "poisson", "exposure": [1e60, 1e60, 1e-60, 1]},
        "uncounted rows": {"values": [0, 4, 1000], "counts": [3, 0, 0], "family": "poisson"},
    }


@pytest.mark.parametrize("name", awkward())
def test_awkward_data_are_certified(name):
    fit = ps.fit_mixture(**awkward()[name])
    assert fit.status == "converged"
    assert failed_findings(fit, **awkward()[name]) == []


@pytest.mark.parametrize("method", ["auto", "apcc", "thesis"])
def test_data_that_one_atom_explains(method):
    for problem, atom, log_likelihood in [
        ({"values": [3.7], "scale": 2}, 3.7, stats.norm.logpdf(0, scale=2)),
        ({"values": [5] * 40}, 5, 40 * stats.norm.logpdf(0)),
        ({"values": [-0.9, 0.9]}, 0, 2 * stats.norm.logpdf(0.9)),
        ({"values": [0] * 9, "family": "poisson"}, 0, 0),
        ({"values": [4], "counts": [6], "family": "poisson"}, 4, 6 * stats.poisson.logpmf(4, 4)),
    ]:
        fit = ps.fit_mixture(**problem, method=method)
        assert (fit.status, fit.weights.tolist()) == ("converged", [1])
        assert fit.atoms == pytest.approx([atom], abs=1e-5)
        assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "apcc", "thesis"])
def test_counts_stand_for_ties(method):
    values, counts = np.array([4.0, -2, 0, 1, 300]), np.array([3, 5, 20, 11, 0])
    tabulated = ps.fit_mixture(values, counts=counts, method=method)
    tied = ps.fit_mixture(np.repeat(values, counts), method=method)
    assert tabulated.log_likelihood == pytest.approx(tied.log_likelihood, abs=1e-7)
    assert np.repeat(tabulated.posterior_means, counts) == pytest.approx(tied.posterior_means, abs=1e-4)
    assert tabulated.posterior_means[-1] == pytest.approx(tabulated.atoms[-1])


def test_a_tolerance_below_rounding_gives_no_verdict():
    fit = ps.fit_mixture(**seeded(2, 100), tol=1e-15)
    assert fit.status == "stalled"
    assert "tol" in fit.message
    assert failed_findings(fit, **seeded(2, 100)) == []
