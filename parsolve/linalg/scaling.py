"""Column scales that even out a sharded matrix, so that a solve does not depend on the unknowns' units.

Rows and columns are normalized in turn (Ruiz, 2001). With the rows at unit norm, a column's share is the sum
of its squared entries. It aims at the share that it would have if each row's nonzeros were equal, which gives
the iteration a fixed point on any sparsity pattern. The result is a metric: the squares of the scales.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from parsolve.backends import Max, Min, Shard, Space, Spread, Sum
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
    space: Space, rows_of: Callable[[P], tuple[int, Block] | None], entries: int
) -> np.ndarray | None:
    """The owned slice of the metric, or None if the columns are even as they are. An empty column keeps 1.

    `rows_of(part)` gives the number of a part's first row and its rows, or None if it has no matrix.
    """
    metric, is_plain = np.ones(space.size), True
    stride = max(1, entries // (_SAMPLED_ENTRIES * space.n))
    for _ in range(_ROUNDS):
        shares, fair = space.reduce(_shares, rows_of, Spread(metric), stride, sums=2, is_pass=stride == 1)
        used, least, most = space.combine(_ratios, shares, fair, into=(Sum(), Min(), Max()))
        if stride > 1 and used < space.n:  # the sample has missed a column
            stride = 1
            continue
        if not most > (_LEFT_ALONE if is_plain else _EVEN) * least:
            break
        metric, is_plain = np.divide(metric, shares, out=metric.copy(), where=fair > 0), False
        (logarithms,) = space.combine(_logarithms, metric, fair, into=[Sum()])
        metric[fair > 0] /= np.exp(logarithms / used)
        metric = metric.clip(1 / _EXTREME, _EXTREME)
    return None if is_plain else metric


def _ratios(start: int, stop: int, shares: np.ndarray, fair: np.ndarray) -> tuple[int, float, float]:
    """Turn each share into its ratio to the fair one. Return how many there are, the least and the most."""
    ratios, used = shares[start:stop], fair[start:stop] > 0
    np.divide(ratios, fair[start:stop], out=ratios, where=used)
    np.maximum(ratios, 1 / _EXTREME, out=ratios)
    return int(np.count_nonzero(used)), ratios.min(where=used, initial=np.inf), ratios.max(initial=0)


def _logarithms(start: int, stop: int, metric: np.ndarray, fair: np.ndarray) -> tuple[float]:
    return (np.log(metric[start:stop]).sum(where=fair[start:stop] > 0),)


def _shares(
    shard: Shard[P], rows_of: Callable[[P], tuple[int, Block] | None], metric: np.ndarray, stride: int
) -> tuple[()]:
    for start, block in filter(None, map(rows_of, shard.parts)):
        _add_shares(*storage(block), metric, -start % stride, block.shape[0], stride, *shard.sums)
    return ()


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
        weight, equal = 1 / square, 1 / count
        for k in range(first, last):
            j = column_at(indices, k, first)
            shares[j] += np.float64(data[k]) ** 2 * metric[j] * weight
            fair[j] += (data[k] != 0) * equal
