"""What all results share."""

import json
import re
from dataclasses import dataclass
from functools import partial
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import parsolve as ps
from parsolve.engine import Result, Status


@pytest.mark.parametrize("status", Status)
def test_only_what_was_asked_for_is_a_success(status):
    result = Result(status=status, message="", iterations=1, passes=1, seconds=0.0, resumable=False)
    assert result.success is bool(result) is (status in ("feasible", "inside", "converged"))


@pytest.mark.parametrize(("upper", "success"), [(1, True), (-1, False)])
def test_the_json_has_success_and_the_file_keeps_its_format(upper, success, cli, tmp_path):
    np.save(matrix := tmp_path / "a.npy", [[1.0], [-1.0]])
    code, out, _ = cli("feasible", matrix, "--upper", upper, "--json", "--out", tmp_path / "r.npz")
    assert code == 0 and json.loads(out)["success"] is success
    with np.load(tmp_path / "r.npz") as saved:
        assert "status" in saved and "success" not in saved


def test_a_warning_names_the_callers_line():
    with pytest.warns(RuntimeWarning, match="tol") as caught:
        ps.feasible_point(ps.Linear(np.eye(3), 1e-12, 2e-12))
    assert caught[0].filename == __file__


def fit(x0, **options):
    return ps.least_squares(lambda x: np.append(x - np.arange(len(x)), 1), x0, **options)


def test_a_summary_names_the_unknowns_as_text_and_as_html():
    result = fit(pd.Series([5.0, 5.0], ["a<b", "rate"]))
    assert str(result) == repr(result) and repr(result).startswith("converged: ")
    assert float(re.search(r"x\[rate\] = (.*)", repr(result))[1]) == pytest.approx(1)
    cells = [cell.text for cell in ElementTree.fromstring(result._repr_html_()).iter("td")]
    assert cells[::2] == ["a<b", "rate"] and [*map(float, cells[1::2])] == pytest.approx([0, 1], abs=1e-7)


def test_a_summary_stays_short():
    named = repr(fit(pd.Series(0.0, [f"u{j}" for j in range(50)])))
    assert "x[u9] = " in named and "and 40 more" in named and len(named.splitlines()) < 16
    assert "x has 50 entries" in (plain := repr(fit(np.zeros(50)))) and "x[" not in plain


@pytest.mark.parametrize("solve", [ps.feasible_point, partial(ps.minimize, [1, 1])])
def test_a_summary_names_rows_by_their_block_index_or_number(solve):
    A = pd.DataFrame([[1.0, 1]], index=["hours"], columns=["chairs", "desks"])
    blocks = [ps.Linear(A, upper=3), ps.Linear([[1, 0]], 2, name="orders"), ps.Linear([[0, 1]], 2)]
    listed = re.search(r"certificate \(3\): (.*)", repr(solve(blocks)))[1]
    assert set(listed.split(", ")) == {"hours", "orders[0]", "row 2"}
    assert "x[desks] = " in repr(solve(blocks[:2], bounds=(0, 9)))


def test_hulls_and_mixtures_have_summaries():
    with ps.Hull([[0, 0], [2, 0], [0, 2]]) as hull:
        assert "query 0: outside, distance 3\n" in repr(hull.project([-3, 1]))
        assert "query 9: inside\n... and 90 more" in repr(hull.contains(np.full((100, 2), 0.5)))
        assert "query far: outside" in repr(hull.contains(pd.DataFrame([[1, 0], [5, 5]], ["near", "far"])))
        assert "<td>step 1.5</td>" in hull.shoot([0, 0.5], [1, 0])._repr_html_()
    assert re.search(r"atom +weight\n +4 +1\n", repr(ps.fit_mixture([4, 4, 4], "poisson")))


def test_a_new_solvers_result_prints_its_own_fields():
    @dataclass(frozen=True, kw_only=True)
    class Median(Result):
        centre: float

    shared = {"message": "Done.", "iterations": 2, "passes": 3, "seconds": 0.5, "resumable": False}
    result = Median(status=Status.CONVERGED, centre=7.0, **shared)
    assert repr(result) == "converged: Done.\ncentre = 7.0\n2 iterations, 3 passes, 0.5 s"


@pytest.mark.parametrize("command", [["feasible"], ["lsq"], ["minimize", "--cost", 1]])
def test_the_commands_print_and_plot_x_by_name(command, cli, tmp_path):
    (table := tmp_path / "t.csv").write_text("$a_$,flour,b\n1,0,2\n0,1,3\n")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        code, out, _ = cli(*command, table, "--equal", "b", "--plot", tmp_path / "p.svg")
    assert code == 0 and float(re.search(r"x\[flour\] = (.*)", out)[1]) == pytest.approx(3, abs=1e-5)
    assert command == ["feasible"] or ">$a_$<" in (tmp_path / "p.svg").read_text()
    assert "_names" not in json.loads(cli(*command, table, "--equal", "b", "--json")[1])
