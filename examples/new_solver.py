"""A new solver on parsolve's engine: the geometric median, by Weiszfeld's (1937) iteration.

Run it with `python new_solver.py [local|dask]` or `mpirun -n 2 python new_solver.py mpi`.
"""

import sys
from dataclasses import dataclass

import numpy as np

from parsolve.engine import Method, Run, State, Status, Sum


def pull(points, x):  # runs where the shard lies
    weights = 1 / np.maximum(np.linalg.norm(points - x, axis=1), 1e-12)
    return weights @ points, weights.sum()


@dataclass
class Estimate(State):
    x: np.ndarray


class Weiszfeld(Method):
    state_type = Estimate

    def __init__(self, shards, n, tol):
        self.shards, self.n, self.tol = shards, n, tol

    def start(self):
        return Estimate(np.zeros(self.n))

    def step(self, state):
        total, weight = self.shards.reduce(pull, state.x, into=(Sum(self.n), Sum()))
        done = np.linalg.norm(total / weight - state.x) <= self.tol
        return Estimate(total / weight, status=Status.CONVERGED if done else None)


def geometric_median(points, tol=1e-9, **options):
    with Run(**options) as run:
        rows = run.team.rows(points, "points")
        method = Weiszfeld(run.shard(lambda start, block: block, rows), rows.shape[1], tol)
        return run.iterate(method, {"solver": "geometric median", "tol": tol})


if __name__ == "__main__":
    cloud = np.random.default_rng(0).standard_cauchy((100_000, 3)) + [1, 2, 3]
    median = geometric_median(cloud, backend=sys.argv[1] if sys.argv[1:] else "local")
    print(median.status, median.x.round(6).tolist())
