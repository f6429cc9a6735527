import dataclasses
import json

import numpy as np
import pytest
import support
from mixture_cases import densities

import parsolve as ps
from parsolve.run.result_files import read_result, write_result

TRIALS = [support.SAMPLES / "v1/mixture-trials.csv", "--column", "difference", "--scale", "error"]


def test_a_fit_with_a_column_of_scales_is_drawn_and_verified(cli, tmp_path):
    code, out, _ = cli("mixture", *TRIALS, "--out", tmp_path / "fit.npz", "--plot", tmp_path / "fit.png")
    assert (code, "log-likelihood 11.393441" in out) == (0, True)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert cli("verify", tmp_path / "fit.npz")[0] == 0


def test_tabulated_counts(cli, tmp_path):
    (data := tmp_path / "table.csv").write_text("events,days\n0,50\n1,20\n2,9\n5,6\n9,2\n")
    options = ["--family", "poisson", "--column", "events", "--counts", "days", "--json"]
    code, out, _ = cli(
        "mixture", data, *options, "--out", tmp_path / "means.csv", "--plot", tmp_path / "fit.svg"
    )
    expected = ps.fit_mixture([0, 1, 2, 5, 9], "poisson", counts=[50, 20, 9, 6, 2])
    assert (code, json.loads(out)["atoms"]) == (0, pytest.approx(expected.atoms))
    means = np.genfromtxt(tmp_path / "means.csv", delimiter=",", names=True)["posterior_means"]
    assert means == pytest.approx(expected.posterior_means)


def test_a_scale_may_be_a_number_or_a_file(cli, tmp_path):
    np.save(values := tmp_path / "values.npy", [-0.4, 0.4])
    np.save(scales := tmp_path / "scales.npy", [0.5, 0.5])
    for scale in (0.5, scales):
        fit = json.loads(cli("mixture", values, "--scale", scale, "--json")[1])
        assert fit["log_likelihood"] == pytest.approx(np.log(densities([-0.4, 0.4], 0, scale=0.5)).sum())


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ([], "column"),
        (["--column", "difference", "--scale", "-1"], "scale must be a positive"),
        (["--column", "difference", "--scale", "sd"], "sd"),
        (["--column", "difference", "--family", "poisson"], "row 0"),
        (["--column", "difference", "--family", "binomial"], "needs trials"),
        (["--column", "difference", "--exposure", "error"], "for the poisson family"),
    ],
)
def test_bad_input_exits_with_2(cli, options, complaint):
    code, _, errors = cli("mixture", TRIALS[0], *options)
    assert (code, complaint in errors) == (2, True), errors


def test_an_unfinished_fit_has_a_true_gap_and_no_verdict(cli, tmp_path):
    assert cli("mixture", *TRIALS, "--max-iter", 3, "--out", tmp_path / "fit.npz")[0] == 3
    assert cli("verify", tmp_path / "fit.npz")[0] == 3


def test_verify_rejects_tampered_results(cli, tmp_path):
    path = str(tmp_path / "fit.npz")
    cli("mixture", *TRIALS, "--max-iter", 3, "--out", path)
    early, good = read_result(path).fields, read_result(str(support.SAMPLES / "v1/mixture-result.npz"))
    fields = good.fields
    for change in (
        {"atoms": fields["atoms"] + 1e-4},
        {"weights": fields["weights"] * 1.001},
        {"weights": fields["weights"] + [1e-6, -1e-6, 0]},
        {"log_likelihood": fields["log_likelihood"] + 1e-6},
        {"gap": np.nan},
        {"posterior_means": fields["posterior_means"][::-1]},
        early | {"gap": early["gap"] / 2},
        early | {"status": "converged"},
    ):
        write_result(path, dataclasses.replace(good, fields=fields | change))
        assert cli("verify", path)[0] == 1, change


def test_a_version_1_result_still_verifies(cli):
    assert cli("verify", support.SAMPLES / "v1/mixture-result.npz")[0] == 0


def test_under_mpirun():
    fit = support.parsolve_json("mixture", *TRIALS, ranks=2)
    assert (fit["backend"], fit["workers"], len(fit["posterior_means"])) == ("mpi", 2, 13)
    assert fit["log_likelihood"] == pytest.approx(11.393441, abs=1e-6)
