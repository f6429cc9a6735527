"""The linear systems `ineq` and `ct`, with rows of unit norm, so that a violation is a distance."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.harness import DATA
from parsolve.problems.tomography import phantom, ray_matrix

TOLERANCES = {"ineq": 1e-6, "ct": 1e-4}


class System(NamedTuple):
    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    def violation(self, x: np.ndarray) -> float:
        products = self.A @ x
        return float(np.maximum(self.lower - products, products - self.upper).max(initial=0))


def ineq(m: int = 400_000, n: int = 20_000, per_row: int = 25) -> System:
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * per_row
    A = sp.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    A.sum_duplicates()
    return System(A, np.full(m, -np.inf), A @ rng.standard_normal(n) + rng.uniform(0, 0.1, m))


def ct() -> System:
    A = ray_matrix(128, 180)
    data = A @ phantom(128).ravel()
    return System(A, data - 0.02, data + 0.02)


def load(name: str) -> System:
    """The system, without its zero rows and with the others scaled."""
    path = DATA / f"{name}.npz"
    if not path.exists():
        A, lower, upper = {"ineq": ineq, "ct": ct}[name]()
        norms = np.sqrt((A * A).sum(axis=1))
        A, lower, upper, norms = (part[norms > 0] for part in (A, lower, upper, norms))
        A.data /= np.repeat(norms, np.diff(A.indptr))
        DATA.mkdir(exist_ok=True)
        arrays = {"data": A.data, "indices": A.indices, "indptr": A.indptr, "shape": A.shape}
        np.savez(path, lower=lower / norms, upper=upper / norms, **arrays)
    with np.load(path) as saved:
        A = sp.csr_array((saved["data"], saved["indices"], saved["indptr"]), shape=tuple(saved["shape"]))
        return System(A, saved["lower"], saved["upper"])
