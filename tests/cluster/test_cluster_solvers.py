"""The real solvers on Dask, when every shard has to be rebuilt in mid-solve."""

import numpy as np
import pytest
from descent import A, B

import parsolve as ps
from parsolve.backends import open_team

UPPER = A @ np.arange(6.0) + 1e-3
QUERIES = np.random.default_rng(7).normal(size=(4, 6)) * [[0.1], [0.5], [1], [3]]


def feasible(method, upper=UPPER):
    return lambda **options: ps.feasible_point(ps.Linear(A, None, upper), method=method, **options).x


def hull(method):
    def solve(backend, **options):
        with ps.Hull(A, backend=backend) as points:
            return points.contains(QUERIES, method=method, **options).distance_upper

    return solve


def residuals(x, a, b):
    return np.tanh(a @ x) - b


SOLVES = {
    "ppsa": feasible("ppsa"),
    "feasible": feasible("auto"),
    "infeasible": feasible("auto", B - 3),
    "hull": hull("auto"),
    "hull spg": hull("spg"),
    "least squares": lambda **options: ps.least_squares(residuals, np.zeros(6), data=(A, B), **options).x,
    "minimize": lambda **options: ps.minimize(np.ones(6), ps.Linear(A, None, UPPER), **options).x,
    "mixture": lambda **options: ps.fit_mixture(3 * B, **options).weights,
}


@pytest.mark.parametrize("name", SOLVES)
def test_rebuilt_shards_give_the_same_bits(name, client):
    """Dropping the hosts is what the loss of every worker does, and keeps the layout."""
    with open_team(client) as team:
        dropped = []

        def drop(progress):
            if progress.iteration in (1, 4, 11):
                dropped.append(team.hosts.clear())

        unbroken = SOLVES[name](backend=team, max_iter=12)
        np.testing.assert_array_equal(SOLVES[name](backend=team, max_iter=12, callback=drop), unbroken)
        assert dropped
