"""The binary formats and Matrix Market, against the libraries that write them."""

import csv
import gzip
import io
import os
import pickle
import zipfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
import support

from parsolve import InputError
from parsolve.backends import open_team
from parsolve.backends.fields import Sum
from parsolve.data import File, as_rows, dense
from parsolve.data.formats.base import FileRows
from parsolve.data.formats.text import tables

h5py = pytest.importorskip("h5py")

X = np.random.default_rng(0).integers(-3, 4, (23, 5)).astype(float)


def whole(path, ndim=2, **choices):
    rows = as_rows(File(str(path), **choices), "rows", ndim)
    return dense(rows.read(0, len(rows)))


def save_hdf5(path, array=X, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/points", data=array, **options)


def save_matlab_73(path, array=X):
    """The layout of MATLAB's `save -v7.3`: a text header, and arrays by columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if sp.issparse(array):
            group = file.create_group("A")
            group.update(data=array.data, ir=array.indices.astype("u8"), jc=array.indptr.astype("u8"))
            group.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
        else:
            file.create_dataset("A", data=array.T, chunks=(1, 4), compression="gzip")
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((3, 1), "u2")).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_parquet(path, array=X):
    pq.write_table(pa.table([*array.T], [f"c{j}" for j in range(array.shape[1])]), path, row_group_size=7)


def save_classic_netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("row", None)
        file.createDimension("column", X.shape[1])
        file.createVariable("X", "d", ("row", "column"))[:] = X


ON_DISK = {
    "plain.npy": lambda path: np.save(path, X),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X)),
    "swapped.npy": lambda path: np.save(path, X.astype(">f4")),
    "whole.npy": lambda path: np.save(path, X.astype(np.int64)),
    "plain.npz": lambda path: np.savez(path, X),
    "csr.npz": lambda path: sp.save_npz(path, sp.csr_array(X), compressed=False),
    "plain.h5": save_hdf5,
    "chunked.h5": lambda path: save_hdf5(path, X.astype("i2"), chunks=(4, 2), compression="gzip"),
    "new.mat": save_matlab_73,
    "plain.parquet": save_parquet,
    "classic.nc": save_classic_netcdf,
}
PARSED = {
    "packed.npz": lambda path: np.savez_compressed(path, X),
    **{
        f"packed-{kind}.npz": lambda path, kind=kind: sp.save_npz(path, sp.csr_array(X).asformat(kind))
        for kind in ("csr", "csc", "coo", "dia", "bsr")
    },
    "old.mat": lambda path: scipy.io.savemat(path, {"note": "text", "A": X}, do_compression=True),
    "four.mat": lambda path: scipy.io.savemat(path, {"A": X}, format="4"),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"A": sp.csc_array(X)}),
    "sparse-new.mat": lambda path: save_matlab_73(path, sp.csc_array(X)),
    "array.mtx": lambda path: scipy.io.mmwrite(path, X),
    "entries.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(X)),
    "plain.csv": lambda path: np.savetxt(path, X, delimiter=","),
    "packed.txt.gz": lambda path: np.savetxt(path, X),
    "packed.txt.bz2": lambda path: np.savetxt(path, X),
    "packed.txt.xz": lambda path: np.savetxt(path, X),
}
FORMATS = ON_DISK | PARSED


@pytest.mark.parametrize("name", FORMATS)
def test_any_range_of_rows_under_an_upper_case_name(tmp_path, monkeypatch, name):
    monkeypatch.setattr("parsolve.data.rows.PIECE", 16)
    FORMATS[name](tmp_path / name)
    rows = as_rows((tmp_path / name).rename(tmp_path / name.upper()), "rows")
    assert (rows.shape, rows.lazy) == (X.shape, name in ON_DISK)
    for source in (pickle.loads(pickle.dumps(rows)), rows.as_floats()):
        for start, stop in ((0, 23), (3, 15), (7, 14), (22, 23), (9, 9)):
            assert np.array_equal(dense(source.read(start, stop)), X[start:stop])
    picked = as_rows(File(str(tmp_path / name.upper()), ("3", "0"), label="-1"), "rows")
    assert np.array_equal(dense(picked.read(2, 9)), X[2:9, [3, 0]])
    assert picked.labels.tolist() == [f"{value:g}" for value in X[:, -1]]


def keep(start, block):
    return start, block


def weighted_sum(part):
    start, block = part
    return (np.arange(start, start + block.shape[0]) @ dense(block),)


def sums_of_files(paths, **options):
    with open_team(options["backend"], options.get("workers")) as team:
        return [team.shard(keep, team.rows(p, "A")).reduce(weighted_sum, into=[Sum(5)])[0] for p in paths]


def test_every_format_on_every_backend(tmp_path, on_backend):
    for name, save in FORMATS.items():
        save(tmp_path / name)
    sums = on_backend(sums_of_files, [str(tmp_path / name) for name in FORMATS])
    assert np.array_equal(sums, [np.arange(23) @ X] * len(FORMATS))


def readings_of_this_rank(paths, backend):
    with (
        mock.patch.object(tables, "open_rows", side_effect=tables.open_rows) as parse,
        mock.patch.object(FileRows, "read", autospec=True, side_effect=FileRows.read) as read,
    ):
        sums_of_files(paths, backend=backend)
    return parse.call_count, [call.args[1:] for call in read.call_args_list]


def test_text_is_parsed_once_and_a_rank_reads_only_its_rows(tmp_path, on_ranks):
    paths = [tmp_path / name for name in ("plain.csv", "plain.npy", "plain.h5", "plain.parquet")]
    for path in paths:
        FORMATS[path.name](path)
    found = on_ranks(2, readings_of_this_rank, paths)
    assert found == [(1, [(0, 11)] * 3), (0, [(11, 23)] * 3)]


def test_rows_are_sent_to_workers_that_cannot_see_the_file(tmp_path, client):
    def blind(on):
        from parsolve.data.formats import base

        base.seeing = getattr(base, "seeing", base._stamp)
        base._stamp = (lambda path: None) if on else base.seeing

    np.save(tmp_path / "a.npy", X)
    client.run(blind, True)
    try:
        with open_team(client, None) as team:
            shards = team.shard(lambda start, block: block, team.rows(tmp_path / "a.npy", "A"))
            assert np.array_equal(shards.fetch(np.arange(23)), X)
    finally:
        client.run(blind, False)


def test_a_lazy_source_is_small_and_knows_its_file(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((10_000, 3), np.int64))
    rows = as_rows(path, "A")
    assert len(pickle.dumps(rows)) < 1000 and rows.visible()
    assert (rows.read(0, 2).dtype, rows.as_floats().read(0, 2).dtype) == (np.int64, np.float64)
    os.utime(path, (0, 0))
    assert not rows.visible()
    with pytest.raises(InputError, match="changed"):
        rows.read(0, 1)


def test_sparse_files_are_cut_by_nonzeros(tmp_path):
    A = sp.csr_array(np.vstack([np.ones((10, 9)), np.eye(9).repeat(10, axis=0)]))
    sp.save_npz(tmp_path / "a.npz", A, compressed=False)
    assert as_rows(tmp_path / "a.npz", "A").cuts(2).tolist() == [0, 10, 100]


def test_a_fortran_array_of_three_dimensions(tmp_path):
    np.save(tmp_path / "a.npy", cube := np.asfortranarray(np.arange(24.0).reshape(4, 2, 3)))
    assert np.array_equal(as_rows(tmp_path / "a.npy", "data", None).read(1, 3), cube[1:3])


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_vectors_as_rows_and_columns(tmp_path, shape):
    v = np.array([1, np.inf, 0, 4])
    np.save(tmp_path / "v.npy", v.reshape(shape))
    sp.save_npz(tmp_path / "v.npz", sp.csr_array(v.reshape(shape)), compressed=False)
    save_hdf5(tmp_path / "v.h5", v.reshape(shape))
    save_parquet(tmp_path / "v.parquet", v.reshape(shape))
    scipy.io.mmwrite(tmp_path / "v.mtx", v.reshape(shape))
    for path in tmp_path.iterdir():
        assert whole(path, ndim=1).tolist() == v.tolist()


def test_an_array_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "two.npz", A=X, b=X[:, 0])
    scipy.io.savemat(tmp_path / "two.mat", {"Problem": {"A": sp.csc_array(X), "b": X[:, 0], "title": "t"}})
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file.update({"g/A": X, "b": X[:, 0]})
    for name, key in (("two.npz", "A"), ("two.mat", "Problem.A"), ("two.h5", "g/A")):
        assert np.array_equal(whole(f"{tmp_path / name}:{key}"), X)
        with pytest.raises(InputError, match=f"'{key}'.*choose one"):
            whole(tmp_path / name)
        with pytest.raises(InputError, match="no array of numbers called 'C'"):
            whole(f"{tmp_path / name}:C")


def test_parquet_from_pandas(tmp_path):
    pd, path = pytest.importorskip("pandas"), tmp_path / "t.parquet"
    columns = {"x": [1, 2, 3], "k": pd.Categorical(["a", "b", "a"]), "y": np.float32([0.5, 1, 2]), "z": True}
    pd.DataFrame(columns, index=[5, 9, 2]).to_parquet(path)
    rows = as_rows(File(str(path), label="k"), "rows")
    assert rows.read(1, 3).tolist() == [[2, 1, 1], [3, 2, 1]]
    assert (rows.columns, rows.labels.tolist()) == (("x", "y", "z"), ["a", "b", "a"])
    with pytest.raises(InputError, match="column 'k'.*not numbers"):
        whole(path)
    pd.DataFrame({"x": [1, 2, 3], "y": [1, 2, np.nan]}).to_parquet(path)
    with pytest.raises(InputError, match="row 2 .*column 'y'"):
        as_rows(path, "rows").read(1, 3)


def test_matrix_market_reference_files():
    with open(support.reference("matrices/expected.csv")) as table:
        for expected in csv.DictReader(table):
            A = whole(support.reference(f"matrices/{expected['file']}"))
            found = (*A.shape, np.count_nonzero(A))
            assert found == tuple(int(expected[key]) for key in ("rows", "columns", "nonzeros"))
            assert np.linalg.norm(A) == pytest.approx(float(expected["frobenius_norm"]), rel=1e-10)
            if residual := expected["lstsq_residual_norm"]:
                b = whole(support.reference(f"matrices/{expected['file'].replace('.mtx', '_rhs1.mtx')}"), 1)
                x = np.linalg.solve(A.T @ A, A.T @ b)
                assert np.linalg.norm(A @ x - b) == pytest.approx(float(residual), rel=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market_symmetry(tmp_path, form, symmetry, sign):
    A, text = X[:5] + sign * X[:5].T, io.BytesIO()
    scipy.io.mmwrite(text, form(A), symmetry=symmetry)
    (tmp_path / "a.MTX.GZ").write_bytes(gzip.compress(text.getvalue().replace(b"\n", b"\r\n")))
    assert np.array_equal(whole(tmp_path / "a.MTX.GZ"), A)


@pytest.mark.parametrize(
    ("kind", "lines", "outcome"),
    [
        ("real general", "2 2 2\n  1  1  1D2\n% note\n\n2 1 +3", [[100, 0], [3, 0]]),
        ("integer general", "2 2 2\n1 1 1\n1 1 2", [[3, 0], [0, 0]]),
        ("pattern symmetric", "2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("real general", "1 2 0", [[0, 0]]),
        ("real general", "2 2 1\n1 1 1,5", "line 3, column 'value'"),
        ("real general", "2 2 1\n1 1 3\0", "line 3, column 'value'"),
        ("real general", "2 2 1\n1 1 1 7", "line 3"),
        ("real general", "2 2 1\n1 1.5 1", "column 1.5"),
        ("real general", "2 2 1\n0 1 1", "row 0"),
        ("real general", "2 2 2\n1 1 1", "promises 2 entries"),
        ("real general", "2 2 1\n1 1 1\n2 2 1", "more than the 1"),
        ("real general", "9 9 1000000000000\n1 1 1", "more than the file can hold"),
        ("real general", "1 1000000000000000 1\n1 1 1", "GB of memory"),
        ("real symmetric", "2 2 2\n1 2 1\n2 1 1", "both sides"),
        ("complex general", "1 1 1\n1 1 1 1", "real numbers"),
    ],
)
def test_matrix_market_by_hand(tmp_path, kind, lines, outcome):
    (path := tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate {kind}\n{lines}")
    if isinstance(outcome, list):
        assert whole(path).tolist() == outcome
    else:
        with pytest.raises(InputError, match=outcome):
            whole(path)


def test_refusals(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)}
    )
    (tmp_path / "promise.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "promise.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", header.getvalue())
    with zipfile.ZipFile(tmp_path / "sheet.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with h5py.File(tmp_path / "promise.h5", "w") as file:
        file.create_dataset("A", (10**9, 1000), "f8", chunks=(100, 1000))[:100] = 1
    np.save(tmp_path / "objects.npy", np.array([{}, 1]))
    np.savez_compressed(tmp_path / "objects.npz", np.array([{}, 1]))
    np.save(tmp_path / "complex.npy", 1j * X)
    scipy.io.savemat(tmp_path / "complex.mat", {"A": 1j * X})
    csc = {"format": "csc", "shape": (2, 1), "data": [1.0], "indices": [10**8], "indptr": [0, 1]}
    np.savez(tmp_path / "indices.npz", **csc)
    np.savez(tmp_path / "newer.npz", format_version=2, **csc)
    (tmp_path / "folder").mkdir()
    causes = {
        "promise": "header promises",
        "sheet": "spreadsheet",
        "objects": "never unpickled",
        "complex": "real numbers",
        "indices": "damaged",
        "newer": "upgrade",
        "folder": "is a folder",
        "absent": "No such file",
    }
    for path in [*tmp_path.iterdir(), tmp_path / "absent.csv"]:
        with pytest.raises(InputError, match=causes[path.stem]) as refusal:
            as_rows(path, "A")
        assert path.name in str(refusal.value)


def test_an_archive_that_expands_past_memory_is_refused_unopened(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "zeros.npz", np.broadcast_to(0.0, (9000, 1000)))
    monkeypatch.setattr("parsolve.data.formats.base.free_memory", lambda *_: 10**7)
    monkeypatch.delattr(np.lib.format, "read_array")
    with pytest.raises(InputError, match="needs 0.072 GB of memory"):
        as_rows(tmp_path / "zeros.npz", "A")
