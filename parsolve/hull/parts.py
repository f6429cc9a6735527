"""One shard's points, and the plain questions that it answers."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parsolve.data import ArrayRows, Block, csr_view, read_only, require_finite
from parsolve.jit import inline, kernel, prefetch
from parsolve.linalg.storage import U

Combination = tuple[np.ndarray, np.ndarray]
"""Global rows, and their weights."""
SCORE, ROW = 0, 1
"""The first columns of the records that a `Least` reduction compares."""
_TILE_ENTRIES = 2**17  # 1 MB in float64
_LEAST_TILE_ROWS = 16
_LINE_BYTES = 64  # of the cache


class Part:
    """Rows `start` onward. `codes` numbers each row's class, if there are classes."""

    def __init__(self, start: int, block: Block, name: str, codes: np.ndarray | None = None) -> None:
        self.start, self.block, self.name, self.codes = start, block, name, codes
        self.size, self.dimension = block.shape
        self.weights = self.gradient = np.empty(0)
        """An entry per row, which the spectral gradient method keeps here between passes."""
        self.sketch: Part | None = None
        """The same rows in fewer columns, once auto/sketch.py has asked for them."""
        self._class_boxes: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's least and greatest value. Refuses NaN and infinity."""
        block, low, high = self.block, np.full(self.dimension, np.inf), np.full(self.dimension, -np.inf)
        if isinstance(block, np.ndarray):
            total = _box_dense(block, low, high)
        else:
            total = _box_sparse(block.indices, block.data, self.size, low, high)
        if not np.isfinite(total):
            require_finite(block, self.name, self.start)
        return low, high

    @cached_property
    def classes(self) -> dict[int, np.ndarray]:
        """The local rows of each class."""
        assert self.codes is not None
        order = np.argsort(self.codes, kind="stable")
        codes, firsts = np.unique(self.codes[order], return_index=True)
        return dict(zip(map(int, codes), np.split(order, firsts[1:]), strict=True))

    def used_columns(self, code: int, centre: np.ndarray) -> np.ndarray:
        """Where some dense row of this class differs from `centre`."""
        if code not in self._class_boxes:
            rows, step = self.classes[code], self.tile_rows(1)
            low, high = np.full(self.dimension, np.inf), np.full(self.dimension, -np.inf)
            for first in range(0, len(rows), step):
                _box_dense(read_only(self.block[rows[first : first + step]]), low, high)
            self._class_boxes[code] = low, high
        low, high = self._class_boxes[code]
        return (low != centre) | (high != centre)

    @cached_property
    def marks(self) -> np.ndarray:
        """A column that tells the rows apart: their products with a random vector."""
        return read_only(self.block @ np.random.default_rng(0).standard_normal((self.dimension, 1)))

    def own(self, rows: np.ndarray) -> np.ndarray:
        """Which of the global `rows` lie here."""
        return (self.start <= rows) & (rows < self.start + self.size)

    def pick(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those of the global `rows` that lie here, as stored: one array, or data, indices and lengths."""
        block = self.block[rows[self.own(rows)] - self.start]
        return (
            (block,) if isinstance(block, np.ndarray) else (block.data, block.indices, np.diff(block.indptr))
        )

    def tile_rows(self, columns: int) -> int:
        """The rows of a tile, so that it and its product with `columns` vectors fit the cache."""
        width = self.dimension if isinstance(self.block, np.ndarray) else 1 + self.block.nnz // self.size
        return max(_LEAST_TILE_ROWS, _TILE_ENTRIES // max(width, columns))

    def tiles(self, centre: np.ndarray, columns: int) -> Iterator[tuple[int, Block]]:
        """Each tile's first local row, and its rows minus `centre` in float64."""
        step = self.tile_rows(columns)
        for first in range(0, self.size, step):
            yield first, centred(ArrayRows(self.block, self.name).read(first, first + step), centre)

    def products(self, centre: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray]:
        """`(points - centre) @ vectors.T`."""
        return (np.concatenate([tile @ vectors.T for _, tile in self.tiles(centre, len(vectors))]),)

    def combine(self, centre: np.ndarray, combinations: Sequence[Combination]) -> tuple[np.ndarray]:
        """This shard's share of `weights @ (points[rows] - centre)`, for each combination."""
        sums, step = np.zeros((len(combinations), self.dimension)), self.tile_rows(1)
        for total, (rows, weights) in zip(sums, combinations, strict=True):
            own = self.own(rows)
            rows, weights = rows[own] - self.start, weights[own]
            for i in range(0, len(rows), step):
                total += weights[i : i + step] @ centred(self.block[rows[i : i + step]], centre)
        return (sums,)

    def extremes(self, centre: np.ndarray, unit: float, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each query, a record (squared distance, row) of its nearest point, and the greatest square."""
        nearest, farthest = np.full((len(queries), 1, 2), np.inf), np.zeros(len(queries))
        for first, tile in self.tiles(centre, len(queries)):
            squares = squared_distances(tile, (queries - centre) / unit, unit)
            keep_least(nearest[:, 0], squares, self.start + first)
            np.maximum(farthest, squares.max(axis=0), out=farthest)
        return nearest, farthest


def centred(block: Block, centre: np.ndarray) -> Block:
    """`block - centre` in float64. A sparse block stores every entry of a column whose centre is not zero."""
    if isinstance(block, np.ndarray):
        return block - centre if centre.any() else np.asarray(block, dtype=np.float64)
    return csr_view(block.data - centre[block.indices], block.indices, block.indptr, block.shape[1])


def squared_distances(tile: Block, queries: np.ndarray, unit: float) -> np.ndarray:
    """From each row of `tile / unit` to each query. Both are centred, so little cancels."""
    tile = tile / unit
    squares = (tile * tile).sum(axis=1) if sp.issparse(tile) else np.vecdot(tile, tile)
    return np.maximum(0.0, squares[:, None] - 2 * (tile @ queries.T) + np.vecdot(queries, queries))


def keep_least(records: np.ndarray, scores: np.ndarray, first: int) -> None:
    """Update each record (score, row, ...) from its column of `scores`, whose rows count from `first`."""
    rows, least = scores.argmin(axis=0), scores.min(axis=0)
    better = least < records[:, SCORE]
    records[better, SCORE], records[better, ROW] = least[better], first + rows[better]


@inline
def quartet(i: int, n: int) -> tuple[U, U, U, U]:
    """Row i of each quarter of n rows, or the last row. Memory serves four streams faster than one."""
    quarter, last = (n + 3) // 4, n - 1
    b, c, d = min(i + quarter, last), min(i + 2 * quarter, last), min(i + 3 * quarter, last)
    return U(i), U(b), U(c), U(d)


@inline
def prefetch_row(block: np.ndarray, row: int) -> None:
    """Start loading a row. The processor cannot foresee rows that are scattered."""
    for j in range(0, block.shape[1], _LINE_BYTES // block.itemsize):
        prefetch(block, row * block.shape[1] + j)


@inline
def _less(a: float, b: float) -> float:
    """One instruction, unlike `min`, which must pass on a NaN."""
    return a if a < b else b


@inline
def _more(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def _box_dense(block: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """Fill in the box, and return a sum that is not finite if any entry is not."""
    total = 0.0
    for i in range((len(block) + 3) // 4):
        a, b, c, d = quartet(i, len(block))
        for j in range(len(low)):
            low[j] = _less(_less(_less(block[a, j], block[b, j]), _less(block[c, j], block[d, j])), low[j])
        for j in range(len(low)):
            high[j] = _more(_more(_more(block[a, j], block[b, j]), _more(block[c, j], block[d, j])), high[j])
            total += (block[a, j] + block[b, j]) + (block[c, j] + block[d, j])
    return total


@kernel
def _box_sparse(indices: np.ndarray, data: np.ndarray, n: int, low: np.ndarray, high: np.ndarray) -> float:
    stored, total = np.zeros(len(low), np.int64), 0.0
    for k in range(len(data)):
        j = indices[k]
        low[j], high[j] = min(low[j], data[k]), max(high[j], data[k])
        stored[j] += 1
        total += data[k]
    for j in range(len(low)):
        if stored[j] < n:
            low[j], high[j] = min(low[j], 0.0), max(high[j], 0.0)
    return total
