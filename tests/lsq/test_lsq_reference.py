"""NIST's certified regressions, and the Harwell-Boeing least-squares matrices."""

import csv

import numpy as np
import pytest
import scipy.io
from lsq_cases import linear, linear_jacobian
from support import reference

import parsolve as ps
from parsolve.problems.nist import MODELS, read_regression


@pytest.fixture(params=sorted(MODELS))
def problem(request):
    return read_regression(reference(f"nist/{request.param}.dat"))


@pytest.mark.parametrize("shards", [1, 3])
def test_both_starts_reach_six_certified_digits(problem, shards):
    for x0 in problem.starts:
        fit = ps.least_squares(problem.fun, x0, problem.jac, data=problem.data, tol=1e-15, workers=shards)
        assert fit.success and problem.digits(fit.x) >= 6


def test_the_defaults_give_the_certified_values_and_deviations(problem):
    fit = ps.least_squares(problem.fun, problem.starts[1], data=problem.data, covariance=True)
    assert fit.success and problem.digits(fit.x) >= 6
    rtol = 1e-2 if problem.name == "Lanczos1" else 1e-4  # its residuals are nearly all rounding
    np.testing.assert_allclose(fit.covariance.diagonal() ** 0.5, problem.deviations, rtol=rtol)


@pytest.mark.parametrize("name", ["illc1033", "well1850"])
@pytest.mark.parametrize(("lower", "column"), [(None, "lstsq_residual_norm"), (0, "nnls_residual_norm")])
def test_sparse_matrices_reach_the_known_residual_norms(name, lower, column):
    with reference("matrices/expected.csv").open() as file:
        (expected,) = (float(row[column]) for row in csv.DictReader(file) if row["file"].startswith(name))
    A, b = (scipy.io.mmread(reference(f"matrices/{name}{end}.mtx.gz")) for end in ("", "_rhs1"))
    data = (A.tocsr(), b.ravel())
    fit = ps.least_squares(linear, np.zeros(A.shape[1]), linear_jacobian, (lower, None), data=data)
    assert fit.success and (lower is None or fit.x.min() >= 0)
    assert np.linalg.norm(linear(fit.x, *data)) == pytest.approx(expected, rel=1e-10)
