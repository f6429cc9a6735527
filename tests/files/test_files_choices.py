"""Missing values, true and false, excluded columns, images as vectors, and problems too large for memory."""

import json
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
import support
from test_files_formats import whole

import parsolve as ps
from parsolve.cluster.profiles import read_profile
from parsolve.data import File, as_rows, dense, returned, without_missing

TABLE = "name,a,b,cost,y\np,1,0,$3,5\nq,NA,1,$4,9\nr,0,1,$5,60\ns,1,1,$6,\nt,2,1,$7,70\n"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


@pytest.fixture
def solved(cli):
    """The JSON of a command, whose result file must verify."""

    def call(*args):
        code, output, errors = cli(*args, "--json", "--out", "result.npz", "--workers", "1")
        assert code == 0, errors
        assert cli("verify", "result.npz")[0] == 0
        return json.loads(output)

    return call


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arrow", [False, True])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,ok\n0.5,True\n1,FALSE\n", [[0.5, 1], [1, 0]]),
        ("on,off\ntrue,false\nfalse,true\n", [[1, 0], [0, 1]]),
        ("True,False\nFalse,False\n", [[1, 0], [0, 0]]),
        ("true,predicted\n0.5,2\n", [[0.5, 2]]),
    ],
)
def test_true_and_false(monkeypatch, text, expected, arrow):
    monkeypatch.setattr("parsolve.data.formats.text.cells._WORTH_ARROW", 0 if arrow else 10**9)
    assert whole(write("t.csv", text)).tolist() == expected


def test_a_name_may_end_in_a_number():
    with pytest.warns(UserWarning, match="column 'car' holds text"):
        assert whole(write("t.csv", "car,a\nvolvo,1\nsaab 900,2\nseat,3\n")).tolist() == [[1], [2], [3]]
    with pytest.raises(ps.InputError, match="'USD 5' is not a number.*--exclude-columns"):
        whole(write("t.csv", "price,a\nUSD 5,1\nUSD 6,2\n"))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.npy", "t.npz"])
def test_just_the_incomplete_rows_are_dropped(monkeypatch, name, seed):
    monkeypatch.setattr("parsolve.data.rows.PIECE", 16)
    monkeypatch.setattr("parsolve.data.formats.text.cells._WORTH_ARROW", 10**9 * (seed % 2))
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 4, (40, 3)).astype(float)
    X[[0, 39, *rng.integers(40, size=12)], rng.integers(2, size=14)] = np.nan
    marks = ["", "NA"] if seed < 2 else ["NaN", "#N/A", "?", "null", "<NA>"]
    lines = (",".join(rng.choice(marks) if np.isnan(v) else str(v) for v in row) for row in X)
    write("t.csv", "\n".join(["a,b,c", *lines]))
    pq.write_table(
        pa.table([pa.array(c, pa.int8(), from_pandas=True) for c in X.T], [*"abc"]), "t.parquet", 7
    )
    np.save("t.npy", X)
    sp.save_npz("t.npz", sp.csr_array(X), compressed=False)
    complete = X[~np.isnan(X).any(axis=1)]
    with pytest.warns(UserWarning, match=f"dropped {40 - len(complete)} of 40 rows.* row 0, "):
        (file,) = without_missing(File(name, drop_missing=True), 2)
    rows = as_rows(file, "rows")
    for start, stop in ((0, len(complete)), (3, 17), (5, 5)):
        assert np.array_equal(dense(rows.read(start, stop)), complete[start:stop])


@pytest.mark.parametrize("command", ["lsq", "feasible", "minimize --cost 1 --bounds 0 99"])
def test_a_row_is_dropped_with_its_sides(cli, solved, command):
    args = (
        *command.split(),
        write("t.csv", TABLE),
        "--id",
        "name",
        "--equal",
        "y",
        "--exclude-columns",
        "cost",
    )
    code, _, errors = cli(*args)
    assert code == 2 and "line 3, column 'a'" in errors and "--drop-missing" in errors
    with pytest.warns(UserWarning, match=r"t.csv: dropped 2 of 5 rows.* 1 \('q'\), 3 \('s'\)"):
        result = solved(*args, "--drop-missing")
    assert result["x"] == pytest.approx([5, 60], abs=1e-5) and result["dropped_from_matrix"] == [1, 3]
    write("t.csv", TABLE.replace("NA", "0"))
    with pytest.warns(UserWarning, match="dropped 1 of"):
        assert cli("verify", "result.npz")[0] == 1


@pytest.mark.filterwarnings("ignore")
def test_sides_of_another_file_are_paired_by_name_before_rows_are_dropped(cli, solved):
    write("y.csv", "name,y\nt,70\ns,NA\nr,60\nq,9\np,5\n")
    args = ("lsq", write("t.csv", TABLE), "--drop-missing", "--equal", "y.csv:y")
    assert solved(*args, "--exclude-columns", "cost, Y")["x"] == pytest.approx([5, 60])
    assert "has no column 'kost'" in cli(*args, "--exclude-columns", "kost")[2]
    assert "either" in cli(*args, "--exclude-columns", "cost", "--columns", "a")[2]
    write("y.csv", "y\n" + "NA\n" * 5)
    assert "every row" in cli(*args, "--columns", "a")[2]
    assert (
        "the first in 'note'"
        in cli("lsq", write("t.csv", "a,note\n1,\n2,\n"), "--equal", "1", "--drop-missing")[2]
    )


@pytest.mark.filterwarnings("ignore")
def test_the_other_commands_drop_rows_too(cli, solved):
    points = write("p.csv", "a,b,age,kind\n0,0,7,x\n9,NA,7,x\n1,0,,x\n0,1,7,x\n5,5,7,\n8,8,7,z\n")
    queries = write("q.csv", "a,b\n,1\n0.2,0.2\n9,9\n")
    choices = ("--label", "kind", "--exclude-columns", "age", "--drop-missing")
    result = solved("hull", points, queries, *choices)
    assert result["status"] == ["inside", "outside"]
    assert (result["dropped_from_points"], result["dropped_from_queries"]) == ([1, 4], [0])
    assert "query 2: outside" in cli("hull", points, queries, *choices, "--workers", "1")[1]
    directions = write("d.csv", "a,b\n5,5\n1,0\n-1,-1\n")
    steps = solved("hull", points, queries, *choices, "--direction", directions)["step"]
    assert steps == pytest.approx([1 + 7 * 0.2 / 8 - 0.2, 9])  # to the edge from (1, 0) to (8, 8), and to 0
    assert solved("classify", points, queries, *choices)["label"] == ["x", "z"]
    assert cli("convert", points, "p.parquet", *choices)[0] == 0
    assert whole("p.parquet", label="kind").tolist() == [[0, 0], [1, 0], [0, 1], [8, 8]]
    values = write("v.csv", "v,s\n3,1\nNA,1\n90,NA\n3.2,1\n")
    fit = solved("mixture", values, "--column", "v", "--scale", "s", "--drop-missing")
    assert fit["atoms"] == pytest.approx([3.1], abs=1e-4) and fit["dropped_from_values"] == [1, 2]


def test_rows_are_dropped_once_for_all_ranks(tmp_path):
    args = ("lsq", write("t.csv", TABLE), "--columns", "a,b", "--equal", "y", "--drop-missing", "--json")
    done = support.parsolve(*args, ranks=2, cwd=tmp_path)
    assert json.loads(done.stdout)["x"] == pytest.approx([5, 60]) and done.stderr.count("dropped 2 of 5") == 1


def test_libsvm_files_of_different_widths(solved):
    pytest.importorskip("sklearn")
    train, test = write("train.svm", "1 1:0.5 3:2\n-1 2:1\n"), write("test.svm", "-1 2:0.9\n")
    assert solved("classify", train, test, "--label", "label")["accuracy"] == 1


def test_sides_bounds_and_start_may_be_images(cli, solved):
    image = np.arange(6.0).reshape(2, 3)
    A = np.vstack([np.eye(6), np.eye(6)[::-1]])
    sinogram = np.asfortranarray((A @ image.ravel()).reshape(3, 4))
    for matrix in (A, sp.linalg.aslinearoperator(A)):
        result = ps.feasible_point(
            ps.Linear(matrix, equal=sinogram), image, bounds=(image, image + 1), workers=1
        )
        assert result.x.tolist() == image.ravel().tolist() and result.status == "feasible"
    with pytest.raises(ps.InputError, match=r"must be a vector, but its shape is \(2, 4\)"):
        ps.feasible_point(ps.Linear(A, sinogram[:2]))
    for name, array in (("A", A), ("sinogram", sinogram), ("image", image)):
        np.save(name, array)
    for command in ("feasible", "lsq"):
        result = solved(command, "A.npy", "--equal", "sinogram.npy", "--bounds", "0", "image.npy")
        assert result["x"] == pytest.approx(image.ravel(), abs=1e-5)
    scipy.io.savemat("sinogram.mat", {"b": sinogram})
    assert "MATLAB counts by columns" in cli("feasible", "A.npy", "--equal", "sinogram.mat")[2]


@pytest.mark.parametrize("command", ["feasible", "lsq", "minimize --cost 1"])
def test_too_many_unknowns_are_refused_by_name(cli, monkeypatch, command):
    monkeypatch.setattr("parsolve.data.formats.base.free_memory", lambda *_: 2 * 10**8)
    wide = write("wide.mtx", "%%MatrixMarket matrix coordinate real general\n2 10000000 1\n1 1 1\n")
    code, _, errors = cli(*command.split(), wide, "--equal", "1")
    assert code == 2 and "wide.mtx, with 10,000,000 unknowns, needs" in errors


def test_a_failed_allocation_is_bad_input_too(cli, monkeypatch):
    monkeypatch.setattr("parsolve.feasibility.solve.Problem", lambda *_: np.empty(2**59))
    code, _, errors = cli("feasible", write("t.csv", "2,3\n4,5\n"), "--equal", "1")
    assert code == 2 and "the problem of t.csv does not fit in memory" in errors


def test_a_broken_sparse_jacobian_is_refused():
    jac = sp.csc_array(np.eye(2))
    jac.indices[1] = 10**8
    with pytest.raises(ps.InputError, match="jac is not a valid CSC matrix"):
        returned(jac, "jac")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_profile_is_decoded_as_a_table_is(tmp_path, recwarn, encoding):
    (tmp_path / "site.yaml").write_bytes("scheduler: pbs\r\nenvironment: {SITE: Évry}\r\n".encode(encoding))
    assert read_profile("site.yaml").environment == {"SITE": "Évry"}
    assert len(recwarn) == (encoding == "cp1252")


def test_a_profile_under_an_ascii_locale(tmp_path):
    profile = "scheduler: local\nbackend: local\nenvironment: {SITE: Évry}\nsetup: [echo Ærø >setup.txt]\n"
    (tmp_path / "site.yaml").write_bytes(profile.encode())
    command = (sys.executable, "-c", "import os; open('site.txt', 'wb').write(os.environb[b'SITE'])")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = support.parsolve("launch", "site.yaml", "--submit", "--", *command, cwd=tmp_path, env=locale)
    assert done.returncode == 0, done.stderr
    assert [(tmp_path / name).read_text("utf-8") for name in ("site.txt", "setup.txt")] == ["Évry", "Ærø\n"]
