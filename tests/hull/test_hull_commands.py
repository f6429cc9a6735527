"""`parsolve hull`, `parsolve classify`, and `parsolve verify` on their results."""

import csv
import json

import numpy as np
import pytest
import scipy.sparse as sp
import support

from parsolve.hull.auto.working_set import WorkingSet

TRAIN = "name,x,y,kind\na,0,0,low\nb,4,0,low\nc,0,1,low\nd,0,6,high\ne,4,6,high\nf,2,9,high\n"
TEST = "y,x,name,kind\n0.25,1,in,low\n-4,-3,out,low\n5,2,between,low\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.csv").write_text(TRAIN)
    (tmp_path / "test.csv").write_text(TEST)


def command(name, *more):
    return name, "train.csv", "test.csv", "--label", "kind", "--id", "name", *more


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_hull_prints_and_writes_a_row_per_query(cli):
    code, out, _ = cli(*command("hull", "--project", "--out", "rows.csv"))
    assert code == 0 and "query out: outside, distance 5\n" in out and "2 inside, 1 outside" in out
    rows = [
        (row["id"], row["status"], float(row["distance"]), float(row["point_y"])) for row in table("rows.csv")
    ]
    assert rows == [("in", "inside", 0, 0.25), ("out", "outside", 5, 0), ("between", "inside", 0, 5)]
    found = json.loads(cli(*command("hull", "--columns", "y", "--method", "away", "--json"))[1])
    assert (
        found["inside"] == [True, False, True] and found["normal"][1] == [-1] and found["offset"][0] is None
    )


def test_only_the_queries_need_the_id_column(cli, tmp_path):
    (tmp_path / "train.csv").write_text("x,y,kind\n0,0,low\n4,0,low\n0,1,high\n")
    for name in ("hull", "classify"):
        found = json.loads(cli(*command(name, "--json", "--out", "r.npz"))[1])
        assert found["id"] == ["in", "out", "between"] and cli("verify", "r.npz")[0] == 0


def test_classify_reports_accuracy_only_with_labels(cli, tmp_path):
    code, out, _ = cli(*command("classify", "--out", "rows.csv"))
    assert code == 0 and "accuracy 66.67%" in out
    assert [(row["label"], float(row["distance"])) for row in table("rows.csv")] == [
        ("low", 0),
        ("low", 5),
        ("high", 1),
    ]
    (tmp_path / "test.csv").write_text("name,x,y\nonly,2,7\n")
    found = json.loads(cli(*command("classify", "--json"))[1])
    assert found["label"] == ["high"] and "accuracy" not in found


@pytest.mark.parametrize(
    "args", [("hull",), ("hull", "--project"), ("hull", "--direction", "0,1"), ("classify",)]
)
def test_plots(cli, args, tmp_path):
    pytest.importorskip("matplotlib")
    assert cli(*command(*args, "--plot", "plot.png"))[0] == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_exit_codes(cli, monkeypatch):
    monkeypatch.setattr(WorkingSet, "takes_shortcuts", False)  # or one iteration would decide all
    assert cli(*command("hull", "--project", "--method", "greedy"))[0] == 2
    assert cli("hull", "train.csv", "missing.csv", "--columns", "x,y")[0] == 2
    assert cli("classify", "train.csv", "test.csv", "--label", "colour")[0] == 2
    for name in ("hull", "classify"):
        assert cli(*command(name, "--max-iter", "1", "--out", "result.npz"))[0] == 3
        assert cli("verify", "result.npz")[0] == 3
        assert cli(*command(name, "--time-limit", "0", "--checkpoint", f"{name}.npz"))[0] == 75
        assert cli(*command(name, "--checkpoint", f"{name}.npz"))[0] == 0


@pytest.mark.parametrize(
    ("args", "changes"),
    [
        (("hull", "--method", "greedy"), {"offset": lambda a: a - 0.5}),
        (("hull",), {"offset": lambda a: a + 9}),
        (("hull",), {"normal": lambda a: a * np.nan}),
        (("hull",), {"weights_data": lambda a: a * 1.001}),
        (("hull",), {"weights_indices": lambda a: (a + 1) % 6}),
        (("hull",), {"distance_lower": lambda a: a * 1.001}),
        (("hull",), {"status": lambda a: np.full(3, "inside"), "inside": np.ones_like}),
        (("hull",), {"status": lambda a: np.full(3, "outside"), "inside": np.zeros_like}),
        (("hull",), {"inside": np.ones_like}),
        (("hull", "--project"), {"distance": lambda a: a * 0.999}),
        (("hull", "--project"), {"point": lambda a: a + 1e-3}),
        (("classify",), {"label": lambda a: np.full(3, "low"), "accuracy": np.ones_like}),
        (("classify",), {"accuracy": np.ones_like}),
        (("classify", "--method", "witness"), {"distance": lambda a: a / 2}),
        (("classify",), {"weights_data": lambda a: a * 0.999}),
    ],
)
def test_verify_accepts_a_result_and_rejects_it_once_changed(cli, args, changes):
    assert cli(*command(*args, "--out", "result.npz"))[0] == 0
    assert cli("verify", "result.npz")[0] == 0
    with np.load("result.npz") as saved:
        arrays = dict(saved)
    np.savez("result.npz", **arrays | {name: change(arrays[name]) for name, change in changes.items()})
    code, out, _ = cli("verify", "result.npz")
    assert code == 1 and "FAILED" in out


@pytest.mark.parametrize("kind", ["sparse", "offset", "float32"])
def test_verify_on_awkward_files(cli, kind):
    rng = np.random.default_rng(0)
    points = rng.random((300, 4)) * (rng.random((300, 4)) < 0.6) + 1e7 * (kind == "offset")
    points = np.column_stack((points, np.arange(300) % 3)).astype("f4" if kind == "float32" else "f8")
    path = "points.npz" if kind == "sparse" else "points.npy"
    sp.save_npz(path, sp.csr_array(points)) if kind == "sparse" else np.save(path, points)
    np.save("queries.npy", points[:30] + 0.2 * rng.standard_normal((30, 5)) * [1, 1, 1, 1, 0])
    for args in (("hull",), ("hull", "--project"), ("classify",)):
        assert cli(*args, path, "queries.npy", "--label", "4", "--out", "result.npz")[0] == 0
        code, out, _ = cli("verify", "result.npz")
        assert code == 0, out


def test_under_mpirun():
    found = support.parsolve_json(*command("classify"), ranks=2)
    assert (found["label"], found["backend"], found["workers"]) == (["low", "low", "high"], "mpi", 2)
    assert support.parsolve_json(*command("hull"), ranks=2)["inside"] == [True, False, True]


@pytest.mark.parametrize("name", ["hull", "classify"])
def test_results_of_format_1_still_verify(cli, name):
    code, out, _ = cli("verify", support.SAMPLES / "v1" / f"{name}-result.npz")
    assert code == 0, out
