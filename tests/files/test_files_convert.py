import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import support
from test_files_formats import FORMATS, X, whole

from parsolve.data import File, as_rows
from parsolve.data.convert import convert
from parsolve.run.result_files import write_table


@pytest.mark.filterwarnings("ignore:.*only .parquet keeps")
@pytest.mark.parametrize("name", FORMATS)
def test_every_input_converts_to_every_output(tmp_path, monkeypatch, name):
    monkeypatch.setattr("parsolve.data.rows.PIECE", 32)
    monkeypatch.setattr("parsolve.data.convert.PIECE", 32)
    FORMATS[name](tmp_path / name)
    outputs = ["out.npy", "out.npz", "out.h5", "OUT.PARQUET"]
    for output in outputs:
        assert convert(File(str(tmp_path / name)), str(tmp_path / output)) == X.shape
        assert as_rows(tmp_path / output, "A").lazy
        assert np.array_equal(whole(tmp_path / output), X)
    assert np.array_equal(np.load(tmp_path / "out.npy"), X)
    assert np.array_equal(sp.load_npz(tmp_path / "out.npz").toarray(), X)
    assert {path.name for path in tmp_path.iterdir()} == {name, *outputs}


@pytest.mark.parametrize("seed", range(5))
def test_unsorted_symmetric_entries_with_empty_rows(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("parsolve.data.convert.PIECE", 8)
    rng = np.random.default_rng(seed)
    j, i = np.sort(rng.integers(5, 30, (2, 60)), axis=0)
    lines = "".join(f"{a} {b} {v}\n" for a, b, v in zip(i, j, rng.integers(1, 9, 60), strict=True))
    (path := tmp_path / "a.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real symmetric\n40 40 60\n{lines}"
    )
    convert(File(str(path)), str(tmp_path / "a.npz"))
    assert np.array_equal(whole(tmp_path / "a.npz"), scipy.io.mmread(path).toarray())


def test_the_command_keeps_names_and_labels_in_parquet(tmp_path, cli):
    (table := tmp_path / "t.csv").write_text("n;x;y;k\na;1,5;2;=A1\nb;3;4;z\n")
    code, out, _ = cli(
        "convert", table, tmp_path / "t.parquet", "--columns", "y, x", "--label", "k", "--id", "n"
    )
    assert (code, out.startswith("wrote 2 x 2")) == (0, True)
    expected = {"y": [2, 4], "x": [1.5, 3], "k": ["=A1", "z"], "n": ["a", "b"]}
    assert pd.read_parquet(tmp_path / "t.parquet").to_dict("list") == expected


def test_the_command_spares_its_input_and_an_older_output(tmp_path, cli):
    np.savez(source := tmp_path / "a.npz", A=X)
    (link := tmp_path / "link.npz").symlink_to(source)
    (bad := tmp_path / "bad.csv").write_text("1,2\n3,?\n")
    before = source.read_bytes()
    for given, target, cause in (
        (source, source, "overwrite"),
        (f"{source}:A", link, "overwrite"),
        (source, tmp_path / "a.csv", "must end in"),
        (source, tmp_path / "none" / "a.npy", "cannot be written"),
        (bad, source, "line 2"),
    ):
        code, _, errors = cli("convert", given, target)
        assert code == 2 and cause in errors
    assert source.read_bytes() == before and len([*tmp_path.iterdir()]) == 3


def test_a_row_store_of_version_1_is_still_read_in_place():
    rows = as_rows(support.SAMPLES / "v1" / "rowstore.npz", "A")
    assert np.array_equal(
        rows.read(0, 4).toarray(), scipy.io.mmread(support.SAMPLES / "v1" / "rowstore.mtx").toarray()
    )
    assert not rows.read(1, 3).data.flags.owndata


def test_labels_written_to_csv_cannot_become_formulas(tmp_path):
    write_table(
        path := str(tmp_path / "out.csv"), {"label": ["=1+1", "@A1", "-x", "-1"], "=v": [1, 2, 3, -4]}
    )
    rows = as_rows(File(path, ("'=v",), label="label"), "out", 1)
    assert (rows.labels.tolist(), rows.array.tolist()) == (["'=1+1", "'@A1", "'-x", "-1"], [1, 2, 3, -4])


@pytest.mark.parametrize("points", ["a.npz", "a.npz:A"])
def test_out_never_overwrites_an_input(tmp_path, cli, points):
    np.savez(path := tmp_path / "a.npz", A=X)
    code, _, errors = cli("hull", tmp_path / points, tmp_path / points, "--out", path)
    assert code == 2 and "overwrite" in errors and np.array_equal(whole(path), X)
