"""Systems with the reduced Gram matrix AᵀWA: what they cost, and solving them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Shards, Sum
from parsolve.backends.fields import Triangle
from parsolve.data import Block, dense
from parsolve.feasibility.parts import MatrixPart, Part
from parsolve.jit import kernel
from parsolve.linalg.cholesky import Cholesky, with_least_shift
from parsolve.linalg.products import Matrix, Operator, weighted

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

    @np.errstate(all="ignore")
    def gram(self, sparse: bool) -> Block:
        root = weighted(self.matrix.block, self.weights) if sparse else None
        gram = self.matrix.gram(self.weights) if root is None else sp.csr_array(root.T @ root)
        if self.curvature is None:
            return gram
        return gram + (sp.csr_array(self.curvature) if sparse else dense(self.curvature))

    @np.errstate(all="ignore")
    def triangle(self) -> np.ndarray:
        """R with RᵀR = `gram`."""
        R = np.zeros((self.matrix.shape[1],) * 2)
        if self.curvature is not None:
            sizes, axes = np.linalg.eigh(dense(self.curvature))
            R = (axes * np.sqrt(np.maximum(sizes, 0))).T
        return self.matrix.triangle(self.weights, R)


TermsOf = Callable[[Part], Terms]

MOST_DENSE_UNKNOWNS = 5000  # 200 MB, a second to factor
_ALWAYS_DENSE = 300
_MOST_SPARSE_PRODUCTS = 5e7  # to form the sparse matrix, and so also a bound on its entries
_MOST_FACTOR_ENTRIES = 30_000_000
_DENSE_SPEED = 12  # multiplications in BLAS for the price of one in a sparse loop
_SOUND_PIVOT = 1e-6  # of a unit column; below it, the Gram matrix has kept under four digits of that column
_DEPENDENT = 1e-13  # a unit column this close to the span of the others differs from it by rounding alone


class Gram:
    """Chooses between a dense and a sparse factorization. Costs are counted in sparse multiplications."""

    def __init__(self, shards: Shards, x0: np.ndarray, has_operator: bool) -> None:
        self.shards, self.x0, self.n, self.has_operator = shards, x0, len(x0), has_operator

    @cached_property
    def _counts(self) -> tuple[float, ...]:
        """The number of rows, and of the products that a sparse AᵀA takes."""
        return self.shards.reduce(_products, self.n, into=(Sum(), Sum()), is_pass=False)

    @property
    def _affords_qr(self) -> bool:
        """QR treats sparse rows as dense, which may cost a second, or 30 times the Gram matrix."""
        rows, products = self._counts
        return self.n <= _ALWAYS_DENSE and rows * self.n**2 <= max(1e10, 30 * products)

    @cached_property
    def _forming(self) -> tuple[float, float]:
        """The cost of forming the matrix dense, and sparse."""
        if self.has_operator:
            return np.inf, np.inf
        rows, products = self._counts
        dense = min(4 * products, rows * self.n**2 / _DENSE_SPEED) + 10 * self.n**2
        sparse = 10 * products if products <= _MOST_SPARSE_PRODUCTS else np.inf
        return dense if self.n <= MOST_DENSE_UNKNOWNS else np.inf, sparse

    def costs_at_most(self, budget: float) -> bool:
        """The cost of forming the matrix comes first, since pricing a sparse factorization takes work."""
        return min(self._forming) <= budget and self.cost <= budget

    @cached_property
    def _costs(self) -> tuple[float, float]:
        dense, sparse = self._forming
        dense += self.n**3 / 6 / _DENSE_SPEED
        if self.n <= _ALWAYS_DENSE or sparse >= dense:
            return dense, np.inf
        return dense, sparse + _factoring_cost(self._assemble(partial(_pattern, self.x0), True))

    @property
    def cost(self) -> float:
        """Of forming and factoring the matrix once; infinite if that is out of reach."""
        return min(self._costs)

    def _assemble(self, terms: TermsOf, sparse: bool) -> Block:
        if not sparse:
            (matrix,) = self.shards.reduce(_dense_terms, terms, into=[Sum(self.n, self.n)])
            return matrix
        data, *places = self.shards.collect(_sparse_terms, terms, is_pass=True)
        return sp.csc_array((data, tuple(places)), shape=(self.n, self.n))

    def factor(
        self, terms: TermsOf, diagonal: np.ndarray, columns: np.ndarray, by_qr: bool = True
    ) -> Solver | None:
        """Solve with Σ terms + diag(diagonal) for the unknowns in the mask `columns`; the others get zero.

        The matrix is scaled to a unit diagonal and shifted just enough to be factored. None if it cannot be.
        With `by_qr`, a QR factorization of the rows takes over where the matrix has lost too many digits.
        """
        dense_cost, sparse_cost = self._costs
        sparse = sparse_cost < dense_cost
        matrix = self._assemble(terms, sparse)
        sizes = matrix.diagonal() + diagonal
        if not np.isfinite(sizes).all():
            return None
        used = np.flatnonzero(columns & (sizes > 1e-300))
        scales = 1 / np.sqrt(sizes[used])
        if sparse:
            matrix = sp.diags_array(scales) @ matrix[:, used][used] @ sp.diags_array(scales)
        else:
            matrix = matrix[np.ix_(used, used)]
            matrix *= scales
            matrix *= scales[:, None]
            np.fill_diagonal(matrix, 1)
        if by_qr and not sparse and len(used) and self._affords_qr and not _keeps_digits(matrix):
            (R,) = self.shards.reduce(_triangle_terms, terms, into=[Triangle(self.n, self.n)])
            root = np.vstack((R, np.diag(np.sqrt(diagonal))))[:, used] * scales
            return _scaled(_root_factor(root), used, scales)
        try:
            solve = _sparse_solver(matrix) if sparse and len(used) else Cholesky(dense(matrix)).solve
        except FloatingPointError:
            return None
        return _scaled(solve, used, scales)


def _scaled(solve: Solver, used: np.ndarray, scales: np.ndarray) -> Solver:
    def solution(rhs: np.ndarray) -> np.ndarray:
        x = np.zeros(len(rhs))
        x[used] = scales * solve(scales * rhs[used])
        return x

    return solution


def _keeps_digits(matrix: np.ndarray) -> bool:
    """False for nearly parallel columns, such as timestamps beside ones: squaring rounds their gap away."""
    return bool(Cholesky(matrix).upper.diagonal().min() > _SOUND_PIVOT)


def _root_factor(root: np.ndarray) -> Solver:
    """Solve with rootᵀ·root, which is never formed."""
    _, sizes, axes = np.linalg.svd(root, full_matrices=False)
    basis = axes[sizes > _DEPENDENT] / sizes[sizes > _DEPENDENT, None]
    return lambda rhs: (basis @ rhs) @ basis


_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def _sparse_solver(matrix: sp.csc_array) -> Solver:
    from scipy.sparse.linalg import splu

    def attempt(shift: float) -> Solver | None:
        try:
            factor = splu((matrix + sp.diags_array(1 + shift - matrix.diagonal())).tocsc(), **_SYMMETRIC)
        except RuntimeError:
            return None
        return factor.solve if (factor.U.diagonal() > 0).all() else None

    solve, _ = with_least_shift(attempt)
    return solve


def _factoring_cost(pattern: sp.csc_array) -> float:
    """Found without factoring, since the fill of an unlucky matrix would take all memory."""
    from scipy.sparse.linalg import spilu

    # An incomplete factorization that drops everything is SciPy's only way to SuperLU's ordering.
    n = pattern.shape[0]
    dominant = (pattern + sp.diags_array(1 + 1e3 * pattern.sum(axis=0))).tocsc()
    order = np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **_SYMMETRIC).perm_c)
    ordered = dominant[:, order][order].tocsc()
    counts = _column_counts(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64))
    return float(counts @ counts) + 1000.0 * n if counts.sum() <= _MOST_FACTOR_ENTRIES else np.inf


@kernel
def _column_counts(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The entries in each column of the Cholesky factor (Liu, 1986), until there are too many."""
    n = len(indptr) - 1
    parent, seen, counts, total = np.full(n, -1), np.full(n, -1), np.zeros(n), 0
    for k in range(n):
        seen[k] = k
        for i in indices[indptr[k] : indptr[k + 1]]:
            while i < k and seen[i] != k:
                if parent[i] < 0:
                    parent[i] = k
                seen[i] = k
                counts[i] += 1
                total += 1
                i = parent[i]
        if total > _MOST_FACTOR_ENTRIES:
            break
    return counts


def _products(part: Part, n: int) -> tuple[float, float]:
    if isinstance(part, MatrixPart) and part.stored.indptr is not None:
        return part.count, np.sum(np.diff(part.stored.indptr).astype(np.float64) ** 2)
    return part.count, float(part.count) * n * n


def _pattern(x0: np.ndarray, part: Part) -> Terms:
    terms = Terms.of(part.derivative(x0), np.ones(part.count))
    return terms._replace(matrix=Matrix(sp.csr_array(terms.matrix.block != 0, dtype=np.float64)))


def _triangle_terms(part: Part, terms: TermsOf) -> tuple[np.ndarray]:
    return (terms(part).triangle(),)


def _dense_terms(part: Part, terms: TermsOf) -> tuple[np.ndarray]:
    return (terms(part).gram(False),)


def _sparse_terms(part: Part, terms: TermsOf) -> tuple[np.ndarray, ...]:
    share = sp.coo_array(terms(part).gram(True))
    return share.data, share.row, share.col
