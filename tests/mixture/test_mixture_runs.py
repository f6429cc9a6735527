import shutil

import numpy as np
import pytest
import support
from mixture_cases import seeded

import parsolve as ps

BAD = [
    ({"values": [1, 2, 3], "scale": 0}, "scale must be a positive number"),
    ({"values": [1, 2, 3], "scale": [1, 1, -2]}, "scale has -2 in row 2"),
    ({"values": [1, 2, 3], "scale": [1, 1]}, "scale has 2 rows"),
    ({"values": [1, 2, np.nan]}, "values has nan in row 2"),
    ({"values": [1, 2, 1e200]}, "values has 1e+200 in row 2"),
    ({"values": [1, 2, -1], "family": "poisson"}, "values has -1 in row 2"),
    ({"values": [1, 2, 1000000.5], "family": "poisson"}, "values has 1000000.5 in row 2"),
    ({"values": [1, 2], "family": "poisson", "scale": 2}, "scale is for the normal family"),
    ({"values": [1, 2], "exposure": 2}, "exposure is for the poisson family"),
    ({"values": [1, 2], "family": "poisson", "trials": 2}, "trials is for the binomial family"),
    ({"values": [1, 2], "family": "poisson", "exposure": -1}, "exposure must be a positive number"),
    ({"values": [1, 0], "family": "poisson", "exposure": [1, 0]}, "exposure has 0 in row 1"),
    ({"values": [1, 2], "family": "poisson", "exposure": [1, np.inf]}, "exposure has inf in row 1"),
    ({"values": [1, 2], "family": "poisson", "exposure": [1, 2, 3]}, "exposure has 3 rows"),
    ({"values": [1, 2], "family": "binomial"}, "needs trials"),
    ({"values": [1, 2], "family": "binomial", "trials": 2, "scale": [1, 2]}, "scale is for the normal"),
    ({"values": [1, 0], "family": "binomial", "trials": [1, 0]}, "trials has 0 in row 1"),
    ({"values": [1, 2], "family": "binomial", "trials": [1, 2.5]}, "trials has 2.5 in row 1"),
    ({"values": [1, 2], "family": "binomial", "trials": [1, 1e16]}, "at most 1e+15"),
    ({"values": [1, 0.3], "family": "binomial", "trials": 10}, "values has 0.3 in row 1"),
    ({"values": [1, 3], "family": "binomial", "trials": [3, 2]}, "cannot outnumber the trials"),
    ({"values": [1, 2], "counts": [1, -1]}, "counts has -1 in row 1"),
    ({"values": [1, 2], "counts": [0, 0]}, "counts are all zero"),
    ({"values": []}, "values is empty"),
    ({"values": [[1, 2], [3, 4]]}, "values must be a vector"),
    ({"values": [1], "family": "gamma"}, "family must be one of normal, poisson"),
    ({"values": [1], "method": "em"}, "method must be one of"),
    ({"values": [1], "warm_start": "cold"}, "warm_start must be one of"),
    ({"values": [1], "tol": 0}, "tol must be a positive number"),
]


def complaints(**options):
    found = []
    for problem, _ in BAD:
        with pytest.raises(ps.InputError) as error:
            ps.fit_mixture(**problem, **options)
        found.append(str(error.value))
    return found


def test_bad_input_is_named(on_backend):
    for complaint, (_, expected) in zip(on_backend(complaints), BAD, strict=True):
        assert expected in complaint


def test_a_system_too_large_for_memory_is_refused():
    values = np.arange(12_000.0)
    with pytest.raises(ps.InputError, match="too many"):
        ps.fit_mixture(values, scale=np.where(values == 0, 1e5, 1e-3))


def problem(method):
    return seeded(1, 60) | {"counts": np.arange(60) % 4, "method": method}


@pytest.mark.parametrize("method", ["auto", "apcc", "thesis"])
def test_a_resumed_run_equals_an_unbroken_one(method, tmp_path):
    whole = ps.fit_mixture(**problem(method), workers=2)
    options = {"workers": 2, "checkpoint": tmp_path / "state"}
    for stop in (0, 3, 8, whole.iterations - 2):
        assert ps.fit_mixture(**problem(method), max_iter=stop, **options).status == "limit"
    resumed = ps.fit_mixture(**problem(method), **options)
    for name in vars(whole).keys() - {"seconds", "passes"}:
        assert np.array_equal(getattr(resumed, name), getattr(whole, name)), name


def elsewhere(folder, **options):
    """Resumed fits; then fits in which some shards have no rows, or none that count."""
    fits = [ps.fit_mixture(**problem(m), checkpoint=folder / m, **options) for m in ("auto", "thesis")]
    fits.append(ps.fit_mixture([2.0], **options))
    return [
        *fits,
        *(ps.fit_mixture([9.0, 9, 2], counts=[0, 0, 1], method=m, **options) for m in ("auto", "apcc")),
    ]


def test_a_checkpoint_resumes_on_another_layout(on_backend, tmp_path):
    for method in ("auto", "thesis"):
        ps.fit_mixture(**problem(method), checkpoint=tmp_path / method, max_iter=6, workers=1)
    whole, fits = ps.fit_mixture(**problem("auto")), on_backend(elsewhere, tmp_path)
    for fit in fits[:2]:
        assert fit.status == "converged"
        assert fit.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-7)
        assert fit.posterior_means == pytest.approx(whole.posterior_means, abs=1e-4)
    for fit in fits[2:]:
        assert fit.atoms == pytest.approx([2])


def test_a_checkpoint_is_tied_to_its_scale(tmp_path):
    ps.fit_mixture([1, 2, 6], checkpoint=tmp_path / "state", max_iter=2)
    with pytest.raises(ps.InputError, match="different scale"):
        ps.fit_mixture([1, 2, 6], scale=2, checkpoint=tmp_path / "state")


@pytest.mark.parametrize("stage", ["cuts", "polish"])
def test_version_1_checkpoints_still_resume(stage, tmp_path):
    values, scales = np.loadtxt(support.SAMPLES / "v1/mixture-trials.csv", delimiter=",", skiprows=1).T
    path = shutil.copy(support.SAMPLES / f"v1/mixture-{stage}.npz", tmp_path)
    seen = []
    fit = ps.fit_mixture(values, scale=scales, checkpoint=path, callback=seen.append)
    assert (seen[0].stage, seen[0].iteration > 1, fit.status) == (stage, True, "converged")
    assert fit.log_likelihood == pytest.approx(11.393441, abs=1e-6)
