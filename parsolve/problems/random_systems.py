"""Seeded random systems lower ≤ A @ x ≤ upper with bounds, whose feasibility is known by construction."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

KINDS = ("feasible", "barely feasible", "rank-deficient", "infeasible", "barely infeasible")


class System(NamedTuple):
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]


def random_system(kind: str, seed: int, *, decades: float = 0) -> System:
    """A mix of one-sided, two-sided and equality rows, sparse for odd seeds.

    Rows and columns are each scaled by factors that span `decades` orders of magnitude.
    """
    rng = np.random.default_rng([KINDS.index(kind), seed])
    m, n = int(rng.integers(3, 120)), int(rng.integers(2, 50))
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < (0.15 if seed % 2 else 1))
    if kind == "rank-deficient":
        A = A[:, : 1 + n // 3] @ rng.integers(-1, 2, (1 + n // 3, n))
    x = rng.standard_normal(n)
    room = 1e-9 if kind.startswith("barely") else 1.0

    def side(size: int, present: float) -> np.ndarray:
        return np.where(rng.random(size) < present, room * rng.random(size), np.inf)

    lower, upper, lo, hi = A @ x - side(m, 0.4), A @ x + side(m, 0.7), x - side(n, 0.4), x + side(n, 0.2)
    equal = rng.random(m) < rng.choice([0, 0.1, 0.5])
    lower[equal] = upper[equal] = (A @ x)[equal]
    if kind.endswith("infeasible"):  # a last row that contradicts a positive combination of some others
        chosen = rng.choice(m, rng.integers(1, min(m, n + 2)), replace=False)
        upper[chosen] = np.minimum(upper[chosen], (A @ x)[chosen] + room)
        y = 0.5 + rng.random(len(chosen))
        gap = y.sum() * (1e-4 if kind.startswith("barely") else 0.3)
        A = np.vstack((A, y @ A[chosen]))
        lower, upper = np.append(lower, y @ upper[chosen] + gap), np.append(upper, np.inf)
    rows, columns = (np.power(10, rng.uniform(-decades / 2, decades / 2, size)) for size in A.shape)
    A = rows[:, None] * A * columns
    return System(
        sp.csr_array(A) if seed % 2 else A, rows * lower, rows * upper, (lo / columns, hi / columns)
    )
