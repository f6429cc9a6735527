"""`ineq`, `ct`, `ct-512` and `band`, with rows of unit norm, so that a violation is a distance."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.harness import DATA
from parsolve.problems.tomography import phantom, ray_matrix

TOLERANCES = {"ineq": 1e-6, "ct": 1e-4}
_FIELDS = "data", "indices", "indptr", "shape", "lower", "upper"
_BAND_PIECES = 64  # each has a seed of its own, so that a rank can make its rows alone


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


def ct(size: int = 128) -> System:
    A = ray_matrix(size, 180)
    data = A @ phantom(size).ravel()
    return System(A, data - 0.02, data + 0.02)


def band(part: int = 0, parts: int = 1, n: int = 4_000_000) -> System:
    """One of `parts` equal ranges of the 2n rows. Row i has 8 entries, in columns (i // 2 + 97k) mod n."""
    pieces = np.arange(_BAND_PIECES).reshape(parts, -1)[part]
    height = 2 * n // _BAND_PIECES
    data, columns = np.empty((len(pieces), height, 8)), np.empty((len(pieces), height, 8), np.int32)
    centres = np.empty((len(pieces), height))
    for piece, values, places, centre in zip(pieces, data, columns, centres, strict=True):
        np.random.default_rng(piece).standard_normal(out=values)
        places[:] = np.sort(
            (np.arange(piece * height, (piece + 1) * height)[:, None] // 2 + 97 * np.arange(8)) % n
        )
        centre[:] = np.einsum("ij,ij->i", values, np.sin(0.37 * places))
    norms = np.sqrt(np.einsum("pij,pij->pi", data, data))
    data /= norms[..., None]
    starts = np.arange(norms.size + 1, dtype=np.int32) * 8
    A = sp.csr_array((data.ravel(), columns.ravel(), starts), shape=(norms.size, n))
    return System(A, ((centres - 0.01) / norms).ravel(), ((centres + 0.01) / norms).ravel())


def load(name: str, part: int = 0, parts: int = 1) -> System:
    """The system, or one of `parts` ranges of its rows; without zero rows, and with the others scaled."""
    if name == "band":
        return band(part, parts)
    folder = DATA / name
    if not folder.exists():
        A, lower, upper = {"ineq": ineq, "ct": ct, "ct-512": lambda: ct(512)}[name]()
        norms = np.sqrt((A * A).sum(axis=1))
        A, lower, upper, norms = (array[norms > 0] for array in (A, lower, upper, norms))
        A.data /= np.repeat(norms, np.diff(A.indptr))
        (draft := DATA / f"{name}.draft").mkdir(parents=True, exist_ok=True)
        arrays = A.data, A.indices, A.indptr, A.shape, lower / norms, upper / norms
        for field, array in zip(_FIELDS, arrays, strict=True):
            np.save(draft / field, array)
        draft.rename(folder)
    data, indices, indptr, shape, lower, upper = (np.load(folder / f"{field}.npy", "r") for field in _FIELDS)
    start, stop = np.searchsorted(indptr, np.array([part, part + 1]) * len(data) // parts)
    own = slice(indptr[start], indptr[stop])
    arrays = np.array(data[own]), np.array(indices[own]), indptr[start : stop + 1] - indptr[start]
    A = sp.csr_array(arrays, shape=(stop - start, shape[1]))
    return System(A, np.array(lower[start:stop]), np.array(upper[start:stop]))
