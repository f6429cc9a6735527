"""`parsolve minimize`, and `parsolve verify` on its results."""

import json

import numpy as np
import pytest
from barrier_programs import infeasible, mixed, unbounded
from support import SAMPLES, parsolve_json, reference

PLAN = SAMPLES / "v1" / "minimize-plan.mps"
"""Maximize 3·chairs + 5·tables − 10: 26, at (2, 6)."""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(kind):
    """A program, and the arguments that name its files."""
    lp = kind(np.random.default_rng(0))
    for name, array in vars(lp).items():
        np.save(f"{name}.npy", array)
    sides = "--lower", "lower.npy", "--upper", "upper.npy"
    return lp, ("A.npy", "--cost", "c.npy", *sides, "--bounds", "lo.npy", "hi.npy")


def verify_with(cli, **change):
    np.savez("forged.npz", **dict(np.load("r.npz")) | change)
    return cli("verify", "forged.npz")[0]


def test_a_model_that_maximizes_and_has_an_offset(cli, tmp_path):
    code, out, _ = cli("minimize", PLAN, "--out", "x.csv", "--plot", "x.png")
    assert code == 0 and "objective 26," in out and "(2): paint, labour" in out
    assert "chairs,2" in (tmp_path / "x.csv").read_text()
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    answer = json.loads(cli("minimize", PLAN, "--json")[1])
    assert answer["multipliers"] == pytest.approx([0, 1, 1.5])


def test_afiro_on_two_ranks(cli):
    answer = parsolve_json("minimize", reference("netlib/afiro.mps"), "--out", "r.npz", ranks=2)
    assert (answer["fun"], answer["workers"]) == (pytest.approx(-464.75314286), 2)
    assert cli("verify", "r.npz")[0] == 0


def test_a_table_with_named_rows(cli, tmp_path):
    (tmp_path / "t.csv").write_text("name,a,b,need\nfirst,1,2,4\nsecond,1,-1,1\n")
    flags = "--columns", "a,b", "--id", "name", "--equal", "t.csv:need", "--cost", 1, "--out", "r.npz"
    code, out, _ = cli("minimize", "t.csv", *flags)
    assert code == 0 and "objective 3," in out and "first, second" in out
    assert cli("verify", "r.npz")[0] == 0


@pytest.mark.parametrize(
    ("kind", "field"), [(mixed, "multipliers"), (infeasible, "certificate"), (unbounded, "ray")]
)
def test_each_verdict_is_verified_and_spoilt_evidence_is_not(cli, kind, field):
    lp, arguments = saved(kind)
    code, out, _ = cli("minimize", *arguments, "--out", "r.npz", "--plot", "r.svg")
    assert (code, out.partition(":")[0]) == (0, lp.highs()[0])
    assert cli("verify", "r.npz")[0] == 0
    evidence = np.load("r.npz")[field]
    for spoilt in (-evidence, 0 * evidence, np.nan * evidence, evidence + 1e-4):
        assert verify_with(cli, **{field: spoilt}) == 1


def test_a_wide_sparse_model_is_solved_and_verified(cli):
    answer = json.loads(cli("minimize", reference("lp/greenbea.mps.bz2"), "--out", "r.npz", "--json")[1])
    assert (answer["status"], answer["fun"]) == ("converged", pytest.approx(-7.2555248130e07, rel=1e-9))
    assert cli("verify", "r.npz")[0] == 0
    assert verify_with(cli, multipliers=np.load("r.npz")["multipliers"] * (1 + 1e-11)) == 1


def test_verify_rejects_a_point_that_is_not_optimal(cli):
    cli("minimize", PLAN, "--out", "r.npz")
    assert verify_with(cli) == 0
    assert verify_with(cli, fun=36.0) == 1
    assert verify_with(cli, x=[2.0, 5.0], fun=21.0, max_violation=0.0) == 1
    assert verify_with(cli, x=[7.0, 3.0], max_violation=9.0) == 1
    assert verify_with(cli, status="unbounded", ray=[0.0, 1.0]) == 1
    assert verify_with(cli, multipliers=[1.0]) == 2


def test_a_released_result_still_verifies(cli):
    code, out, _ = cli("verify", SAMPLES / "v1" / "minimize-result.npz")
    assert (code, out.splitlines()[-1]) == (0, "verified")


def test_limits_give_no_verdict(cli):
    assert cli("minimize", PLAN, "--method", "barrier", "--max-iter", 2, "--out", "r.npz")[0] == 3
    assert cli("verify", "r.npz")[0] == 3
    assert cli("minimize", PLAN, "--time-limit", 0, "--checkpoint", "c.npz")[0] == 75
    assert cli("minimize", PLAN, "--checkpoint", "c.npz")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([PLAN, "--cost", 1], "has its own cost"),
        ([PLAN, "--method", "1a"], "use method auto"),
        (["A.npy", "--upper", 1], "give --cost"),
        (["A.npy", "--cost", 1, "--upper", 1, "--equal", 1], "either --equal"),
        (["A.npy", "--cost", "upper.npy", "--upper", 1], "numbers of unknowns"),
        (["absent.mps"], "absent.mps"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, words):
    saved(infeasible)
    code, _, err = cli("minimize", *arguments)
    assert code == 2 and words in err
