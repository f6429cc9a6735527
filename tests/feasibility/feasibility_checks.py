"""Evidence, checked with nothing but NumPy and HiGHS."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp


def violation(A, lower, upper, bounds, x):
    assert np.all((bounds[0] <= x) & (x <= bounds[1]))
    return np.maximum(lower - A @ x, A @ x - upper).max(initial=0)


def assert_farkas(A, lower, upper, bounds, y):
    lower, upper = (np.broadcast_to(side, len(y)) for side in (lower, upper))
    z, used = A.T @ y, y != 0
    corner = np.where(z > 0, bounds[0], bounds[1])
    finite = np.isfinite(corner)
    assert np.all(np.abs(z[~finite]) <= 1e-12 * (abs(A).T @ np.abs(y))[~finite])
    assert z[finite] @ corner[finite] > y[used] @ np.where(y > 0, upper, lower)[used]


def assert_evidence(A, lower, upper, bounds, result, status):
    assert result.status == status, result.message
    found = violation(A, lower, upper, bounds, result.x)
    np.testing.assert_allclose(result.max_violation, found, rtol=1e-9, atol=1e-9)
    if status == "feasible":
        assert found <= 1e-6
    else:
        assert_farkas(A, lower, upper, bounds, result.certificate)


def highs_status(A, lower, upper, bounds):
    rows = LinearConstraint(sp.csr_array(A), lower, upper)
    answer = milp(np.zeros(A.shape[1]), constraints=rows, bounds=Bounds(*bounds), options={"presolve": False})
    return {0: "feasible", 2: "infeasible"}[answer.status]
