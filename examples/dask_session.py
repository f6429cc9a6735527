"""Two solves on a Dask array, whose chunks stay on the workers that made them.

For a cluster of your own, use `Client("tls://scheduler:8786")` instead.
"""

import dask.array as da
import numpy as np
from distributed import Client

import parsolve as ps

if __name__ == "__main__":
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        points = da.random.default_rng(0).standard_normal((100_000, 10), chunks=(12_500, 10)).persist()

        with ps.Hull(points, backend=client) as hull:
            answers = hull.contains([np.zeros(10), np.full(10, 3.0)])
        print("hull:", *answers.status)

        fit = points @ np.arange(10.0)
        r = ps.feasible_point(ps.Linear(points, fit - 0.01, fit + 0.01), backend=client)
        print("slabs:", r.status, r.x.round().astype(int).tolist())
