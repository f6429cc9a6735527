"""The shared numerics, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp

from parsolve.engine import Run
from parsolve.linalg.cholesky import BandCholesky, Cholesky
from parsolve.linalg.differences import difference_hessian
from parsolve.linalg.farkas import HeldRows, clean_up
from parsolve.linalg.products import Matrix
from parsolve.linalg.scaling import even_metric


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("filled", [0.02, 1])
def test_tiled_products_equal_whole_ones(store, filled):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(20_000, 30)) * (rng.random((20_000, 30)) < filled)).astype(np.float32)
    matrix, A = Matrix(store(A)), A.astype(np.float64)
    x, weights = rng.normal(size=30), np.maximum(rng.normal(size=20_000), 0)
    gram, R = A.T @ (weights[:, None] * A), matrix.triangle(weights)
    for found, expected in [
        (matrix.times(x), A @ x),
        (matrix.transposed(weights), weights @ A),
        (matrix.row_sums(2, x), A**2 @ x),
        (matrix.column_sums(0, weights), weights @ (A != 0)),
        (matrix.gram(weights), gram),
        (R.T @ R, gram),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-9)


def test_the_least_shift_is_found():
    indefinite = np.array([[1, 1.003], [1.003, 1]])
    for factor in (Cholesky(indefinite), BandCholesky(np.array([[1, 1.003], [1, 0]]))):
        assert factor.shift == pytest.approx(1e-2)
        np.testing.assert_allclose((indefinite + 1e-2 * np.eye(2)) @ factor.solve(np.array([1.0, 2])), [1, 2])
    with pytest.raises(FloatingPointError):
        Cholesky(np.full((2, 2), np.nan))


def test_the_metric_undoes_a_change_of_units():
    rng = np.random.default_rng(0)
    A, units = rng.normal(size=(3000, 8)), 10 ** rng.uniform(-8, 8, 8)

    def metric(rows):
        with Run(workers=2) as run:
            shards = run.shard(lambda *part: part, run.team.rows(rows, "A"))
            return even_metric(run.team.space(shards, 8), tuple, A.size)

    assert metric(A) is None
    norms = np.linalg.norm(A * units * np.sqrt(metric(A * units)), axis=0)
    assert norms.max() < 3 * norms.min()


def test_a_hessian_by_differences_stays_inside_the_bounds():
    def gradient(x):
        assert (x <= 1).all()
        return np.array([2 * x[0] * x[1], x[0] ** 2])

    found = difference_hessian(gradient, np.ones(2), np.full(2, 1e-7), np.zeros(2), np.ones(2))
    np.testing.assert_allclose(found, [[2, 2], [2, 0]], atol=1e-6)


@pytest.mark.parametrize("gap", [1e-3, -1e-3])
def test_rough_multipliers_become_a_certificate_only_if_there_is_one(gap):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(9, 5)), 1 + rng.random(9)
    A[-1] = -(y[:-1] @ A[:-1]) / y[-1]
    rows = HeldRows(A, y * (1 + 1e-4 * rng.normal(size=9)), np.full(9, -np.inf), np.full(9, -gap))
    assert clean_up(rows, np.full(5, -np.inf), np.full(5, np.inf), np.zeros(5)) == (gap > 0)
    if gap > 0:
        assert (rows.y > 0).all() and np.abs(rows.y @ A).max() < 1e-13
