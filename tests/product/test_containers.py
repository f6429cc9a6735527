"""The same problem in another container gives the same answer, and the container stays as it was."""

import pickle
from functools import cache

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
from scipy.optimize import NonlinearConstraint, linprog, nnls

import parsolve as ps
from parsolve.data import checksum, standard


def disordered(A, repeated=False, dtype=np.float64):
    """CSR with each row's entries backwards, and perhaps as two halves each."""
    rows = sp.csr_array(A[:, ::-1].astype(dtype))
    data, indices, times = rows.data, A.shape[1] - 1 - rows.indices, 1 + repeated
    return sp.csr_array((data.repeat(times) / times, indices.repeat(times), rows.indptr * times), A.shape)


def wide_indices(A):
    rows = sp.csr_array(A)
    rows.indices, rows.indptr = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    return rows


def frame(A):
    return pd.DataFrame(A).add_prefix("x")


FORMATS = [
    f"{name}_{kind}" for name in ("csr", "csc", "coo", "bsr", "lil", "dok") for kind in ("array", "matrix")
]
MATRICES = {name: getattr(sp, name) for name in (*FORMATS, "dia_array", "dia_matrix")} | {
    "list": np.ndarray.tolist,
    "Fortran order": np.asfortranarray,
    "big-endian": lambda A: A.astype(">f8"),
    "masked array": lambda A: np.ma.array(A, mask=False),
    "unsorted": disordered,
    "repeated": lambda A: disordered(A, repeated=True),
    "repeated float32": lambda A: disordered(A, repeated=True, dtype=np.float32),
    "product": lambda A: sp.eye_array(len(A), format="csr") @ sp.csr_array(A),
    "64-bit indices": wide_indices,
    "pandas": frame,
    "nullable pandas": lambda A: frame(A).astype("Float64"),
    "pandas on Arrow": lambda A: frame(A).astype("float64[pyarrow]"),
    "polars": pl.DataFrame,
    "lazy polars": lambda A: pl.DataFrame(A).lazy(),
    "Arrow": lambda A: pa.table(frame(A)),
    "xarray": xr.DataArray,
    "xarray dataset": lambda A: frame(A).to_xarray(),
    "xarray on Dask": lambda A: xr.DataArray(A).chunk(7),
    "pydata sparse": sparse.COO.from_numpy,
    "Dask array": lambda A: da.from_array(A, chunks=(7, 2)),
    "Dask array of CSR": lambda A: da.from_array(A, chunks=(7, -1)).map_blocks(sp.csr_array),
    "Dask array of COO": lambda A: da.from_array(A, chunks=(7, 2)).map_blocks(sp.coo_array),
    "Dask array of coo_matrix": lambda A: da.from_array(A, chunks=(7, 2)).map_blocks(sp.coo_matrix),
    "Dask frame": lambda A: dd.from_pandas(frame(A), 2),
    "nullable Dask frame": lambda A: dd.from_pandas(frame(A).astype("Float64"), 2),
}
VECTORS = {
    "list": np.ndarray.tolist,
    "column": lambda b: b[:, None],
    "sparse column": lambda b: sp.csc_matrix(b[:, None]),
    "sparse vector": sp.coo_array,
    "masked array": np.ma.array,
    "pandas": pd.Series,
    "nullable pandas": lambda b: pd.Series(b, dtype="Float64"),
    "polars": pl.Series,
    "Arrow": pa.array,
    "xarray": xr.DataArray,
    "pydata sparse": sparse.COO.from_numpy,
    "Dask array": lambda b: da.from_array(b, chunks=5),
    "nullable Dask series": lambda b: dd.from_pandas(pd.Series(b, dtype="Float64"), 2),
}


def problem(name):
    """Rows that surround the origin, in eighths so that float32 holds them, and positive sides."""
    rng = np.random.default_rng(list(name.encode()))
    A = np.r_[np.eye(3), -np.eye(3), rng.integers(-16, 17, (14, 3)) * (rng.random((14, 3)) < 0.7) / 8]
    return rng, A, rng.integers(8, 24, len(A)) / 8


VALUES = problem("values")[2]


@cache
def likelihood(weighted):
    extras = {"scale": VALUES / 2, "counts": 8 * VALUES} if weighted else {}
    return ps.fit_mixture(4 * VALUES, **extras).log_likelihood


def content(value):
    if sp.issparse(value) and value.format == "csr":
        return value.data.tobytes(), value.indices.tobytes(), value.indptr.tobytes()
    return pickle.dumps(value.data if sp.issparse(value) and value.format != "dok" else None), repr(value)


def residuals(x, A, b):
    return A @ x - np.ravel(b.toarray() if sp.issparse(b) else b)


def check_linear_solvers(A, b, c, given_A, given_b, given_c, **options):
    point = ps.feasible_point(ps.Linear(given_A, upper=given_b), 9 * c, **options)
    assert point.status == "feasible" and (A @ point.x - b).max() <= 1e-6
    least = ps.minimize(given_c, ps.Linear(given_A, upper=given_b), **options)
    assert least.fun == pytest.approx(linprog(c, A, b, bounds=(None, None)).fun, abs=1e-6)
    data = (given_A, given_b)
    fit = ps.least_squares(residuals, given_c, lambda x, A, b: A, data=data, **options)
    assert fit.x == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-6)


def distance_to_hull(points, query):
    weights = nnls(np.r_[points.T, np.full((1, len(points)), 1e5)], np.r_[query, 1e5])[0]
    return np.linalg.norm(weights @ points - query)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_in_any_container(name):
    rng, A, b = problem(name)
    c, queries, given = rng.normal(size=3), rng.integers(-32, 33, (4, 3)) / 8, MATRICES[name](A)
    before = content(given)
    check_linear_solvers(A, b, c, given, b, c, workers=2)
    found = ps.Hull(given).project(MATRICES[name](queries)).distance
    assert found == pytest.approx([distance_to_hull(A, query) for query in queries], abs=1e-6)
    assert content(given) == before
    mixture = ps.fit_mixture(MATRICES[name](4 * VALUES[:, None]))
    assert mixture.log_likelihood == pytest.approx(likelihood(weighted=False), abs=1e-6)


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_in_any_container(name):
    rng, A, b = problem(name)
    c, wrap = rng.normal(size=3), VECTORS[name]
    check_linear_solvers(A, b, c, A, wrap(b), wrap(c))
    mixture = ps.fit_mixture(wrap(4 * VALUES), scale=wrap(VALUES / 2), counts=wrap(8 * VALUES))
    assert mixture.log_likelihood == pytest.approx(likelihood(weighted=True), abs=1e-6)
    if "column" not in name:
        assert ps.Hull(A).project(wrap(9 * c)).distance == pytest.approx(distance_to_hull(A, 9 * c), abs=1e-6)


@pytest.mark.parametrize(
    "name", ["unsorted", "repeated float32", "coo_matrix", "pydata sparse", "nullable pandas"]
)
def test_a_jacobian_in_any_container(name):
    rng, A, b = problem(name)
    c, J = rng.normal(size=3), MATRICES[name](A)
    before, best = content(J), linprog(c, A, b, bounds=(None, None)).fun
    for rows in (
        ps.Convex(lambda x: A @ x - b, lambda x: J),
        NonlinearConstraint(A.dot, -np.inf, b, lambda x: J),
    ):
        assert (A @ ps.feasible_point(rows, 9 * c).x - b).max() <= 1e-6
        assert ps.minimize(c, rows).fun == pytest.approx(best, abs=1e-6)
    for solver in ("gram", "cg"):
        fit = ps.least_squares(lambda x: A @ x - b, c, lambda x: J, solver=solver)
        assert fit.x == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-6)
    assert content(J) == before


def solve_in_awkward_containers(**options):
    """As the blocks of one problem, since every pass is a round trip."""
    rng, A, b = problem("awkward")
    c, names = rng.normal(size=3), ("repeated float32", "xarray on Dask", "nullable Dask frame")
    pairs = [(MATRICES[name](A[i::3]), pd.Series(b[i::3])) for i, name in enumerate(names)]
    blocks = [ps.Linear(rows, upper=sides) for rows, sides in pairs]
    point = ps.feasible_point(blocks, 9 * c, **options)
    assert point.status == "feasible" and (A @ point.x - b).max() <= 1e-6
    least = ps.minimize(c, blocks, **options)
    assert least.fun == pytest.approx(linprog(c, A, b, bounds=(None, None)).fun, abs=1e-6)
    for i, data in enumerate(pairs):
        fit = ps.least_squares(residuals, c, lambda x, A, b: A, data=data, **options)
        assert fit.x == pytest.approx(np.linalg.lstsq(A[i::3], b[i::3])[0], abs=1e-6)


def test_containers_on_every_backend(on_backend):
    on_backend(solve_in_awkward_containers)


def test_the_checksum_does_not_depend_on_the_order_of_entries():
    A = problem("checksum")[1]
    blocks = (A, disordered(A), disordered(A, repeated=True, dtype=np.float32))
    assert len({checksum(standard(block, "A"), 0) for block in blocks}) == 1


GAP = pd.DataFrame({"a": pd.array([1, 2, None], "Int64"), "b": [True, False, True]})
MASKED = np.ma.masked_equal([[1, 1], [2, 0], [9, 1]], 9)


@pytest.mark.parametrize(
    "points",
    [
        GAP,
        dd.from_pandas(GAP, 2),
        pl.from_pandas(GAP),
        MASKED,
        da.from_array(MASKED, chunks=2, asarray=False),
    ],
    ids=["pandas", "Dask frame", "polars", "masked", "masked Dask array"],
)
def test_a_missing_value_is_named(points):
    with pytest.raises(ps.InputError, match="row 2"):
        ps.Hull(points)
    with pytest.raises(ps.InputError, match="row 2|NaN"):
        ps.NearestHullClassifier().fit(points, [0, 1, 0]).predict([[1.0, 1.0]])


def test_a_column_of_text_is_named():
    table = pd.DataFrame({"x": [1.0, 2.0], "kind": ["a", "b"]})
    for points in (dd.from_pandas(table, 1), pl.from_pandas(table)):
        with pytest.raises(ps.InputError, match="drop column 'kind'"):
            ps.Hull(points)
