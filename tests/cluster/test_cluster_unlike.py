"""Ranks that round differently give one true answer, and ranks that drift apart unnoticed give none."""

import dataclasses
import pickle
import sys

import descent
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.spatial
import scipy.stats
import support
import unlike
from threadpoolctl import threadpool_info

import parsolve as ps

FAILURES = {
    "failing callback": (ZeroDivisionError, "planted fault"),
    "failing function": (ZeroDivisionError, "planted fault"),
    "other checkpoint": (ps.InputError, "from another solve"),
    "other tol": (ps.InputError, "every rank must give the same tol"),
    "unnoticed": (ps.BackendError, "out of step"),
}


def bits(value):
    """All that a case gave, in a form that `==` compares exactly. Only the clocks may differ."""
    if sp.issparse(value):
        return bits(value.toarray())
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, dict):
        return {name: bits(field) for name, field in value.items() if name != "seconds"}
    if dataclasses.is_dataclass(value):
        return bits(vars(value))
    return repr(value)


def test_unlike_ranks_give_one_true_answer(tmp_path):
    kernels = {library.get("architecture") for library in threadpool_info()}
    if not kernels & {"Haswell", "Zen", "SkylakeX", "Cooperlake", "SapphireRapids"}:
        pytest.skip("this needs OpenBLAS on a processor that can also run its Sandybridge kernels")
    done = support.run([sys.executable, unlike.__file__], ranks=2, cwd=tmp_path, timeout=400)
    assert done.returncode == 0, done.stderr
    root, other = (pickle.loads((tmp_path / f"rank-{rank}.pickle").read_bytes()) for rank in (0, 1))
    p, _ = root.pop("problems"), other.pop("problems")
    if root.pop("rounding") == other.pop("rounding"):
        pytest.skip("OPENBLAS_CORETYPE changes no rounding here")

    for name, (kind, text) in FAILURES.items():
        for error in (root.pop(name), other.pop(name)):
            assert isinstance(error, kind) and text in str(error), (name, error)
    for name, value in root.items():
        assert not isinstance(value, Exception), (name, value)
        assert bits(value) == bits(other[name]), name
    check_feasibility(other, p)
    check_optimizers(other, p)
    check_hulls(other, p)
    check_stops(other)
    descent.assert_right(other["engine"], steps=20)
    assert other["command"] == 0 and (p.A @ np.load(tmp_path / "result.npz")["x"] - p.b).max() <= 1e-6


def check_feasibility(found, p):
    assert found["narrow"] and (p.narrow @ found["narrow"].x - p.narrow_side).max() <= 1e-6
    assert found["local rows"].status == "feasible"
    for name in ("local rows", "superiorized", *(f"feasible {method}" for method in unlike.PROJECTIONS)):
        violation = max(0, (p.A @ found[name].x - p.b).max())
        assert found[name].max_violation == pytest.approx(violation, abs=1e-12), name
    y = found["infeasible"].certificate
    assert y.min() >= 0 and y @ (p.b - 9) < 0 and np.abs(y @ p.A).max() < 1e-9 * y.sum()


def check_optimizers(found, p):
    best = scipy.optimize.least_squares(unlike.decay, [1, 1], args=(p.t, p.y), xtol=1e-14, ftol=1e-14).x
    for method in ("auto", "lm", "mdiis", "diis"):
        assert found[f"fit {method}"].status == "converged"
        np.testing.assert_allclose(found[f"fit {method}"].x, best, rtol=1e-6)

    least = scipy.optimize.linprog(np.ones(12), p.A, p.b, bounds=(None, None)).fun
    assert found["linear program"] and found["linear program"].fun == pytest.approx(least, rel=1e-7)
    smooth = found["smooth program"]
    dual = -np.sum((smooth.multipliers @ p.A) ** 2) / 2 - smooth.multipliers @ p.b
    assert smooth and (p.A @ smooth.x - p.b).max() < 1e-7 and smooth.fun == pytest.approx(dual, rel=1e-6)

    on_grid = scipy.stats.norm.pdf(p.values[:, None], np.linspace(-6, 6, 1000))
    for mixture in (found["mixture auto"], found["mixture apcc"]):
        density = scipy.stats.norm.pdf(p.values[:, None], mixture.atoms) @ mixture.weights
        assert mixture and (on_grid / density[:, None]).mean(axis=0).max() < 1 + 1e-8


def check_hulls(found, p):
    for name in ("projection", *(f"hull {method}" for method in unlike.HULL_METHODS)):
        result = found[name]
        distances = np.linalg.norm(result.weights @ p.A - p.queries, axis=1)
        np.testing.assert_allclose(result.distance_upper, distances, atol=1e-9, err_msg=name)
        for i in np.flatnonzero(result.status == "outside"):
            assert (p.A @ result.normal[i]).max() <= result.offset[i] < p.queries[i] @ result.normal[i]
    for name in ("projection", "hull auto"):
        assert found[name].status.tolist() == ["inside", "outside", "outside"]
    assert found["vertices"].tolist() == sorted(scipy.spatial.ConvexHull(p.A[:, :3]).vertices)
    np.testing.assert_array_equal(found["classes"], p.A[:9, 0] > 0)


def check_stops(found):
    assert (found["stopped"].status, found["stopped"].iterations) == ("interrupted", 3)
    assert (found["signalled"].iterations, found["signalled"].resumable) == (3, True)
    assert found["resumed"].iterations == 9 and bits(found["resumed"].x) == bits(found["unbroken"].x)
