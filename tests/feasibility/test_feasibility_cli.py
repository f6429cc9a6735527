"""`parsolve feasible`, `demo` and `verify`."""

import csv
import json

import highspy
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from feasibility_checks import violation
from support import SAMPLES, parsolve, parsolve_json, reference

from parsolve.problems.tomography import phantom

MODEL = SAMPLES / "v1" / "feasible-diet.lp"


@pytest.mark.parametrize(
    ("ranks", "flags", "team"),
    [
        (1, [], ["mpi", 1]),
        (2, [], ["mpi", 2]),
        (3, [], ["mpi", 3]),
        (None, ["--workers", 2], ["local", 2]),
        (None, ["--backend", "dask", "--workers", 2], ["dask", 2]),
    ],
)
def test_afiro_passes_an_independent_check(ranks, flags, team):
    path = reference("netlib/afiro.mps")
    answer = parsolve_json("feasible", path, "--method", "ppsa", *flags, ranks=ranks)
    assert [answer["status"], answer["backend"], answer["workers"]] == ["feasible", *team]
    highs = highspy.Highs()
    highs.readModel(str(path))
    lp = highs.getLp()
    A = sp.csc_array(
        (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, lp.num_col_)
    )
    assert (
        violation(A, lp.row_lower_, lp.row_upper_, (lp.col_lower_, lp.col_upper_), np.array(answer["x"]))
        <= 1e-6
    )


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = np.random.default_rng(0).random((9, 4))
    b = A @ [1, 2, 3, 4]
    np.save("A.npy", A)
    np.savetxt("A.csv", A, delimiter=",")
    scipy.io.mmwrite("A.mtx", sp.coo_array(A))
    np.savetxt("b.csv", b)
    return A, b


@pytest.mark.parametrize("matrix", ["A.npy", "A.csv", "A.mtx"])
def test_a_matrix_with_sides_and_bounds(cli, files, matrix):
    code, out, _ = cli(
        "feasible", matrix, "--equal", "b.csv", "--bounds", "-inf", 9, "--json", "--out", "r.npz"
    )
    assert code == 0
    np.testing.assert_allclose(json.loads(out)["x"], [1, 2, 3, 4], atol=1e-4)
    assert np.load("r.npz")["x"].tolist() == json.loads(out)["x"]
    assert cli("verify", "r.npz")[0] == 0


@pytest.mark.parametrize(
    ("words", "code", "text"),
    [
        ("A.npy --equal b.csv --bounds 0 1", 0, "infeasible"),
        ("A.npy --equal b.csv --discrepancy 0.1", 0, "converged"),
        ("A.npy --equal b.csv --max-iter 1", 3, "Raise max_iter"),
        ("A.npy --equal b.csv --time-limit 0", 3, "time limit"),
        ("A.npy --equal b.csv --time-limit 0 --checkpoint state", 75, "again to resume"),
        ("A.npy", 2, "--lower, --upper or --equal"),
        ("A.npy --equal 1 --lower 0", 2, "either"),
        ("A.npy --lower 2 --upper 1", 2, "lower 2.0 and upper 1.0"),
        ("A.npy --lower missing.csv", 2, "missing.csv"),
        ("missing.mps", 2, "missing.mps"),
        ("A.npy --equal b.csv --out b.csv", 2, "would overwrite an input"),
        ("A.npy --equal b.csv --out no/folder.npz", 2, "cannot be written"),
        ("A.npy --equal b.csv --out x.txt", 2, "must end in .npz or .csv"),
    ],
)
def test_exit_codes(cli, files, words, code, text):
    found, out, err = cli("feasible", *words.split())
    assert found == code
    assert text in (err if code == 2 else out)


def test_the_report_names_rows_and_the_files_are_written(cli, tmp_path):
    code, out, _ = cli("feasible", MODEL, "--out", tmp_path / "x.csv", "--plot", tmp_path / "x.png")
    assert code == 0
    assert "infeasible" in out
    assert "protein is violated by" in out
    assert "protein, lower side" in out
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [(row["unknown"], row["format_version"]) for row in rows] == [("beans", "1"), ("rice", "1")]
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_a_released_result_still_verifies(cli):
    code, out, _ = cli("verify", SAMPLES / "v1" / "feasible-result.npz")
    assert (code, out.splitlines()[-1]) == (0, "verified")


@pytest.mark.parametrize(
    "change",
    [
        {"status": "feasible"},
        {"max_violation": 0.0},
        {"x": [-1.0, 0.0]},
        {"x": [np.nan, 0.0]},
        {"certificate": [0.0, 0.0]},
        {"certificate": [-1.0, 0.0]},
        {"certificate": [1.0, -1.0]},
    ],
)
def test_verify_rejects_false_evidence(cli, tmp_path, change):
    cli("feasible", MODEL, "--out", tmp_path / "r.npz")
    np.savez(tmp_path / "forged.npz", **dict(np.load(tmp_path / "r.npz")) | change)
    assert cli("verify", tmp_path / "r.npz")[0] == 0
    assert cli("verify", tmp_path / "forged.npz")[0] == 1


def test_verify_has_nothing_to_confirm_without_a_verdict(cli, files):
    cli("feasible", "A.npy", "--equal", "b.csv", "--max-iter", 1, "--out", "r.npz")
    assert cli("verify", "r.npz")[0] == 3
    assert cli("verify", "A.npy")[0] == 2


def test_the_demo_on_two_ranks(tmp_path):
    done = parsolve("demo", "--size", 32, "--angles", 48, "--json", "--plot", tmp_path / "demo.png", ranks=2)
    answer, truth = json.loads(done.stdout), phantom(32).ravel()
    assert (done.returncode, answer["status"]) == (0, "feasible")
    assert answer["error"] == pytest.approx(np.linalg.norm(answer["x"] - truth) / np.linalg.norm(truth))
    assert answer["error"] < 0.05
    assert "max_violation" in done.stderr
    assert (tmp_path / "demo.png").stat().st_size > 0
