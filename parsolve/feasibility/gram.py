"""Systems with the reduced Gram matrix AᵀWA: what they cost, and solving them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parsolve.backends import Shards, Sum
from parsolve.backends.fields import Triangle
from parsolve.data import Block, dense
from parsolve.feasibility.parts import MatrixPart, Part
from parsolve.linalg.cholesky import Cholesky
from parsolve.linalg.products import Matrix, Operator

Solver = Callable[[np.ndarray], np.ndarray]


class Terms(NamedTuple):
    """One part's share of the matrix: AᵀWA, plus the curvature of functions."""

    matrix: Matrix
    weights: np.ndarray
    curvature: Block | None = None

    @classmethod
    def of(cls, rows: Matrix | Operator, weights: np.ndarray, curvature: Block | None = None) -> "Terms":
        assert isinstance(rows, Matrix), "with an operator, the matrix's cost is infinite"
        return cls(rows, weights, curvature)

    def pieces(self, columns: np.ndarray) -> Iterator[tuple[Matrix, np.ndarray]]:
        """The rows with only these columns, and their weights. A copy is made a tile at a time."""
        if len(columns) == self.matrix.shape[1]:
            yield self.matrix, self.weights
        else:
            yield from ((Matrix(tile[:, columns]), self.weights[rows]) for rows, tile in self.matrix.tiles())

    def curvature_of(self, columns: np.ndarray) -> np.ndarray:
        assert self.curvature is not None
        return dense(self.curvature[columns][:, columns])


TermsOf = Callable[[Part], Terms]

MOST_UNKNOWNS = 5000  # 200 MB, a second to factor
_MOST_QR_UNKNOWNS = 300
_DENSE_SPEED = 12  # multiplications in BLAS for the price of one in a sparse loop
_SOUND_PIVOT = 1e-6  # of a unit column; below it, the Gram matrix has kept under four digits of that column
_DEPENDENT = 1e-13  # a unit column this close to the span of the others differs from it by rounding alone


class Gram:
    """The dense Gram matrix of some rows, for the unknowns in the mask `columns`.

    `lengths_of(part)` gives the number of entries that each of the part's rows has there. It is None if an
    operator is among them.
    """

    def __init__(
        self, shards: Shards, columns: np.ndarray, lengths_of: Callable[[Part], np.ndarray] | None
    ) -> None:
        self.shards, self.columns, self.lengths_of = shards, columns, lengths_of
        self.n = int(columns.sum())

    @cached_property
    def _counts(self) -> tuple[float, ...]:
        """The number of rows, and of the products that a sparse AᵀA takes."""
        return self.shards.reduce(_products, self.lengths_of, into=(Sum(), Sum()), is_pass=False)

    @property
    def _affords_qr(self) -> bool:
        """QR treats sparse rows as dense, which may cost a second, or 30 times the Gram matrix."""
        rows, products = self._counts
        return self.n <= _MOST_QR_UNKNOWNS and rows * self.n**2 <= max(1e10, 30 * products)

    @property
    def cost(self) -> float:
        """Of forming and factoring the matrix once, in sparse multiplications; infinite if out of reach."""
        if self.lengths_of is None or self.n > MOST_UNKNOWNS:
            return np.inf
        (rows, products), n = self._counts, self.n
        return min(4 * products, rows * n**2 / _DENSE_SPEED) + 10 * n**2 + n**3 / 6 / _DENSE_SPEED

    def factor(self, terms: TermsOf, diagonal: np.ndarray, by_qr: bool = True) -> Solver | None:
        """Solve with Σ terms + diag(diagonal). The unknowns outside `columns` get zero.

        The matrix is scaled to a unit diagonal and shifted just enough to be factored. None if it cannot be.
        With `by_qr`, a QR factorization of the rows takes over where the matrix has lost too many digits.
        """
        columns, diagonal = np.flatnonzero(self.columns), diagonal[self.columns]
        (matrix,) = self.shards.reduce(_gram, terms, columns, into=[Sum(self.n, self.n)])
        sizes = matrix.diagonal() + diagonal
        if not np.isfinite(sizes).all():
            return None
        used = np.flatnonzero(sizes > 1e-300)
        scales = 1 / np.sqrt(sizes[used])
        matrix = matrix[np.ix_(used, used)]
        matrix *= scales
        matrix *= scales[:, None]
        np.fill_diagonal(matrix, 1)
        try:
            factor = Cholesky(matrix)
        except FloatingPointError:
            return None
        # Nearly parallel columns, such as timestamps beside ones: squaring rounds their gap away.
        if by_qr and self._affords_qr and factor.upper.diagonal().min(initial=1) <= _SOUND_PIVOT:
            (R,) = self.shards.reduce(_triangle, terms, columns, into=[Triangle(self.n, self.n)])
            root = np.vstack((R, np.diag(np.sqrt(diagonal))))[:, used] * scales
            return _scaled(_root_factor(root), columns[used], scales)
        return _scaled(factor.solve, columns[used], scales)


def row_lengths(n: int, part: Part) -> np.ndarray:
    """The entries in each row. A function's gradient counts as dense."""
    if isinstance(part, MatrixPart) and part.stored.indptr is not None:
        return np.diff(part.stored.indptr)
    return np.broadcast_to(n, part.count)


def _scaled(solve: Solver, used: np.ndarray, scales: np.ndarray) -> Solver:
    def solution(rhs: np.ndarray) -> np.ndarray:
        x = np.zeros(len(rhs))
        x[used] = scales * solve(scales * rhs[used])
        return x

    return solution


def _root_factor(root: np.ndarray) -> Solver:
    """Solve with rootᵀ·root, which is never formed."""
    _, sizes, axes = np.linalg.svd(root, full_matrices=False)
    basis = axes[sizes > _DEPENDENT] / sizes[sizes > _DEPENDENT, None]
    return lambda rhs: (basis @ rhs) @ basis


def _products(part: Part, lengths_of: Callable[[Part], np.ndarray] | None) -> tuple[float, float]:
    lengths = np.asarray(lengths_of(part) if lengths_of else [], np.float64)
    return len(lengths), float(lengths @ lengths)


@np.errstate(all="ignore")
def _gram(part: Part, terms: TermsOf, columns: np.ndarray) -> tuple[np.ndarray]:
    found, total = terms(part), np.zeros((len(columns),) * 2)
    for matrix, weights in found.pieces(columns):
        total += matrix.gram(weights)
    if found.curvature is not None:
        total += found.curvature_of(columns)
    return (total,)


@np.errstate(all="ignore")
def _triangle(part: Part, terms: TermsOf, columns: np.ndarray) -> tuple[np.ndarray]:
    """R with RᵀR = `_gram`."""
    found, R = terms(part), np.zeros((len(columns),) * 2)
    if found.curvature is not None:
        sizes, axes = np.linalg.eigh(found.curvature_of(columns))
        R = (axes * np.sqrt(np.maximum(sizes, 0))).T
    for matrix, weights in found.pieces(columns):
        R = matrix.triangle(weights, R)
    return (R,)
