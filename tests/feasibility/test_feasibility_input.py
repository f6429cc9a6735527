"""Bad input is named, on every backend."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import parsolve as ps


def cases():
    A = np.arange(12.0).reshape(6, 2)
    with_nan, rows = np.where(A == 11, np.nan, A), ps.Linear(A, 0, 1)
    broken = sp.csr_array(A)
    broken.indices[-1] = 7
    start = {"x0": [1, 1]}
    return [
        (ps.Linear(with_nan, 0, 1), {}, "A has nan in row 5, column 1"),
        (ps.Linear(sp.csr_array(with_nan), 0, 1), {"method": "pcs"}, "A has nan in row 5, column 1"),
        (ps.Linear(A * 1e200, 0, 1), {}, "too large"),
        (ps.Linear(broken, 0, 1), {}, "not a valid CSR matrix"),
        (ps.Linear(A[0], 0, 1), {}, "must be a matrix"),
        (ps.Linear(A * 1j, 0, 1), {}, "real numbers"),
        (ps.Linear([[1, 2], [3]], 0, 1), {}, "rectangular"),
        (ps.Linear(A[:, :0], 0, 1), {}, "no columns"),
        (ps.Linear("no-such-file.npy", 0, 1), {}, "no-such-file.npy"),
        (ps.Linear(A, np.zeros(5), 1), {}, "lower has 5 rows but A has 6"),
        (ps.Linear(A, [0, 0, 0, 0, 0, 2], 1), {}, "row 5 .* lower 2.0 and upper 1.0"),
        (ps.Linear(A, 0, [1, 1, 1, 1, np.nan, 1]), {}, "row 4 .* upper nan"),
        (ps.Linear(A, np.nan, 1), {}, "lower has nan"),
        (ps.Linear(A, np.inf), {}, "lower inf"),
        (A, {}, r"Linear\(A, lower, upper\)"),
        ([rows, ps.Ball([0, 0, 0], 1)], {}, "numbers of unknowns must agree"),
        (ps.Ball([0, 0], -1), {}, "radius"),
        (ps.Ball([0, np.nan], 1), {}, "center has nan"),
        (ps.Quadratic([[1, 2], [2, 1]]), {}, "not convex"),
        (ps.Quadratic(A), {}, "square"),
        (ps.Projection(lambda x: x[:1]), start, "point of shape"),
        (ps.Convex(np.sum, np.ones_like), {}, "give x0"),
        (ps.Convex(np.sum, None), start, "jac must be a function"),
        (ps.Convex(lambda x: np.nan, np.ones_like), start, "NaN at the start"),
        (ps.Convex(np.sum, lambda x: x * np.nan), start, "jac of g has nan"),
        (ps.Convex(np.sum, lambda x: np.ones(3)), start, "one gradient per row"),
        (ps.Convex(lambda x, a: 1.0, lambda x, a: a, data=A), start, "for each of the"),
        (ps.Convex(np.sum, np.ones_like), start | {"method": "pos"}, "exact projections"),
        (ps.Convex(np.sum, np.ones_like), start | {"method": "sirt"}, "Linear constraints alone"),
        (ps.Linear(aslinearoperator(A), 0, 1), {"method": "pcs"}, "needs rows"),
        (ps.Linear(aslinearoperator(A), 0, 1), {"method": "cav"}, "counts nonzeros"),
        (ps.Linear(LinearOperator((6, 2), A.dot), 1, 2), {}, "rmatvec"),
        (rows, {"x0": [1, 2, 3]}, "x0 has 3"),
        (rows, {"x0": [1, np.inf]}, "x0 has inf"),
        (rows, {"bounds": (1, 0)}, "no value for unknown 0"),
        (rows, {"bounds": [(0, 1), (2, 3)]}, "may mean"),
        (rows, {"bounds": 5}, "a pair"),
        (rows, {"method": "newton"}, "one of auto, pps"),
        (rows, {"tol": -1}, "tol must be"),
        (rows, {"relaxation": 2}, "between 0 and 2"),
        (rows, {"weights": [1, 1, 1, 1, 1, 0]}, "row 5"),
        (rows, {"weights": np.ones(6), "method": "pcs"}, "takes none"),
        (rows, {"superiorize": "tv"}, "2 pixels"),
        (rows, {"superiorize": np.sum}, "a pair"),
        (rows, {"max_iter": 1.5}, "whole number"),
        (rows, {"time_limit": np.nan}, "time_limit must be"),
    ]


def refusals(**backend):
    for constraints, options, message in cases():
        with pytest.raises(ps.InputError, match=message):
            ps.feasible_point(constraints, **options, **backend)
    return ps.feasible_point(ps.Linear([[1.0]], 1), **backend).status


def test_bad_input_is_named_and_leaves_the_backend_usable(on_backend):
    assert on_backend(refusals) == "feasible"


@pytest.mark.parametrize("options", [{"backend": "gpu"}, {"workers": 0}])
def test_bad_backends(options):
    with pytest.raises(ps.InputError, match=f"{next(iter(options))} must be"):
        ps.feasible_point(ps.Linear([[1.0]], 1), **options)
