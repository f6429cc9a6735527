"""What all results share."""

import json

import numpy as np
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
