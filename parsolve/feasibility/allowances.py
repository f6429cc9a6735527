"""Blocks in which k rows may fail: the dose-volume limits of radiotherapy.

At each x, the k rows of such a block that x is farthest from are spared, and the others count as usual
(Bortfeld, Stein and Preiser, 1997). The proximity function is then the least of those for all choices of k
rows. It is continuous but not convex, so a positive minimum proves nothing.

The rows are ranked by a key, with ties going to the lower row. The shards agree on the first row that is not
spared by narrowing a range of keys with histograms, and then sorting the few keys that are left. The products
are kept meanwhile, so all this adds to one pass over the rows.
"""

from typing import NamedTuple

import numpy as np

from parsolve.backends import Least, Max, Sum
from parsolve.feasibility.parts import MatrixPart, OperatorPart, Part
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.state import Proximity
from parsolve.jit import kernel
from parsolve.linalg.products import excess
from parsolve.linalg.storage import U, column_at, entries_of

_BINS = 1024  # of a histogram
_MOST_SORTED = 512  # keys of a block that travel
_CEILING = 2**63  # read as integers, floats that are not negative keep their order, and lie below this


class Border(NamedTuple):
    """The first row of a block that is not spared. With key 0, all violated rows are spared."""

    key: float
    row: int


class Ranking(NamedTuple):
    """The rows at x, by their distances or else by their excesses in the caller's units."""

    x: np.ndarray
    by_distance: bool

    def keys(self, part: Part) -> np.ndarray:
        sizes = np.nan_to_num(np.abs(_excesses(part, self.x)), nan=np.inf, posinf=np.inf)
        if not self.by_distance:
            return sizes
        with np.errstate(all="ignore"):  # no x can mend a zero row, so it is spared first
            return np.where((part.weights == 0) & (sizes > 0), np.inf, sizes * np.sqrt(part.weights))

    def spared(self, part: Part, border: Border) -> np.ndarray:
        keys, rows = self.keys(part), np.arange(part.rows.start, part.rows.stop)
        return (keys > border.key) | ((keys == border.key) & (rows < border.row))


class ProblemWithAllowances(Problem):
    def proximity(self, x: np.ndarray) -> Proximity:
        ranking, fields = Ranking(x, by_distance=True), (Sum(self.n), Sum(), Max(), Sum())
        found = Proximity(*self.shards.reduce(_proximity, ranking, self._borders(ranking), into=fields))
        return found if np.isfinite(found.beta + found.v.sum()) else found._replace(worst=np.inf, beta=np.inf)

    def spared_rows(self, x: np.ndarray, by_distance: bool = True) -> np.ndarray:
        ranking = Ranking(x, by_distance)
        (rows,) = self.shards.collect(_spared_rows, ranking, self._borders(ranking))
        return rows

    def _borders(self, ranking: Ranking) -> dict[int, Border]:
        return {block: self._border(ranking, block, count) for block, count in self.allowances.items()}

    def _border(self, ranking: Ranking, block: int, count: int) -> Border:
        """`count` more rows are to be spared, among those with keys below `high`."""
        reduce, low, high = self.shards.reduce, 0, _CEILING
        while count > _MOST_SORTED and high - low > 1:
            width = -((low - high) // _BINS)
            (bins,) = reduce(_histogram, ranking, block, low, high, width, into=[Sum(_BINS)], is_pass=False)
            above = bins.sum() - bins.cumsum()
            if bins.sum() <= count:
                return Border(0.0, 0)
            chosen = int(np.argmax(above <= count))
            low, count = low + chosen * width, count - int(above[chosen])
            high = min(high, low + width)
        (records,) = reduce(
            _greatest, ranking, block, high, count + 1, into=[Least(count + 1)], is_pass=False
        )
        key, row = records[-1]
        return Border(-float(key), int(row)) if key < 0 else Border(0.0, 0)


def _excesses(part: Part, x: np.ndarray) -> np.ndarray:
    if part.last_excesses is None or not np.array_equal(part.last_excesses[0], x):
        with np.errstate(all="ignore"):
            products = (
                _times(*part.stored, x, part.count) if isinstance(part, MatrixPart) else part.products(x)
            )
            part.last_excesses = x.copy(), excess(products, part.lower, part.upper)
    return part.last_excesses[1]


def _histogram(
    part: Part, ranking: Ranking, block: int, low: int, high: int, width: int
) -> tuple[np.ndarray]:
    bits = ranking.keys(part).view(np.uint64) if part.block == block else np.empty(0, np.uint64)
    bits = bits[(bits >= max(low, 1)) & (bits < high)]
    return (np.bincount(((bits - low) // width).astype(np.int64), minlength=_BINS),)


def _greatest(part: Part, ranking: Ranking, block: int, high: int, count: int) -> tuple[np.ndarray]:
    keys = ranking.keys(part) if part.block == block else np.empty(0)
    rows = np.flatnonzero((keys > 0) & (keys.view(np.uint64) < high))
    if len(rows) > count:
        rows = rows[keys[rows] >= np.partition(keys[rows], -count)[-count]]
    return (np.column_stack((-keys[rows], part.rows.start + rows)),)


def _spared_rows(part: Part, ranking: Ranking, borders: dict[int, Border]) -> tuple[np.ndarray]:
    is_spared = ranking.spared(part, borders[part.block]) if part.block in borders else False
    return (part.rows.start + np.flatnonzero(is_spared),)


@np.errstate(all="ignore")
def _proximity(part: Part, ranking: Ranking, borders: dict[int, Border]) -> Proximity:
    if part.block not in borders:
        return part.proximity(ranking.x, np.zeros(len(ranking.x)))
    e = np.where(ranking.spared(part, borders[part.block]), 0, _excesses(part, ranking.x))
    y = part.weights * e
    if isinstance(part, MatrixPart):
        v = _transposed(*part.stored, y, len(ranking.x))
    else:
        assert isinstance(part, OperatorPart)
        v = part.matrix.transposed(y)
    return Proximity(v, float(y @ e), np.abs(e).max(), float(e @ e))


@kernel
def _times(
    indptr: np.ndarray | None, indices: np.ndarray | None, data: np.ndarray, x: np.ndarray, count: int
) -> np.ndarray:
    """A @ x, without the copies in float64 that `Matrix` makes of a dose matrix in float32."""
    products = np.empty(count)
    for i in range(U(count)):
        first, last = entries_of(indptr, i, U(len(x)))
        total = 0.0
        for k in range(first, last):
            total += data[k] * x[column_at(indices, k, first)]
        products[i] = total
    return products


@kernel
def _transposed(
    indptr: np.ndarray | None, indices: np.ndarray | None, data: np.ndarray, y: np.ndarray, n: int
) -> np.ndarray:
    """Aᵀ @ y, from the few rows with y ≠ 0."""
    v = np.zeros(n)
    for i in range(U(len(y))):
        if y[i] != 0:
            first, last = entries_of(indptr, i, U(n))
            for k in range(first, last):
                v[column_at(indices, k, first)] += y[i] * data[k]
    return v
