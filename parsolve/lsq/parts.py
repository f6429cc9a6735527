"""The user's functions on one shard's rows, a tile at a time, and the sums that a pass takes of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from parsolve.backends import Shard
from parsolve.data import ArrayRows, Block, RowsLike, require_finite, returned
from parsolve.errors import InputError
from parsolve.linalg.differences import Differences, Function
from parsolve.linalg.products import Matrix
from parsolve.lsq.losses import Loss
from parsolve.lsq.sparsity import Pattern

_DENSE_ENTRIES = 2**17  # a tile of the Jacobian stays in the processor's cache
_SPARSE_ROWS = 2**16  # enough to outweigh SciPy's cost of making a sparse matrix
_KEPT_ENTRIES = 2**24  # of the Jacobian, between the products of matrix-free steps
_PROBES = 16  # products that estimate the column norms of a linear operator

T = TypeVar("T")
Jacobian: TypeAlias = Block | LinearOperator
Stencil = np.ndarray | None
"""The points of the differences; None with the user's own Jacobian."""


@dataclass(frozen=True)
class Functions:
    """What every shard is told about the problem."""

    fun: Callable[..., ArrayLike]
    jac: Callable[..., RowsLike] | None
    pattern: Pattern | None
    loss: Loss | None
    args: tuple[object, ...]
    kwargs: dict[str, object]
    x0: np.ndarray
    names: tuple[str, ...]
    """What error messages call the arrays of `data`."""
    remembered: int
    """At how many points the residuals are kept."""


class Part:
    """One part of the problem. Whatever it stores is a cache: each call names the point that it is about."""

    def __init__(self, start: int, functions: Functions, *rows: Block) -> None:
        self.start, self.functions, self.rows, self.n = start, functions, rows, len(functions.x0)
        self._residuals: dict[bytes, list[np.ndarray]] = {}
        self._kept: dict[int, Jacobian] = {}
        self._kept_at = b""
        self._sizes: dict[int, int] = {}
        # Many unknowns get more rows than fit the cache, to keep the products efficient.
        self._cut(max(1, _DENSE_ENTRIES // self.n, min(2048, 2**23 // self.n)))
        if len(self.tiles) > 1 and self._has_sparse_jacobian():
            self._cut(max(_SPARSE_ROWS, self.n))

    @np.errstate(all="ignore")
    def _has_sparse_jacobian(self) -> bool:
        if self.functions.jac is None:
            return self.functions.pattern is not None
        return bool(sp.issparse(self._call(self.functions.jac, self.functions.x0, 0)))

    def _cut(self, most: int) -> None:
        count = self.rows[0].shape[0] if self.rows else 1
        pieces = -(-count // most)
        self.edges = [count * i // pieces for i in range(pieces + 1)]
        sources = [ArrayRows(rows, "data") for rows in self.rows]
        self.tiles = [[source.read(*span) for source in sources] for span in pairwise(self.edges)]

    def _call(self, function: Callable[..., T], x: np.ndarray, tile: int) -> T:
        return function(x.copy(), *self.tiles[tile], *self.functions.args, **self.functions.kwargs)

    def evaluate(self, x: np.ndarray, tile: int) -> np.ndarray:
        """`plain`, softened by the loss."""
        values, loss = self.plain(x, tile), self.functions.loss
        return loss.softened(values) if loss else values

    def plain(self, x: np.ndarray, tile: int) -> np.ndarray:
        """The residuals of one tile, in the type that `fun` gives them, as a vector that it may reuse."""
        values = _numbers(self._call(self.functions.fun, x, tile), "fun", x.dtype.kind).reshape(-1)
        if len(values) != (size := self._sizes.setdefault(tile, len(values))):
            raise InputError(f"fun returned {size} residuals at x0 but {len(values)} at another point")
        if self.rows and size % (rows := self.edges[tile + 1] - self.edges[tile]):
            raise InputError(
                f"fun returned {size} residuals for {rows} rows of data. It gets a block of rows at a time, "
                "and must return equally many residuals for each row"
            )
        return values

    def at(self, x: np.ndarray) -> list[np.ndarray]:
        """The residuals at `x`, tile by tile."""
        values = self._residuals.pop(x.tobytes(), None)
        if values is None:
            if len(self._residuals) >= self.functions.remembered:
                del self._residuals[next(iter(self._residuals))]  # the one that was used longest ago
            values = [self.evaluate(x, tile).astype(np.float64) for tile in range(len(self.tiles))]
        self._residuals[x.tobytes()] = values
        return values

    def jacobian(
        self, x: np.ndarray, tile: int, stencil: Stencil, bends: np.ndarray | None = None
    ) -> Jacobian:
        """One tile's Jacobian: a float64 array, a CSR array or a linear operator."""
        if self.functions.jac is None:
            assert stencil is not None
            return self._differences(x, tile, stencil, bends)
        J: Jacobian = self._call(self.functions.jac, x, tile)
        shape = len(self.at(x)[tile]), self.n
        if not _is_operator(J):
            J = _numbers(J, "jac").astype(np.float64, copy=False)
        is_flat = J.ndim < 2 and 1 in shape and J.size == shape[0] * shape[1]
        if is_flat or (J.ndim > 2 and J.shape[-1] == self.n):
            J = J.reshape(-1, self.n)
        if J.shape != shape:
            raise InputError(
                f"jac returned shape {J.shape}, but {shape} is needed: "
                "a row for each residual and a column for each unknown"
            )
        if loss := self.functions.loss:
            slopes = sp.diags_array(loss.slopes(self.plain(x, tile)))
            return aslinearoperator(slopes) @ aslinearoperator(J) if _is_operator(J) else slopes @ J
        return J

    def _differences(self, x: np.ndarray, tile: int, stencil: np.ndarray, bends: np.ndarray | None) -> Block:
        function: Function = partial(self.plain, tile=tile)
        center = self.at(x)[tile]
        if loss := self.functions.loss:
            # The loss's slopes are known. Differences across its bend would need far shorter steps.
            plain = self.plain(x, tile).astype(np.float64)
            slopes = loss.slopes(plain)
            function, center = lambda moved: slopes * self.plain(moved, tile), slopes * plain
        differences = Differences(function, x, center, stencil)
        if (pattern := self.functions.pattern) is None:
            J = differences.dense()
        else:
            first, stop = self.edges[tile : tile + 2]
            at = (self.start + first) * len(center) // (stop - first)
            J = differences.sparse(pattern.entries[at : at + len(center)], pattern.groups)
        if bends is not None:
            bends += differences.bends
        return J

    def kept_jacobians(
        self, x: np.ndarray, stencil: Stencil, bends: np.ndarray | None = None
    ) -> Iterator[Jacobian]:
        """Each tile's Jacobian. As many as fit a fixed budget are kept for the next call at this point."""
        key = x.tobytes() + (b"" if stencil is None else stencil.tobytes())
        if key != self._kept_at or bends is not None:
            self._kept_at, self._kept = key, {}
        kept, entries = self._kept, 0
        for tile in range(len(self.tiles)):
            J = kept[tile] if tile in kept else self.jacobian(x, tile, stencil, bends)
            if tile not in kept and entries < _KEPT_ENTRIES and not _is_operator(J):
                kept[tile] = J.copy() if len(self.tiles) > 1 else J  # jac may reuse its array
            elif len(self.tiles) == 1:
                kept[tile] = J
            entries += 0 if _is_operator(J) else J.size
            yield J

    def require_finite(self, tile: int, finite: np.ndarray, what: str) -> None:
        """Name the first residual of `tile` that is not `finite`, or the entry of the data behind it."""
        if finite.all():
            return
        first, stop = self.edges[tile : tile + 2]
        at = int(finite.argmin())
        place = f"residual {at}"
        if self.rows:
            row = first + at * (stop - first) // len(finite)
            for rows, name in zip(self.rows, self.functions.names, strict=True):
                require_finite(rows[row : row + 1], name, self.start + row)
            place = f"row {self.start + row} of the data"
        raise InputError(
            f"{what} is not finite at x0, for {place} (counting from 0); start where the model is defined"
        )

    @np.errstate(all="ignore")
    def survey(self) -> tuple[int, int, float]:
        """Check the residuals at x0. Return their number, how many are not zero, and their precision."""
        dtype, tiles = self.evaluate(self.functions.x0, 0).dtype, self.at(self.functions.x0)
        for tile, values in enumerate(tiles):
            self.require_finite(tile, np.isfinite(values), "fun")
        eps = float(np.finfo(dtype if dtype.kind == "f" else np.float64).eps)
        return sum(map(len, tiles)), sum(map(np.count_nonzero, tiles)), eps

    @np.errstate(all="ignore")
    def check_jacobian(self, stencil: Stencil) -> tuple[()]:
        what = "jac" if self.functions.jac else "the finite difference of fun"
        for tile in range(len(self.tiles)):
            J = self.jacobian(self.functions.x0, tile, stencil)
            self.require_finite(tile, np.isfinite(J @ np.ones(self.n)), what)
        return ()

    @np.errstate(all="ignore")
    def half_squares(self, x: np.ndarray) -> tuple[float]:
        return (sum(values @ values for values in self.at(x)) / 2,)

    @np.errstate(all="ignore")
    def residuals_at(self, x: np.ndarray) -> tuple[np.ndarray]:
        """What `fun` gives for a problem without data."""
        return (self.plain(x, 0).astype(np.float64) if self.functions.loss else self.at(x)[0],)

    @np.errstate(all="ignore")
    def gram_sums(self, x: np.ndarray, stencil: Stencil) -> tuple[ArrayLike, ...]:
        """JᵀF, JᵀJ, the squared bends of the differences, and the number of entries that J stores."""
        gradient, gram, bends, entries = np.zeros(self.n), np.zeros((self.n, self.n)), np.zeros(self.n), 0
        for tile, values in enumerate(self.at(x)):
            J = _stored(self.jacobian(x, tile, stencil, bends))
            square, (product,) = Matrix(J).gram_and_products(None, values[None])
            gradient, entries = gradient + product, entries + J.size
            gram += square
        return gradient, gram, bends, entries

    @np.errstate(all="ignore")
    def triangle_sums(self, x: np.ndarray, stencil: Stencil) -> tuple[ArrayLike, ...]:
        """JᵀF, the triangle of [J F], and the squared bends of the differences."""
        n = self.n
        gradient, triangle, bends = np.zeros(n), np.zeros((n + 1, n + 1)), np.zeros(n)
        for tile, values in enumerate(self.at(x)):
            J = _stored(self.jacobian(x, tile, stencil, bends))
            gradient += values @ J
            stack = np.hstack if isinstance(J, np.ndarray) else partial(sp.hstack, format="csr")
            triangle = Matrix(stack((J, values[:, None]))).triangle(earlier=triangle)
        return gradient, triangle, bends

    @np.errstate(all="ignore")
    def column_sums(self, x: np.ndarray, stencil: Stencil) -> tuple[ArrayLike, ...]:
        """JᵀF, the squared norms of J's columns, and the squared bends of the differences."""
        gradient, squares, bends = np.zeros((3, self.n))
        for first, values, J in zip(
            self.edges, self.at(x), self.kept_jacobians(x, stencil, bends), strict=False
        ):
            gradient += J.T @ values
            if not _is_operator(J):
                squares += (J * J).sum(axis=0)
            else:  # an operator shows no columns: E[(Jᵀz)²] is their squared norms for white noise z
                noise = np.random.default_rng(self.start + first)
                squares += (
                    sum((J.T @ noise.standard_normal(len(values))) ** 2 for _ in range(_PROBES)) / _PROBES
                )
        return gradient, squares, bends

    @np.errstate(all="ignore")
    def history_gram(self, points: np.ndarray) -> tuple[np.ndarray]:
        """The Gram matrix of F(x¹) − F(x^q), ..., F(x^(q−1)) − F(x^q), F(x^q)."""
        gram = np.zeros((len(points), len(points)))
        for values in zip(*map(self.at, points), strict=True):
            errors = np.array(values)
            errors[:-1] -= errors[-1]
            gram += errors @ errors.T
        return (gram,)


def _numbers(value: RowsLike, name: str, also: str = "") -> Block:
    """What a user's function returned, as an array of real numbers or of the kind `also`."""
    if isinstance(value, np.ma.MaskedArray):
        value = value.filled(0)
    try:
        array = returned(value, name) if name == "jac" else np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must return a rectangular array: {error}") from None
    if also == "c" and array.dtype.kind != "c":
        raise InputError('jac="cs" needs a fun that keeps the imaginary part of x; use jac="3-point"')
    if array.dtype.kind not in "biuf" + also:
        found = array.dtype if array.ndim or array.dtype != object else type(value).__name__
        raise InputError(f"{name} must return an array of real numbers, not {found}")
    return array


def _is_operator(J: Jacobian) -> bool:
    return hasattr(J, "rmatvec")


def _stored(J: Jacobian) -> Block:
    return J @ np.eye(J.shape[1]) if _is_operator(J) else J


@np.errstate(all="ignore")
def gram_product(shard: Shard[Part], x: np.ndarray, stencil: Stencil, v: np.ndarray) -> tuple[()]:
    """Add JᵀJv to the shard's sum."""
    (total,) = shard.sums
    for part in shard.parts:
        for J in part.kept_jacobians(x, stencil):
            total += J.T @ (J @ v)
    return ()
