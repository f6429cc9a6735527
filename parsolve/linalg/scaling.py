"""Column scales that even out a sharded matrix, so that a solve does not depend on the unknowns' units.

Rows and columns are normalized in turn (Ruiz, 2001). With the rows at unit norm, a column's share is the sum
of its squared entries. It aims at the share that it would have if each row's nonzeros were equal, which gives
the iteration a fixed point on any sparsity pattern. The result is a metric: the squares of the scales.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from parsolve.backends import Shards, Sum
from parsolve.data import Block
from parsolve.jit import kernel
from parsolve.linalg.storage import U, column_at, entries_of, storage

P = TypeVar("P")

_ROUNDS = 20
_LEFT_ALONE = 25.0  # the spread of the columns' shares that is not worth a metric: a factor 5 in their norms
_EVEN = 2.0  # the spread at which the rounds end
_SAMPLED_ENTRIES = 32  # for each column; so many show whether it is out of line
_EXTREME = 1e100  # a metric beyond this would overflow in a product of three


def even_metric(
    shards: Shards, rows_of: Callable[[P], tuple[int, Block] | None], n: int, entries: int
) -> np.ndarray | None:
    """The metric, or None if the columns are even as they are. A column without entries keeps 1.

    `rows_of(part)` gives the number of a part's first row and its rows, or None if it has no matrix.
    """
    metric, stride = np.ones(n), max(1, entries // (_SAMPLED_ENTRIES * n))
    for _ in range(_ROUNDS):
        fields = Sum(n), Sum(n)
        shares, fair = shards.reduce(_shares, rows_of, metric, stride, into=fields, is_pass=stride == 1)
        used = fair > 0
        if stride > 1 and not used.all():  # the sample has missed a column
            stride = 1
            continue
        ratios = np.maximum(shares[used] / fair[used], 1 / _EXTREME)
        is_plain = bool((metric == 1).all())
        if not used.any() or not ratios.max() > (_LEFT_ALONE if is_plain else _EVEN) * ratios.min():
            return None if is_plain else metric
        metric = metric.copy()
        metric[used] /= ratios
        metric[used] /= np.exp(np.log(metric[used]).mean())
        metric = metric.clip(1 / _EXTREME, _EXTREME)
    return metric


def _shares(
    part: P, rows_of: Callable[[P], tuple[int, Block] | None], metric: np.ndarray, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    shares, fair = np.zeros((2, len(metric)))
    if (found := rows_of(part)) is not None:
        start, block = found
        _add_shares(*storage(block), metric, -start % stride, block.shape[0], stride, shares, fair)
    return shares, fair


@kernel
def _add_shares(
    indptr: np.ndarray | None,
    indices: np.ndarray | None,
    data: np.ndarray,
    metric: np.ndarray,
    start: int,
    stop: int,
    stride: int,
    shares: np.ndarray,
    fair: np.ndarray,
) -> None:
    for i in range(U(start), U(stop), U(stride)):
        first, last = entries_of(indptr, i, U(len(metric)))
        square, count = 0.0, 0
        for k in range(first, last):
            square += np.float64(data[k]) ** 2 * metric[column_at(indices, k, first)]
            count += data[k] != 0
        if not 1e-300 < square < np.inf:
            continue
        for k in range(first, last):
            j = column_at(indices, k, first)
            shares[j] += np.float64(data[k]) ** 2 * metric[j] / square
            fair[j] += (data[k] != 0) / count
