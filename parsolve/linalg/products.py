"""Products with a block of rows, in float64 and a tile at a time, so that no temporary is as large as it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.data import ArrayRows, Block, LinearOperator, StackedOperator, csr_view, dense
from parsolve.errors import InputError

_DENSE_TILE = 2**15  # entries; a weighted tile stays in the cache while it is multiplied by itself
_SPARSE_TILE = 2**19  # entries; SciPy needs some 50 µs to set up each tile
_FILLED = 0.05  # the share of nonzeros from which BLAS forms a Gram matrix faster than a sparse product
_PROBES = 32  # random products estimate a norm to about 25%
_EXACT = 1e-13  # the rounding of a float64 product, as a share of its terms
_SINGLE_PRECISION = 1e-6  # an operator's sums may be negative by this share of the largest


def excess(products: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """By how much each product lies above `upper` (positive) or below `lower` (negative)."""
    return products - np.minimum(np.maximum(products, lower), upper)


class Matrix:
    """Stored rows A."""

    def __init__(self, block: Block) -> None:
        self.block, self.shape = block, block.shape

    def tiles(self) -> Iterator[tuple[slice, Block]]:
        """Ranges of rows, in float64. There is at least one."""
        rows, (m, n) = ArrayRows(self.block, ""), self.shape
        # A tile of many columns gets more rows than fit the cache: each one adds n² numbers to a Gram matrix.
        height = max(256, _DENSE_TILE // max(1, n), min(n, 2048))
        count = 1 + (rows.entries // _SPARSE_TILE if rows.sparse else m // height)
        for start, stop in pairwise(rows.cuts(count).tolist()):
            tile = self.block if count == 1 else rows.read(start, stop)
            if isinstance(tile, np.ndarray):
                tile = tile.astype(np.float64, copy=False)
            elif tile.dtype != np.float64:  # SciPy's own conversion would sort the indices in place
                tile = csr_view(tile.data.astype(np.float64), tile.indices, tile.indptr, n)
            yield slice(start, stop), tile

    def times(self, x: np.ndarray) -> np.ndarray:
        if self.block.dtype == np.float64:
            return self.block @ x
        return np.concatenate([tile @ x for _, tile in self.tiles()])

    def transposed(self, y: np.ndarray) -> np.ndarray:
        """Aᵀ @ y, for a vector or for several as columns."""
        if self.block.dtype == np.float64:
            return self.block.T @ y
        return np.asarray(sum(tile.T @ y[rows] for rows, tile in self.tiles()))

    def row_sums(self, power: int, factors: np.ndarray) -> np.ndarray:
        """|A|**power @ factors."""
        return np.concatenate([_magnitudes(tile, power) @ factors for _, tile in self.tiles()])

    def column_sums(self, power: int, factors: np.ndarray) -> np.ndarray:
        """factors @ |A|**power, where power 0 counts the nonzeros."""
        total = np.zeros(self.shape[1])
        for rows, tile in self.tiles():
            if isinstance(tile, np.ndarray) or tile.nnz > len(total):
                total += _magnitudes(tile, power).T @ factors[rows]
            else:  # a tile touches few of very many columns
                terms = _magnitudes(tile.data, power) * np.repeat(factors[rows], np.diff(tile.indptr))
                np.add.at(total, tile.indices, terms)
        return total

    def term_sizes(self, y: np.ndarray) -> np.ndarray:
        """The size of the terms in each entry of Aᵀy, which its rounding error is proportional to."""
        return self.column_sums(1, np.abs(y))

    def gram(self, weights: np.ndarray | None = None) -> np.ndarray:
        """AᵀWA, for weights ≥ 0."""
        return self.gram_and_products(weights, np.empty((0, self.shape[0])))[0]

    def gram_and_products(
        self, weights: np.ndarray | None, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """AᵀWA and vectors @ A, with weighted rows read once."""
        A, n = self.block, self.shape[1]
        if weights is None and isinstance(A, np.ndarray) and A.dtype == np.float64:  # this needs no copy
            return A.T @ A, vectors @ A
        gram, products = np.zeros((n, n)), np.zeros((len(vectors), n))
        for rows, tile in self.tiles():
            products += vectors[:, rows] @ tile
            root = tile if weights is None else weighted(tile, weights[rows])
            if isinstance(root, np.ndarray) or root.nnz < _FILLED * n * root.shape[0]:
                gram += dense(root.T @ root)
            else:
                gram += sum(piece.T @ piece for piece in _dense_pieces(root))
        return gram, products

    def triangle(self, weights: np.ndarray | None = None, earlier: np.ndarray | None = None) -> np.ndarray:
        """The square R of a QR factorization: RᵀR = AᵀWA + earlierᵀ·earlier, without squaring A."""
        R = np.zeros((self.shape[1],) * 2) if earlier is None else earlier
        for rows, tile in self.tiles():
            for piece in _dense_pieces(tile if weights is None else weighted(tile, weights[rows])):
                R = np.asarray(np.linalg.qr(np.vstack((R, piece)), mode="r"))
        return R


def weighted(tile: Block, weights: np.ndarray) -> Block:
    """√W·tile, without the rows of weight zero."""
    if not weights.all():
        used = np.flatnonzero(weights)
        tile, weights = tile[used], weights[used]
    if isinstance(tile, np.ndarray):
        return tile * np.sqrt(weights)[:, None]
    roots = np.repeat(np.sqrt(weights), np.diff(tile.indptr))
    return sp.csr_array((tile.data * roots, tile.indices, tile.indptr), shape=tile.shape)


def _dense_pieces(tile: Block) -> Iterator[np.ndarray]:
    if isinstance(tile, np.ndarray):
        yield tile
        return
    height = max(1, 4 * _SPARSE_TILE // tile.shape[1])
    yield from (tile[start : start + height].toarray() for start in range(0, tile.shape[0], height))


def _magnitudes(tile: Block, power: int) -> Block:
    if isinstance(tile, np.ndarray):
        return np.abs(tile) ** power if power else (tile != 0).astype(np.float64)
    return sp.csr_array((_magnitudes(tile.data, power), tile.indices, tile.indptr), shape=tile.shape)


class Operator:
    """A `LinearOperator`, with those of `Matrix`'s products that need no entries."""

    def __init__(self, operator: LinearOperator, name: str) -> None:
        self.operator, self.name, self.shape = operator, name, operator.shape

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._checked(self.operator.matvec(x.copy()), self.shape[0])

    def transposed(self, y: np.ndarray) -> np.ndarray:
        try:
            return self._checked(self.operator.rmatvec(y.copy()), self.shape[1])
        except NotImplementedError:
            raise InputError(f"{self.name} needs an rmatvec, the product with its transpose") from None

    def _checked(self, product: np.ndarray, size: int) -> np.ndarray:
        if np.size(product) != size or np.iscomplexobj(product):
            raise InputError(f"a product with {self.name} must have {size} real entries")
        return np.array(product, dtype=np.float64).ravel()

    def squared_norms(self) -> np.ndarray:
        """Of the rows: exact for a small operator, and otherwise from random products."""
        m, n = self.shape
        if m <= _PROBES:
            return np.array([np.sum(self.transposed(unit) ** 2) for unit in np.eye(m)])
        if n <= _PROBES:
            return sum((self.times(unit) ** 2 for unit in np.eye(n)), np.zeros(m))
        rng = np.random.default_rng(0)
        squares = (self.times(rng.standard_normal(n)) ** 2 for _ in range(_PROBES))
        return sum(squares, np.zeros(m)) / _PROBES

    def row_sums(self, power: int, factors: np.ndarray) -> np.ndarray:
        """For power 1 only, and an operator without negative entries."""
        return self._nonnegative(self.times(factors))

    def column_sums(self, power: int, factors: np.ndarray) -> np.ndarray:
        """For power 1 only, and an operator without negative entries."""
        return self._nonnegative(self.transposed(factors))

    def _nonnegative(self, sums: np.ndarray) -> np.ndarray:
        if sums.min(initial=0) < -_SINGLE_PRECISION * sums.max(initial=0):
            raise InputError(f"sirt needs an operator without negative entries, unlike {self.name}; use auto")
        return sums

    def term_sizes(self, y: np.ndarray) -> np.ndarray:
        """A lower bound on `Matrix.term_sizes`: |Aᵀ(±y)| is at most that, whatever the signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(y)))
        return np.max([np.abs(self.transposed(z)) for z in (np.abs(y), *(signs * y))], axis=0)

    def is_exact(self) -> bool:
        """Whether rmatvec is the transpose of matvec to double precision. In tomography it often is not."""
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(self.shape[1]), rng.standard_normal(self.shape[0])
        forward, back = self.times(x), self.transposed(y)
        return bool(
            abs(y @ forward - back @ x) <= _EXACT * (np.abs(y) @ np.abs(forward) + np.abs(back) @ np.abs(x))
        )


class _Layers(Operator):
    """Operators above each other."""

    def __init__(self, stacked: StackedOperator, name: str) -> None:
        self.name, self.shape = name, stacked.shape
        self._layers = [(layer.rows, Operator(layer.operator, layer.name)) for layer in stacked.layers]

    def times(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([operator.times(x) for _, operator in self._layers])

    def transposed(self, y: np.ndarray) -> np.ndarray:
        total = np.zeros(self.shape[1])
        for rows, operator in self._layers:
            if y[rows].any():  # a block whose rows are all met costs no product
                total += operator.transposed(y[rows])
        return total

    def squared_norms(self) -> np.ndarray:
        """Block by block, so that the estimates are the same however the blocks are shared out."""
        return np.concatenate([operator.squared_norms() for _, operator in self._layers])

    def is_exact(self) -> bool:
        return all(operator.is_exact() for _, operator in self._layers)


def operator_of(A: LinearOperator | StackedOperator, name: str) -> Operator:
    return _Layers(A, name) if isinstance(A, StackedOperator) else Operator(A, name)
