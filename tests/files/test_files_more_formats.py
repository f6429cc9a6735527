"""Parquet parts, libsvm, Zarr, classic NetCDF and workbooks. Warnings are errors here."""

import pickle
import shutil
import zipfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_files_formats import X, save_parquet, sums_of_files, whole

from parsolve import InputError
from parsolve.data import File, as_rows, with_same_indices, without_missing, without_sides
from parsolve.data.formats import parquet

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::UserWarning:zarr", "ignore:.*Zarr V3 spec"
)


def save_parts(folder):
    """Twelve parts, so that their names do not sort as their numbers do, and the notes that Spark adds."""
    folder.mkdir()
    for number, rows in enumerate([X[:0], *np.array_split(X, 11)]):
        save_parquet(folder / f"part.{number}.parquet", rows.astype("i4" if number == 1 else "f8"))
    (folder / "_SUCCESS").touch()
    (folder / ".part.0.parquet.crc").write_text("crc")
    return folder


def test_parquet_parts(tmp_path):
    folder = save_parts(tmp_path / "table.parquet")
    for path in (folder, f"{folder}/", folder / "part.*.parquet", folder / "*", tmp_path / "**" / "part*"):
        rows = pickle.loads(pickle.dumps(as_rows(path, "rows")))
        assert rows.lazy and np.array_equal(rows.read(3, 22), X[3:22])
        assert np.array_equal(whole(f"{path}:c2", 1), X[:, 2])
    assert as_rows(File(str(folder), label="c0"), "rows").labels.tolist() == [f"{v:g}" for v in X[:, 0]]
    save_parquet(folder / "part.3.parquet", X[:, :4])
    with pytest.raises(InputError, match="was changed"):
        rows.read(0, 1)
    with pytest.raises(InputError, match="part.3.parquet has the column 'c4'"):
        whole(folder)
    (folder / "notes.csv").write_text("1")
    with pytest.raises(InputError, match="notes.csv is none"):
        whole(folder)
    with pytest.raises(InputError, match="No such file"):
        whole(folder / "*.pq")


def test_a_partition_column_is_not_lost_in_silence(tmp_path):
    pq.write_to_dataset(pa.table({"year": [2020, 2021], "x": [1.5, 2.5]}), tmp_path, ["year"])
    with pytest.warns(UserWarning, match="column 'year' is only in the names of folders"):
        assert whole(tmp_path).tolist() == [[1.5], [2.5]]


def parts_read_by_this_rank(folder, backend):
    read = parquet.ParquetRows._pieces_of
    with mock.patch.object(parquet.ParquetRows, "_pieces_of", autospec=True, side_effect=read) as spy:
        (sums,) = sums_of_files([folder], backend=backend)
    return sums, [int(call.args[1].path.split(".")[-2]) for call in spy.call_args_list]


def test_each_rank_reads_its_own_parts(tmp_path, on_ranks):
    found = on_ranks(2, parts_read_by_this_rank, str(save_parts(tmp_path / "table")))
    assert [parts for _, parts in found] == [[1, 2, 3, 4, 5], [6, 7, 8, 9, 10, 11]]
    assert np.array_equal(found[0][0], np.arange(23) @ X)


def test_libsvm(tmp_path):
    datasets = pytest.importorskip("sklearn.datasets")
    for zero_based in (True, False):
        path = tmp_path / "train"
        datasets.dump_svmlight_file(X, np.arange(23) - 1, str(path), zero_based=zero_based, comment="made up")
        rows = as_rows(path, "rows")
        assert rows.sparse and np.array_equal(whole(path), X)
        assert rows.labels.tolist() == [*map(str, range(-1, 22))]
        assert whole(f"{path}:label", 1).tolist() == [*range(-1, 22)]
        assert np.array_equal(whole(path, without=("label", "1")), np.delete(X, 1, axis=1))
    (test := tmp_path / "test.svm").write_text("+1 2:0.5\n-1\n+1 7:1 # wider\n")
    wide, other = (as_rows(file, "rows") for file in with_same_indices(File(str(path)), File(str(test))))
    assert (wide.shape, other.shape, other.read(0, 3)[0, 1]) == ((23, 7), (3, 7), 0.5)
    test.write_text("1 1:1\n1 2:1\n1 3:1 2:1\n1 1:1\n")
    with pytest.raises(InputError, match="test.svm, line 3"):
        whole(test)
    test.write_text("1 qid:4 1:1\n")
    with pytest.warns(UserWarning, match="qid"):
        assert whole(test).tolist() == [[1]]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group(path := tmp_path / "store.zarr", mode="w", zarr_format=version)
    group.create_array("scan/X", data=X, chunks=(4, 2))
    zipped = shutil.make_archive(tmp_path / "store", "zip", path)
    for given in (path, f"{path}:scan/X", path / "scan" / "X", zipped):
        rows = pickle.loads(pickle.dumps(as_rows(given, "rows")))
        assert rows.lazy and np.array_equal(rows.read(3, 22), X[3:22])
    group.create_array("y", data=X[:, 0])
    with pytest.raises(InputError, match="'scan/X', 'y'; choose one"):
        whole(path)


def test_zarr_unpickles_nothing(tmp_path):
    zarr, numcodecs = pytest.importorskip("zarr"), pytest.importorskip("numcodecs")
    zarr.create_array(tmp_path, shape=(2, 2), dtype="f8", zarr_format=2, filters=[numcodecs.Pickle()])
    with pytest.raises(InputError, match="pickle"):
        whole(tmp_path)


@pytest.mark.parametrize("form", ["classic", 2, 3])
@pytest.mark.parametrize("encoding", [{"dtype": "i2", "scale_factor": 0.5, "add_offset": 10.0}, {}])
def test_packing_missing_values_and_names_as_xarray_writes_them(tmp_path, form, encoding):
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip("scipy" if form == "classic" else "zarr")
    values = {"X": (("case", "part"), [[1.5, 2], [np.nan, 3], [4, 0]])}
    dataset = xarray.Dataset(values, {"case": ["a", "bb", "c"], "part": ["u", "v"]})
    path, encodings = str(tmp_path / "data"), {"X": encoding | {"_FillValue": -9999}}
    if form == "classic":
        dataset.to_netcdf(path, engine="scipy", encoding=encodings)
    else:
        dataset.to_zarr(path, zarr_format=form, encoding=encodings, consolidated=False)
    with pytest.raises(InputError, match="missing value in row 1, column 0.*-9999.*--drop-missing"):
        whole(path)
    with pytest.warns(UserWarning, match=r"dropped 1 of 3 rows.*row 1 \('bb'\)"):
        (file,) = without_missing(File(path, drop_missing=True), 2)
    rows = as_rows(file, "rows")
    assert rows.read(0, 2).tolist() == [[1.5, 2], [4, 0]]
    assert (rows.columns, list(rows.row_names())) == (("u", "v"), ["a", "c"])


def save_workbook(path, extent="A1", **sheets):
    """The least that Office Open XML asks of a workbook."""
    pytest.importorskip("python_calamine")

    def cell(value, place):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        kind = "b" if isinstance(value, bool) else "n"
        return "" if value is None else f'<c r="{place}" t="{kind}"><v>{value + 0}</v></c>'

    def row(values, i):
        return f'<row r="{i}">{"".join(cell(v, f"{chr(65 + j)}{i}") for j, v in enumerate(values))}</row>'

    relation = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def links(kind, **targets):
        each = (
            f'<Relationship Id="{id}" Type="{relation}/{kind}" Target="{to}"/>' for id, to in targets.items()
        )
        return f"<Relationships>{''.join(each)}</Relationships>"

    listed = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("_rels/.rels", links("officeDocument", book="xl/workbook.xml"))
        book.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{relation}"><sheets>{listed}</sheets></workbook>'
        )
        parts = {name: f"worksheets/{name}.xml" for name in sheets}
        book.writestr("xl/_rels/workbook.xml.rels", links("worksheet", **parts))
        for name, rows in sheets.items():
            data = "".join(row(values, i) for i, values in enumerate(rows, 1))
            sheet = f'<worksheet><dimension ref="{extent}"/><sheetData>{data}</sheetData></worksheet>'
            book.writestr(f"xl/{parts[name]}", sheet)
    return str(path)


def test_workbook(tmp_path):
    table = [["Doses"], [], ["name", "a", "b", "ok"], ["cord", 1.234, 2, True], ["ford 500", 1e-20, 4, False]]
    path = save_workbook(tmp_path / "book.xlsx", plan=table, unused=[])
    rows = as_rows(File(path, id="name"), "rows")
    assert rows.read(0, 2).tolist() == [[1.234, 2, 1], [1e-20, 4, 0]]
    assert (rows.columns, rows.ids.tolist()) == (("a", "b", "ok"), ["cord", "ford 500"])
    assert whole(f"{path}:b", 1).tolist() == whole(f"{path}:plan:b", 1).tolist() == [2, 4]
    assert as_rows(without_sides(File(f"{path}:plan", id="name"), f"{path}:plan:b"), "A").columns == (
        "a",
        "ok",
    )

    save_workbook(path, plan=[*table, ["eye", None, 1, True]], years=[[2019, 2020], [0.5, 2], [1, 3.5]])
    with pytest.raises(InputError, match="'plan', 'years'; choose one"):
        whole(path)
    with pytest.raises(InputError, match="book.xlsx:plan, line 6, column 'a': the cell is empty"):
        whole(f"{path}:plan", id="name")
    with pytest.warns(UserWarning, match="taken as column names"):
        assert whole(f"{path}:years").tolist() == [[0.5, 2], [1, 3.5]]
    with pytest.raises(InputError, match="book.xlsx needs .* GB of memory"):
        whole(save_workbook(path, "A1:XFD1048576", plan=table))


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("parsolve.data.formats.detection.find_spec", lambda name: None)
    (tmp_path / "zarr.json").write_text("{}")
    with pytest.raises(InputError, match="pip install zarr"):
        whole(tmp_path)
