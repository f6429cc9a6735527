"""`parsolve lsq`, and `verify` on its results."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.optimize import nnls
from support import SAMPLES, parsolve_json

A = np.random.default_rng(0).normal(size=(30, 4))
B = A @ [1, -2, 3, 4] + np.sin(np.arange(30))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    scipy.io.mmwrite("A.mtx", sp.coo_array(A))
    pd.DataFrame(A, columns=list("pqrs")).to_csv("A.csv", index=False)
    np.savetxt("b.csv", B)


@pytest.mark.parametrize("matrix", ["A.npy", "A.csv", "A.mtx"])
def test_a_bounded_fit_is_written_and_verified(cli, matrix):
    code, out, _ = cli("lsq", matrix, "--equal", "b.csv", "--bounds", 0, "inf", "--json", "--out", "r.npz")
    assert code == 0
    np.testing.assert_allclose(json.loads(out)["x"], nnls(A, B)[0], atol=1e-10)
    assert cli("verify", "r.npz")[0] == 0


def test_ranks_read_their_own_rows():
    answer = parsolve_json("lsq", "A.mtx", "--equal", "b.csv", "--method", "mdiis", ranks=2)
    assert (answer["backend"], answer["workers"]) == ("mpi", 2)
    np.testing.assert_allclose(answer["x"], np.linalg.lstsq(A, B)[0], rtol=1e-8)


def test_named_columns_standard_errors_and_a_plot(cli, tmp_path):
    flags = ["--columns", "s,p", "--covariance", "--out", "r.csv", "--plot", "r.png"]
    code, out, _ = cli("lsq", "A.csv", "--equal", 2, *flags)
    chosen, table = A[:, [3, 0]], pd.read_csv("r.csv", comment="#")
    x, (squares,), *_ = np.linalg.lstsq(chosen, np.full(30, 2))
    assert code == 0 and "x[s] = " in out and table.unknown.tolist() == ["s", "p"]
    np.testing.assert_allclose(table.x, x)
    variances = squares / 28 * np.linalg.inv(chosen.T @ chosen).diagonal()
    np.testing.assert_allclose(table.standard_error**2, variances)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_stopped_run_has_no_verdict_and_resumes(cli):
    words = ["lsq", "A.npy", "--equal", "b.csv", "--out", "r.npz"]
    assert cli(*words, "--max-iter", 0)[0] == cli("verify", "r.npz")[0] == 3
    assert cli(*words, "--checkpoint", "state", "--time-limit", 0)[0] == 75
    assert cli(*words, "--checkpoint", "state")[0] == cli("verify", "r.npz")[0] == 0


@pytest.mark.parametrize(
    ("words", "text"),
    [
        (["A.npy"], "--equal"),
        (["none.npy", "--equal", 1], "none.npy"),
        (["A.npy", "--equal", "nan"], "--equal"),
        (["A.npy", "--equal", "short.csv"], "short.csv"),
        (["hole.npy", "--equal", 1], "hole.npy"),
        (["A.npy", "--equal", 1, "--bounds", 1, 0], "bounds"),
        (["A.npy", "--equal", 1, "--method", "newton"], "method"),
    ],
)
def test_bad_input_exits_with_2(cli, words, text):
    np.savetxt("short.csv", B[1:])
    np.save("hole.npy", np.where(A > 1.5, np.nan, A))
    code, _, err = cli("lsq", *words)
    assert code == 2 and text in err


@pytest.mark.parametrize(("shift", "text"), [(1e-5, "cosine"), (-9, "bounds")])
def test_verify_refuses_another_point_even_with_its_true_cost(cli, shift, text):
    cli("lsq", "A.npy", "--equal", "b.csv", "--bounds", 0, "inf", "--out", "r.npz")
    saved = dict(np.load("r.npz"))
    x = saved["x"] + [shift, 0, 0, 0]
    np.savez("r.npz", **saved | {"x": x, "cost": ((A @ x - B) ** 2).sum() / 2})
    code, out, _ = cli("verify", "r.npz")
    assert code == 1 and any(line.startswith("FAILED") and text in line for line in out.splitlines())


def test_a_released_result_is_verified(cli):
    for name in ("lsq-result.npz", "lsq-table.csv"):
        shutil.copy(SAMPLES / "v1" / name, ".")
    assert cli("verify", "lsq-result.npz")[0] == 0
