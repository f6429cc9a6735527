"""Rows and unknowns that two inputs both name are paired by name."""

import json
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse.linalg import aslinearoperator

import parsolve as ps
from parsolve.cli.options import names_a_file
from parsolve.data.formats.text import tables

DOSES = np.array([5.0, 60.0, 20.0, 35.0])
SHUFFLE = [2, 0, 3, 1]
ORGANS = ["cord", "tumour", "lung", "heart"]
INDEXES = {
    "text": pd.Index(ORGANS),
    "filtered": pd.Index([1, 4, 5, 9]),
    "slice": pd.RangeIndex(10, 14),
    "ids from 0": pd.RangeIndex(4, name="id"),
    "dates": pd.date_range("2020", periods=4, tz="UTC"),
    "pairs": pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
}

pytestmark = pytest.mark.filterwarnings("error:.*paired by position")


def solution(A, b, **options):
    return ps.feasible_point(ps.Linear(A, b, b), **options).x


def named(rows, sides):
    return pd.DataFrame(np.eye(4), rows), pd.Series(DOSES, sides)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_the_same_names_in_another_order(index):
    A, b = named(index, index)
    assert solution(A, b.iloc[SHUFFLE]) == pytest.approx(DOSES)
    assert ps.minimize(np.ones(4), ps.Linear(A, b.iloc[SHUFFLE].to_frame())).x == pytest.approx(DOSES)


def test_names_from_different_containers():
    A, b = named(ORGANS, ORGANS)
    b = b.iloc[SHUFFLE]
    for matrix in (A, xr.DataArray(A), dd.from_pandas(A, 2)):
        for side in (b, xr.DataArray(b), dd.from_pandas(b, 2), b.to_frame().T, b.rename(str.upper)):
            assert solution(matrix, side) == pytest.approx(DOSES)
    for matrix in (np.eye(4), aslinearoperator(np.eye(4))):
        assert ps.feasible_point(ps.Linear(matrix, b, b, names=ORGANS)).x == pytest.approx(DOSES)


@pytest.mark.parametrize(
    ("rows", "sides"),
    [
        (None, ORGANS),
        (None, [1, 2, 5, 9]),
        ([9, 2, 5, 1], None),
        (None, pd.RangeIndex(1, 5)),
        (pd.RangeIndex(1, 5), pd.RangeIndex(2, 6)),
        (ORGANS, list("dcba")),
        (list("abab"), list("abab")),
    ],
)
def test_names_that_say_nothing_leave_the_positions(rows, sides):
    assert solution(*named(rows, sides)) == pytest.approx(DOSES)


def test_a_shuffled_index_beside_the_default_one_gets_a_warning():
    with pytest.warns(UserWarning, match="sort_index"):
        assert solution(*named(None, SHUFFLE)) == pytest.approx(DOSES)


@pytest.mark.parametrize(
    ("rows", "sides", "message"),
    [
        (ORGANS, [*ORGANS[:3], "skin"], "lower has no row named 'heart'"),
        ([1, 2, 4, 5], [1, 3, 4, 5], "lower has no row named '2'"),
        (list("abca"), list("abcd"), "A has no row named 'd'"),
        (list("abab"), list("aabb"), "several rows are named 'a', 'b'"),
    ],
)
def test_names_in_doubt_are_refused(rows, sides, message):
    with pytest.raises(ps.InputError, match=message):
        solution(*named(rows, sides))


def test_sides_that_disagree_are_refused_if_the_matrix_has_no_names():
    b = pd.Series(DOSES, ORGANS)
    with pytest.raises(ps.InputError, match="lower and upper name their rows in different orders"):
        ps.feasible_point(ps.Linear(np.eye(4), b, b.iloc[SHUFFLE] + 99))


def answers(shuffled, **options):
    """Of every argument that has a number for each row."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((12, 4)) + 0.5, [f"r{i}" for i in range(12)], ["u", "v", "b", "w"])
    A, other = table[["u", "v"]], table.sample(frac=1, random_state=1) if shuffled else table
    blocks = [ps.Linear(A[:5], table.b[:5]), ps.Linear(A[5:], table.b[5:])]
    classifier = ps.NearestHullClassifier(**options).fit(A, other.b > 1)
    return np.r_[
        ps.feasible_point(blocks, weights=other.w**4, method="pps", max_iter=1, **options).x,
        ps.minimize([1, 1], ps.Ball(A, other.b + 0.4), max_iter=3, **options).x,
        ps.least_squares(lambda x, A, b: A @ x - b, [0, 0], data=(A, other.b), **options).x,
        ps.fit_mixture(9 * table.u, scale=other.w, counts=other.b, **options).posterior_means,
        classifier.predict(A),
        classifier.score(A, other.b > 1, other.w),
    ]


def test_every_argument_with_rows_is_paired(on_backend):
    assert on_backend(answers, True) == pytest.approx(answers(False), abs=1e-4)


def solve_in_parts(folder, backend):
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    A, b = named(ORGANS, ORGANS)
    mine, b = slice(2 * rank, 2 * rank + 2), b.iloc[::-1]
    part, sides = ps.local_rows(A[mine]), (b, ps.local_rows(b[mine]), f"{folder}/b.csv")
    found = [
        solution(matrix, side, backend=backend) for matrix in (part, f"{folder}/A.csv") for side in sides
    ]
    with pytest.raises(ps.InputError, match="no row named 'cord'"):
        solution(part, ps.local_rows(b.rename({"cord": "skin"})[mine]), backend=backend)
    return found


def test_names_that_lie_on_other_ranks(on_ranks, tmp_path):
    A, b = named(ORGANS, ORGANS)
    A.add_prefix("x").to_csv(tmp_path / "A.csv")
    b.iloc[SHUFFLE].rename("dose").to_csv(tmp_path / "b.csv")
    assert np.allclose(on_ranks(2, solve_in_parts, str(tmp_path)), DOSES)


@pytest.mark.filterwarnings("ignore:.*holds text")
@pytest.mark.parametrize(
    ("ending", "names", "flags"),
    [
        ("csv", ORGANS, ["--id", "name"]),
        ("csv", ORGANS, []),
        ("csv", [7, 3, 12, 5], ["--id", "name"]),
        ("parquet", ORGANS, []),
    ],
)
def test_commands_and_verify_pair_tables(cli, tmp_path, monkeypatch, ending, names, flags):
    def write(stem, table):
        getattr(table.rename_axis("name"), f"to_{ending}")(f"{stem}.{ending}")
        return f"{stem}.{ending}"

    def solved(*words):
        code, out, err = cli(*words, *flags, "--json", "--out", "r.npz")
        assert code == 0 and cli("verify", "r.npz")[0] == 0, err
        return json.loads(out)

    monkeypatch.chdir(tmp_path)
    limits = pd.DataFrame({"dose": DOSES, "spread": DOSES / 2}, names)
    A, b = write("A", pd.DataFrame(np.eye(4), names, list("pqrs"))), write("b", limits.iloc[SHUFFLE])
    for command in (["feasible"], ["lsq"], ["minimize", "--cost", "1"]):
        assert solved(*command, A, "--equal", f"{b}:dose")["x"] == pytest.approx(DOSES)
    fit = solved("mixture", write("values", limits[["dose"]]), "--scale", f"{b}:spread")
    assert fit["log_likelihood"] == pytest.approx(ps.fit_mixture(DOSES, scale=DOSES / 2).log_likelihood)
    write("b", limits.iloc[SHUFFLE].rename({names[0]: 2 * names[0]}))
    code, _, err = cli("feasible", A, "--equal", f"{b}:dose", *flags)
    assert code == 2 and "has no row named" in err


def test_unknowns_are_matched_by_name():
    rows, ba = ps.Linear(pd.DataFrame({"a": [1], "b": [1]}), lower=1), pd.Series({"b": 2.0, "a": 1.0})
    assert ps.feasible_point(rows, ba).x == pytest.approx([1, 2])
    assert ps.feasible_point(rows, bounds=(ba.to_frame().T, None)).x == pytest.approx([1, 2])
    assert ps.minimize(xr.DataArray(ba), rows, bounds=(0, None)).x == pytest.approx([1, 0], abs=1e-7)
    assert ps.least_squares(lambda x: x, pd.Series({"a": 5, "b": 5}), bounds=(ba, 9)).x == pytest.approx(
        [1, 2]
    )
    for solve in (
        lambda: ps.feasible_point([rows, ps.Linear(ba.to_frame().T, upper=0)]),
        lambda: ps.feasible_point([rows, ps.Ball(ba, 1)]),
        lambda: ps.feasible_point(rows, ba.rename({"a": "c"})),
        lambda: ps.minimize(ba[::-1], ps.Linear([[1, 1]], 1), ba),
    ):
        with pytest.raises(ps.InputError, match="'b' is at position 1 in .* but at 0 in"):
            solve()


def test_commands_and_verify_match_unknowns(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.csv").write_text("p,q\n1,1\n")
    (tmp_path / "row.csv").write_text("q,p\n1.5,2.5\n")
    (tmp_path / "column.csv").write_text("unknown,least\nq,1.5\np,2.5\n")
    for words, x in (
        (("minimize", "--cost", "row.csv", "--bounds", "0", "9"), [0, 1]),
        (("lsq", "--bounds", "column.csv:least", "9"), [2.5, 1.5]),
    ):
        out = cli(*words, "A.csv", "--equal", "1", "--json", "--out", "r.npz")[1]
        assert json.loads(out)["x"] == pytest.approx(x, abs=1e-6) and cli("verify", "r.npz")[0] == 0


def test_a_file_of_bounds_or_costs_is_parsed_once(tmp_path):
    (path := tmp_path / "v.csv").write_text("p,q\n1,2\n")
    for A in (np.ones((1, 2)), pd.DataFrame({"q": [1], "p": [1]})):
        with mock.patch.object(tables, "open_rows", side_effect=tables.open_rows) as parse:
            assert ps.minimize(path, ps.Linear(A, 0), bounds=(path, None)).fun == pytest.approx(5)
        assert parse.call_count == 2


def test_a_file_is_told_from_a_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("b.csv", "bare"):
        (tmp_path / name).touch()
    for guess in (True, False):
        for text, is_file in {
            "b.csv": True,
            "b.csv:y": True,
            "y": False,
            "bare": guess,
            "mg/L": guess,
        }.items():
            assert names_a_file(text, in_doubt=guess) == is_file


@pytest.mark.parametrize("columns", [["a", "b"], [2019, 2020]])
def test_the_columns_of_queries_are_matched(columns):
    points = pd.DataFrame([[0.0, 0], [1, 0], [0, 100], [1, 100]], columns=columns)
    query = pd.DataFrame([[50, 0.5]], columns=columns[::-1])
    for cloud in (points, dd.from_pandas(points, 2), xr.DataArray(points)):
        for asked in (query, dd.from_pandas(query, 1), query.iloc[0], xr.DataArray(query)[0]):
            assert np.all(ps.Hull(cloud).contains(asked).inside)
