"""Linear programming feasibility as one membership query (Filippozzi, 2023, equation 44)."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.data import Block, RowsLike, as_rows, require_finite, standard, vector
from parsolve.errors import positive


def lp_as_membership(A: RowsLike, b: ArrayLike, total: float) -> tuple[Block, np.ndarray]:
    """Points and a query that is in their hull exactly if some x >= 0 has `A @ x = b` and `sum(x) <= total`.

    From the weights w of an inside query, x is `w[:-2] / w[-1]`. The points are sparse if `A` is.

    >>> from parsolve.hull import lp_as_membership
    >>> points, query = lp_as_membership([[1, 1], [1, -1]], [3, 1], total=10)
    >>> with ps.Hull(points) as hull:
    ...     w = hull.contains(query).weights.toarray()
    >>> (w[:-2] / w[-1]).round(6).tolist()
    [2.0, 1.0]
    """
    rows, total = as_rows(A, "A"), positive(total, "total")
    matrix, (m, n) = standard(rows.read(0, len(rows)), rows.name), rows.shape
    require_finite(matrix, rows.name)
    ends, query = np.zeros((2, m + 2)), np.zeros(m + 2)
    ends[0, m], ends[1], query[-1] = 1, [*-vector(b, "b", m), -total, 1], 1 / (total + 1)
    tail = np.tile([1.0, 0.0], (n, 1))
    if sp.issparse(matrix):
        return sp.vstack((sp.hstack((matrix.T, sp.csr_array(tail))), sp.csr_array(ends)), format="csr"), query
    return np.block([[matrix.T, tail], [ends]]), query
