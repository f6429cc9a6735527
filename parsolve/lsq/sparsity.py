"""Differences of a sparse Jacobian: unknowns that share no residual move together (Curtis et al., 1974)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from parsolve.data import RowsLike, returned, standard
from parsolve.errors import InputError
from parsolve.jit import kernel


@dataclass(frozen=True)
class Pattern:
    """Where a Jacobian may be nonzero."""

    entries: sp.csr_array
    groups: np.ndarray
    """For each unknown, the number of the evaluation that moves it."""

    @classmethod
    def of(cls, jac_sparsity: RowsLike, n: int) -> Self:
        if isinstance(jac_sparsity, sp.sparray | sp.spmatrix) and jac_sparsity.ndim == 2:
            standard(jac_sparsity, "jac_sparsity")  # SciPy would follow broken indices out of its arrays
        try:
            rows = sp.csr_array(sp.csr_array(returned(jac_sparsity, "jac_sparsity"), copy=True) != 0)
        except (TypeError, ValueError):
            raise InputError("jac_sparsity must be an array or a sparse matrix") from None
        if rows.ndim != 2 or rows.shape[1] != n:
            raise InputError(
                f"jac_sparsity has shape {rows.shape}, but needs a column for each of {n} unknowns"
            )
        columns = rows.tocsc()
        return cls(rows, _first_fit(rows.indptr, rows.indices, columns.indptr, columns.indices))


@kernel
def _first_fit(
    row_starts: np.ndarray, columns: np.ndarray, column_starts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give each column the first group that no earlier column with a common row has."""
    n = len(column_starts) - 1
    groups, barred_for = np.zeros(n, np.int64), np.full(n, -1)
    for j in range(n):
        for i in rows[column_starts[j] : column_starts[j + 1]]:
            for other in columns[row_starts[i] : row_starts[i + 1]]:
                if other < j:
                    barred_for[groups[other]] = j
        while barred_for[groups[j]] == j:
            groups[j] += 1
    return groups
