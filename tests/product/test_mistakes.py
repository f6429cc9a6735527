"""Ordinary slips give the intended answer or a message that names the cure, never a wrong answer."""

import json
import warnings

import numpy as np
import pytest

import parsolve as ps

pd = pytest.importorskip("pandas")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """y = 2p − 3q, in three formats."""
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"p": [1.0, 0, 2, 1], "y": [2.0, -3, 1, -7], "q": [0.0, 1, 1, 3]})
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    np.save("t.npy", frame.to_numpy())


@pytest.mark.parametrize("command", [["lsq"], ["feasible"], ["minimize", "--cost", 1]], ids=lambda c: c[0])
@pytest.mark.parametrize(
    ("matrix", "target"), [("t.csv", "y"), ("t.csv", "./t.csv:Y"), ("t.parquet", "y"), ("t.npy", "t.npy:1")]
)
def test_a_target_in_the_same_table_is_no_unknown(cli, command, matrix, target):
    code, out, _ = cli(*command, matrix, "--equal", target, "--json", "--out", "r.npz")
    assert code == 0 and json.loads(out)["x"] == pytest.approx([2, -3], abs=1e-5)
    assert cli("verify", "r.npz")[0] == 0


def test_the_same_in_python():
    result = ps.feasible_point(ps.Linear("t.csv", "t.csv:y", "t.csv:y"))
    assert result.x == pytest.approx([2, -3], abs=1e-5)


def test_bounds_that_linprog_would_read_otherwise_get_a_warning():
    rows = ps.Linear([[1, 1]], upper=40)
    for bounds in ([[0, 3], [1, 5]], ((0, 3), (1, 5)), np.array([[0, 3], [1, 5]])):
        with pytest.warns(UserWarning, match="not as one pair per unknown"):
            ps.feasible_point(rows, bounds=bounds)
    for bounds in (([0, 3], [1, 5]), [[0, 0], [1, 1]], [0, 1], [None, [1, 5]]):
        with warnings.catch_warnings(action="error"):
            assert ps.feasible_point(rows, bounds=bounds).status == "feasible"


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda: ps.feasible_point(ps.Linear([[1]], 0), maxiter=3), "did you mean max_iter"),
        (lambda: ps.Hull([[1.0]]).contains([1.0], tolerance=1), "no option tolerance; did you mean tol"),
        (lambda: ps.feasible_point("model.lp"), "cannot read model.lp"),
        (lambda: ps.minimize(np.sum, [1.3, 0.7], jac=np.ones_like), "x0="),
        (lambda: ps.Hull(pd.DataFrame({"x": [1.0], "kind": ["a"]})), "drop column 'kind'"),
        (
            lambda: ps.fit_mixture(np.ones(9), np.ones(9)),
            "family must be one of normal, poisson, binomial, not ndarray",
        ),
    ],
)
def test_the_message_names_the_cure(slip, cure):
    with pytest.raises(ps.InputError, match=cure):
        slip()


def test_verify_says_that_a_csv_has_no_evidence(cli):
    assert cli("lsq", "t.csv", "--equal", "y", "--out", "r.csv")[0] == 0
    code, _, err = cli("verify", "r.csv")
    assert code == 2 and "--out FILE.npz" in err
