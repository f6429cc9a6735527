"""Poisson exposures and binomial trials."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from mixture_cases import densities, failed_findings, grid_weights
from scipy import stats

import parsolve as ps
from parsolve.mixture.families import FAMILIES

METHODS = ["auto", "apcc", "thesis"]
SIZE = 40


def events(family, seed, decades, size=SIZE):
    """Means at the ends of their range and between, seen with sizes that span so many powers of ten."""
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(0, decades, size)
    means = np.choose(rng.integers(4, size=size), [0, 1, 0.02, rng.beta(8, 16, size)])
    if family == "poisson":
        return {"values": rng.poisson(means * sizes), "family": family, "exposure": sizes}
    return {"values": rng.binomial(sizes.astype(int), means), "family": family, "trials": sizes.astype(int)}


@cache
def on_a_fine_grid(family):
    """The log-likelihood and the posterior means that Clarabel finds."""
    problem = events(family, 0, 2)
    grid = np.sin(np.linspace(0, np.pi / 2, 800)) ** 2 * (2 if family == "poisson" else 1)
    B = densities(means=grid, **problem)
    joint = B * grid_weights(B)
    return np.log(joint.sum(axis=1)).sum(), joint @ grid / joint.sum(axis=1)


def fit_both(**options):
    return {
        family: [ps.fit_mixture(**events(family, 0, 2), method=m, **options) for m in ("auto", "apcc")]
        for family in ("poisson", "binomial")
    }


def test_every_backend_agrees_with_a_fine_grid(on_backend):
    for family, fits in on_backend(fit_both).items():
        log_likelihood, means = on_a_fine_grid(family)
        for fit in fits:
            assert fit.status == "converged"
            assert -fit.gap <= fit.log_likelihood - log_likelihood <= 1e-3
            assert fit.posterior_means == pytest.approx(means, abs=2e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("decades", [0.5, 2, 6, 11])
def test_scipy_and_the_check_confirm_finished_and_unfinished_fits(family, decades):
    problem = events(family, 1, decades, 25)
    for options in ({"method": "auto"}, {"method": "thesis"}, {"max_iter": 3}):
        fit = ps.fit_mixture(**problem, **options)
        assert fit.status == ("limit" if "max_iter" in options else "converged")
        assert failed_findings(fit, **problem) == []
        rounding = 1e-10 + 1e-14 * 10**decades  # of SciPy's densities
        joint = densities(means=fit.atoms, **problem) * fit.weights
        fitted = joint.sum(axis=1)
        assert fit.log_likelihood == pytest.approx(np.log(fitted).sum(), abs=25 * rounding)
        assert fit.posterior_means == pytest.approx(joint @ fit.atoms / fitted, rel=rounding, abs=1e-12)
        grid = np.append(np.linspace(0, 1, 200), fit.posterior_means.clip(0, 1))
        highest = ((1 / fitted) @ densities(means=grid, **problem)).max()
        assert 25 * np.log(highest / 25) <= fit.gap + 25 * rounding


@pytest.mark.parametrize("method", METHODS)
def test_atoms_at_the_ends_are_exact(method):
    for problem, atoms, weights in [
        ({"values": [0, 0], "family": "poisson", "exposure": [1e-9, 1e9]}, [0], [1]),
        ({"values": [0, 0, 0, 900], "family": "poisson", "exposure": [1e2, 1e5, 1e9, 300]}, [0, 3], [3, 1]),
        ({"values": [0, 0], "family": "binomial", "trials": [1, 1e12]}, [0], [1]),
        ({"values": [1, 1e12], "family": "binomial", "trials": [1, 1e12]}, [1], [1]),
        ({"values": [0, 7, 1e9], "family": "binomial", "trials": [5, 7, 1e9]}, [0, 1], [1, 2]),
    ]:
        fit = ps.fit_mixture(**problem, method=method)
        assert fit.status == "converged"
        assert fit.atoms.tolist() == [atom if atom in (0, 1) else pytest.approx(atom) for atom in atoms]
        assert fit.weights == pytest.approx(np.divide(weights, sum(weights)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("counts", [[70, 30], [40, 25, 35], [30, 20, 22, 28]])
def test_few_trials_leave_the_gradient_function_level_and_fit_the_frequencies(method, counts):
    values, shares = np.arange(len(counts)), np.divide(counts, 100)
    fit = ps.fit_mixture(values, "binomial", counts=counts, trials=values[-1], method=method)
    assert fit.status == "converged"
    assert fit.log_likelihood == pytest.approx(counts @ np.log(shares), abs=1e-7)


@pytest.mark.parametrize("unit", [1e-40, 1 / 365.25, 1e40])
def test_the_unit_of_exposure_scales_the_rates_alone(unit):
    problem = events("poisson", 2, 3)
    plain, fit = (
        ps.fit_mixture(**problem),
        ps.fit_mixture(**problem | {"exposure": unit * problem["exposure"]}),
    )
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=fit.gap + plain.gap)
    assert unit * fit.posterior_means == pytest.approx(plain.posterior_means, abs=1e-5)


def test_counting_failures_mirrors_the_fit():
    problem = events("binomial", 2, 7)
    plain = ps.fit_mixture(**problem)
    fit = ps.fit_mixture(**problem | {"values": problem["trials"] - problem["values"]})
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=fit.gap + plain.gap)
    assert 1 - fit.posterior_means == pytest.approx(plain.posterior_means, abs=1e-5)


def test_chances_too_near_1_to_write_down_get_a_true_gap_and_the_cure():
    failures = np.array([0, 1, 5, 9])
    best = ps.fit_mixture(failures, "binomial", trials=1e15)
    assert best.log_likelihood == pytest.approx(ps.fit_mixture(failures, "poisson").log_likelihood, abs=1e-8)
    fit = ps.fit_mixture(1e15 - failures, "binomial", trials=1e15)
    assert fit.status == "stalled" and "failures" in fit.message
    reached = np.log(stats.poisson.pmf(failures[:, None], 1e15 * (1 - fit.atoms)) @ fit.weights).sum()
    assert fit.log_likelihood == pytest.approx(reached, abs=1e-6)
    assert reached + fit.gap >= best.log_likelihood


@pytest.mark.parametrize("values", [[0, 1], [10, 9]])
def test_one_row_in_ten_million_moves_the_atom_off_the_end(values):
    problem = {"values": values, "family": "binomial", "trials": 10, "counts": [1e7, 1]}
    fit = ps.fit_mixture(**problem)
    assert (fit.status, failed_findings(fit, **problem)) == ("converged", [])
    assert abs(fit.atoms @ fit.weights - values[0] / 10) == pytest.approx(1e-8, rel=1e-2)


def test_an_uncounted_row_never_goes_to_an_atom_that_rules_it_out():
    problem = {"values": [0, 500, 3], "family": "binomial", "trials": [1e3, 1e3, 1e6], "counts": [1, 1, 0]}
    fit = ps.fit_mixture(**problem)
    assert fit.posterior_means == pytest.approx([0, 0.5, 0.5])
    assert failed_findings(fit, **problem) == []


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_bin_of_few_events_stands_for_a_whole_number_of_them(family):
    kind = FAMILIES[family]
    averaged = kind.bumps(np.array([0, 1.1, 2.9, 30.5]), np.array([50, 55, 58, 70.0]))
    expected = kind.bumps(np.array([0, 1, 3, 30.5]), np.array([50, 50, 60, 70.0]))
    assert np.array(kind.observable(averaged)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_checkpoint_resumes_and_is_tied_to_the_sizes(family, tmp_path):
    problem, name, path = events(family, 3, 2), FAMILIES[family].noise, tmp_path / "state"
    whole = ps.fit_mixture(**problem)
    for stop in (4, whole.iterations - 1):
        assert ps.fit_mixture(**problem, checkpoint=path, max_iter=stop).status == "limit"
    for other in (problem[name] + 1, 500):
        with pytest.raises(ps.InputError, match="different"):
            ps.fit_mixture(**problem | {name: other}, checkpoint=path)
    assert np.array_equal(ps.fit_mixture(**problem, checkpoint=path).posterior_means, whole.posterior_means)


def test_a_checkpoint_tells_exposures_from_counts(tmp_path):
    ps.fit_mixture([1, 2, 6], "poisson", counts=[1, 2, 3], checkpoint=tmp_path / "state", max_iter=2)
    with pytest.raises(ps.InputError, match="different exposure"):
        ps.fit_mixture([1, 2, 6], "poisson", exposure=[1, 2, 3], checkpoint=tmp_path / "state")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_sizes_are_paired_by_name_in_python_and_in_the_command(family, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem, name = events(family, 4, 2), FAMILIES[family].noise
    expected = ps.fit_mixture(**problem).posterior_means
    table = pd.DataFrame({"hits": problem["values"], "size": problem[name]})
    table.index = pd.Index([f"row{i}" for i in range(SIZE)], name="who")
    sizes = table["size"][::-1]
    assert ps.fit_mixture(table.hits, family, **{name: sizes}).posterior_means == pytest.approx(expected)

    table.to_csv("table.csv")
    sizes.to_csv("sizes.csv")
    words = [
        "mixture",
        "table.csv",
        "--family",
        family,
        "--column",
        "hits",
        "--id",
        "who",
        "--out",
        "fit.npz",
    ]
    for given in (["size"], ["sizes.csv", "--plot", "fit.png"]):
        assert cli(*words, f"--{name}", *given)[0] == cli("verify", "fit.npz")[0] == 0
        assert np.load("fit.npz")["posterior_means"] == pytest.approx(expected)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    (sizes + 1).to_csv("sizes.csv")
    assert cli("verify", "fit.npz")[0] == 1


def test_the_check_refuses_a_chance_above_1_and_a_missing_atom_at_1():
    problem = {"values": np.array([3, 4, 9]), "family": "binomial", "trials": 9}
    fit = ps.fit_mixture(**problem)
    for atoms, complaint in [(fit.atoms + 1e-9, "distribution"), (fit.atoms.clip(0, 0.999), "no mixture")]:
        assert complaint in " ".join(failed_findings(replace(fit, atoms=atoms), **problem))


def test_the_plotted_distribution_functions_are_scipy_s():
    limits, means = np.array([-0.05, 0.05, 0.3, 0.95, 1.05])[:, None], np.array([0, 0.4, 1])
    most = np.array([-1, 0, 2, 9, 10])[:, None]
    assert FAMILIES["poisson"].below(limits, means, 10) == pytest.approx(stats.poisson.cdf(most, 10 * means))
    assert FAMILIES["binomial"].below(limits, means, 10) == pytest.approx(stats.binom.cdf(most, 10, means))
