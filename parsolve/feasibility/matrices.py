"""Products with a part's rows in plain NumPy and SciPy, for all but the hot loops."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data.blocks import dense
from parsolve.data.rows import ArrayRows, Block
from parsolve.errors import InputError

_CHUNK = 2**19  # entries; temporaries of this size do not show in a shard's memory
_PROBES = 32


def excess(products: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """By how much each product lies above `upper` (positive) or below `lower` (negative)."""
    return products - np.minimum(np.maximum(products, lower), upper)


class Matrix:
    """Stored rows, taken in float64 a chunk at a time."""

    def __init__(self, block: Block) -> None:
        self.block, self.shape = block, block.shape

    def chunks(self) -> Iterator[tuple[slice, Block]]:
        rows = ArrayRows(self.block, "")
        for start, stop in pairwise(rows.cuts(1 + rows.entries // _CHUNK)):
            yield slice(start, stop), rows.read(start, stop).astype(np.float64, copy=False)

    def times(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([chunk @ x for _, chunk in self.chunks()])

    def transposed(self, y: np.ndarray) -> np.ndarray:
        """Aᵀ @ y, for a vector or for several as columns."""
        return np.asarray(sum(chunk.T @ y[rows] for rows, chunk in self.chunks()))

    def row_sums(self, power: int, factors: np.ndarray) -> np.ndarray:
        """|A|**power @ factors."""
        return np.concatenate([_magnitudes(chunk, power) @ factors for _, chunk in self.chunks()])

    def column_sums(self, power: int, factors: np.ndarray) -> np.ndarray:
        """factors @ |A|**power, where power 0 counts the nonzeros."""
        return np.asarray(sum(_magnitudes(chunk, power).T @ factors[rows] for rows, chunk in self.chunks()))

    def term_sizes(self, y: np.ndarray) -> np.ndarray:
        """The size of the terms in each entry of Aᵀy, which its rounding error is proportional to."""
        return self.column_sums(1, np.abs(y))

    def gram(self, weights: np.ndarray, sparse: bool) -> Block:
        """AᵀWA for weights ≥ 0."""
        n = self.shape[1]
        total = sp.csr_array((n, n)) if sparse else np.zeros((n, n))
        for rows, chunk in self.chunks():
            used = np.flatnonzero(weights[rows])
            scaled, roots = chunk[used], np.sqrt(weights[rows][used])
            if sp.issparse(scaled):
                scaled.data *= np.repeat(roots, np.diff(scaled.indptr))
                if not sparse and scaled.nnz > 0.1 * n * len(used):
                    scaled = scaled.toarray()
            else:
                scaled *= roots[:, None]
            product = scaled.T @ scaled
            total += sp.csr_array(product) if sparse else dense(product)
        return total


def _magnitudes(chunk: Block, power: int) -> Block:
    if not sp.issparse(chunk):
        return np.abs(chunk) ** power if power else (chunk != 0).astype(np.float64)
    return sp.csr_array((_magnitudes(chunk.data, power), chunk.indices, chunk.indptr), shape=chunk.shape)


class Operator:
    """A `LinearOperator`, with those of `Matrix`'s products that need no entries."""

    def __init__(self, operator: Any, name: str) -> None:
        self.operator, self.name, self.shape = operator, name, operator.shape

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._checked(self.operator.matvec(x.copy()), self.shape[0])

    def transposed(self, y: np.ndarray) -> np.ndarray:
        try:
            return self._checked(self.operator.rmatvec(y.copy()), self.shape[1])
        except NotImplementedError:
            raise InputError(f"{self.name} needs an rmatvec, the product with its transpose") from None

    def _checked(self, product: Any, size: int) -> np.ndarray:
        if np.size(product) != size or np.iscomplexobj(product):
            raise InputError(f"a product with {self.name} must have {size} real entries")
        return np.array(product, dtype=np.float64).ravel()

    def squared_norms(self) -> np.ndarray:
        """Of the rows: exact for a small operator, and otherwise to about 25% from random products."""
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
        if sums.min(initial=0) < -1e-6 * sums.max(initial=0):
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
            abs(y @ forward - back @ x) <= 1e-13 * (np.abs(y) @ np.abs(forward) + np.abs(back) @ np.abs(x))
        )
