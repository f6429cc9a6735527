"""The user's functions on one shard's rows, a block at a time, and the sums that a pass takes of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from parsolve.data import ArrayRows, Block, require_finite, returned
from parsolve.errors import InputError
from parsolve.linalg.differences import difference_jacobian, sparse_difference_jacobian
from parsolve.lsq.losses import Loss
from parsolve.lsq.sparsity import Pattern

_DENSE_ENTRIES = 2**17  # a block of the Jacobian stays in the processor's cache
_SPARSE_ROWS = 2**16
_KEPT_ENTRIES = 2**24  # of the Jacobian, between the products of matrix-free steps
_PROBES = 16  # products that estimate the column norms of a linear operator
SPARSE = 0.05
"""The share of stored entries below which a Jacobian is worth treating as sparse."""


@dataclass(frozen=True)
class Functions:
    """What every shard is told about the problem."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    pattern: Pattern | None
    loss: Loss | None
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    x0: np.ndarray
    names: tuple[str, ...]
    """What error messages call the arrays of `data`."""
    remembered: int
    """At how many points the residuals are kept."""


class Residuals:
    """One part of the problem. Whatever it stores is a cache: each call names the point that it is about."""

    def __init__(self, start: int, functions: Functions, *rows: Block) -> None:
        self.start, self.functions, self.rows, self.n = start, functions, rows, len(functions.x0)
        self._residuals: dict[bytes, list[np.ndarray]] = {}
        self._kept: tuple[bytes, dict[int, Any]] = (b"", {})
        self._sizes: dict[int, int] = {}
        self._cut(_dense_rows(self.n))
        if len(self.blocks) > 1 and self._has_sparse_jacobian():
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
        self.blocks = [[source.read(*span) for source in sources] for span in pairwise(self.edges)]

    def _call(self, function: Callable[..., Any], x: np.ndarray, block: int) -> Any:
        return function(x.copy(), *self.blocks[block], *self.functions.args, **self.functions.kwargs)

    def evaluate(self, x: np.ndarray, block: int) -> np.ndarray:
        """`plain`, softened by the loss."""
        values, loss = self.plain(x, block), self.functions.loss
        return loss.softened(values) if loss else values

    def plain(self, x: np.ndarray, block: int) -> np.ndarray:
        """The residuals of one block, in the type that `fun` gives them, as a vector that it may reuse."""
        values = _numbers(self._call(self.functions.fun, x, block), "fun", x.dtype.kind).reshape(-1)
        if len(values) != (size := self._sizes.setdefault(block, len(values))):
            raise InputError(f"fun returned {size} residuals at x0 but {len(values)} at another point")
        if self.rows and size % (rows := self.edges[block + 1] - self.edges[block]):
            raise InputError(
                f"fun returned {size} residuals for {rows} rows of data. It gets a block of rows at a time, "
                "and must return equally many residuals for each row"
            )
        return values

    def at(self, x: np.ndarray) -> list[np.ndarray]:
        """The residuals at `x`, block by block."""
        values = self._residuals.pop(x.tobytes(), None)
        if values is None:
            self._make_room()
            values = [self.evaluate(x, block).astype(np.float64) for block in range(len(self.blocks))]
        self._residuals[x.tobytes()] = values
        return values

    def _make_room(self) -> None:
        if len(self._residuals) >= self.functions.remembered:
            del self._residuals[next(iter(self._residuals))]  # the one that was used longest ago

    def jacobian(self, x: np.ndarray, block: int, stencil: Any, bends: np.ndarray | None = None) -> Any:
        """One block's Jacobian: a float64 array, a CSR array or a linear operator."""
        if self.functions.jac is None:
            return self._differences(x, block, stencil, bends)
        J, shape = self._call(self.functions.jac, x, block), (len(self.at(x)[block]), self.n)
        if not hasattr(J, "rmatvec"):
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
            slopes = sp.diags_array(loss.slopes(self.plain(x, block)))
            return slopes @ J if _is_matrix(J) else aslinearoperator(slopes) @ aslinearoperator(J)
        return J

    def _differences(self, x: np.ndarray, block: int, stencil: Any, bends: np.ndarray | None) -> Any:
        function, center = partial(self.plain, block=block), self.at(x)[block]
        if loss := self.functions.loss:
            # The loss's slopes are known. Differences across its bend would need far shorter steps.
            plain = self.plain(x, block).astype(np.float64)
            slopes = loss.slopes(plain)
            function, center = partial(self._weighted, block=block, weights=slopes), slopes * plain
        if (pattern := self.functions.pattern) is None:
            return difference_jacobian(function, x, center, stencil, bends)
        first, stop = self.edges[block : block + 2]
        at = (self.start + first) * len(center) // (stop - first)
        entries = pattern.entries[at : at + len(center)]
        return sparse_difference_jacobian(function, x, center, stencil, bends, entries, pattern.groups)

    def _weighted(self, x: np.ndarray, block: int, weights: np.ndarray) -> np.ndarray:
        return weights * self.plain(x, block)

    def kept_jacobians(self, x: np.ndarray, stencil: Any, bends: np.ndarray | None = None) -> Iterator[Any]:
        """Each block's Jacobian. As many as fit a fixed budget are kept for the next call at this point."""
        key = x.tobytes() + (b"" if stencil is None else stencil.tobytes())
        if key != self._kept[0] or bends is not None:
            self._kept = (key, {})
        kept, entries = self._kept[1], 0
        for block in range(len(self.blocks)):
            J = kept[block] if block in kept else self.jacobian(x, block, stencil, bends)
            if block not in kept and entries < _KEPT_ENTRIES and _is_matrix(J):
                kept[block] = J.copy() if len(self.blocks) > 1 else J  # jac may reuse its array
            elif len(self.blocks) == 1:
                kept[block] = J
            entries += J.size if _is_matrix(J) else 0
            yield J

    def require_finite(self, block: int, finite: np.ndarray, what: str) -> None:
        """Name the first residual of `block` that is not `finite`, or the entry of the data behind it."""
        if finite.all():
            return
        first, stop = self.edges[block : block + 2]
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
def survey(part: Residuals) -> tuple[int, int, float]:
    """Check the residuals at the start. Return their number, how many are not zero, and their precision."""
    dtype, blocks = part.evaluate(part.functions.x0, 0).dtype, part.at(part.functions.x0)
    for block, values in enumerate(blocks):
        part.require_finite(block, np.isfinite(values), "fun")
    eps = float(np.finfo(dtype if dtype.kind == "f" else np.float64).eps)
    return sum(map(len, blocks)), sum(map(np.count_nonzero, blocks)), eps


@np.errstate(all="ignore")
def check_jacobian(part: Residuals, stencil: Any) -> tuple[()]:
    what = "jac" if part.functions.jac else "the finite difference of fun"
    for block in range(len(part.blocks)):
        J = part.jacobian(part.functions.x0, block, stencil)
        part.require_finite(block, np.isfinite(J @ np.ones(part.n)), what)
    return ()


@np.errstate(all="ignore")
def half_squares(part: Residuals, x: np.ndarray) -> tuple[float]:
    return (sum(values @ values for values in part.at(x)) / 2,)


@np.errstate(all="ignore")
def residuals_at(part: Residuals, x: np.ndarray) -> tuple[np.ndarray]:
    """What `fun` gives for a problem without data."""
    return (part.plain(x, 0).astype(np.float64) if part.functions.loss else part.at(x)[0],)


@np.errstate(all="ignore")
def gram_sums(part: Residuals, x: np.ndarray, stencil: Any) -> tuple[Any, ...]:
    """JᵀF, JᵀJ, the squared bends of the differences, and the number of entries that J stores."""
    gradient, gram, bends, entries = np.zeros(part.n), np.zeros((part.n, part.n)), np.zeros(part.n), 0
    for block, values in enumerate(part.at(x)):
        J = part.jacobian(x, block, stencil, bends)
        entries += J.size if _is_matrix(J) else len(values) * part.n
        if sp.issparse(J) and J.nnz < SPARSE * len(values) * part.n:
            gradient += values @ J
            gram += (J.T @ J).toarray()
            continue
        for span, rows in _dense_pieces(J):
            gradient += values[span] @ rows
            gram += rows.T @ rows
    return gradient, gram, bends, entries


@np.errstate(all="ignore")
def triangle_sums(part: Residuals, x: np.ndarray, stencil: Any) -> tuple[Any, ...]:
    """JᵀF, the triangle of [J F], and the squared bends of the differences."""
    n = part.n
    gradient, triangle, bends = np.zeros(n), np.zeros((n + 1, n + 1)), np.zeros(n)
    for block, values in enumerate(part.at(x)):
        for span, rows in _dense_pieces(part.jacobian(x, block, stencil, bends)):
            gradient += values[span] @ rows
            triangle[:] = np.linalg.qr(np.block([[triangle], [rows, values[span, None]]]), mode="r")
    return gradient, triangle, bends


@np.errstate(all="ignore")
def column_sums(part: Residuals, x: np.ndarray, stencil: Any) -> tuple[Any, ...]:
    """JᵀF, the squared norms of J's columns, and the squared bends of the differences."""
    gradient, squares, bends = np.zeros((3, part.n))
    for first, values, J in zip(part.edges, part.at(x), part.kept_jacobians(x, stencil, bends), strict=False):
        gradient += J.T @ values
        if _is_matrix(J):
            squares += (J * J).sum(axis=0)
        else:  # an operator shows no columns: E[(Jᵀz)²] is their squared norms for white noise z
            noise = np.random.default_rng(part.start + first)
            squares += sum((J.T @ noise.standard_normal(len(values))) ** 2 for _ in range(_PROBES)) / _PROBES
    return gradient, squares, bends


@np.errstate(all="ignore")
def gram_product(part: Residuals, x: np.ndarray, stencil: Any, v: np.ndarray) -> tuple[np.ndarray]:
    """JᵀJv."""
    total = np.zeros(part.n)
    for J in part.kept_jacobians(x, stencil):
        total += J.T @ (J @ v)
    return (total,)


@np.errstate(all="ignore")
def history_gram(part: Residuals, points: np.ndarray) -> tuple[np.ndarray]:
    """The Gram matrix of F(x¹) − F(x^q), ..., F(x^(q−1)) − F(x^q), F(x^q)."""
    gram = np.zeros((len(points), len(points)))
    for values in zip(*map(part.at, points), strict=True):
        errors = np.array(values)
        errors[:-1] -= errors[-1]
        gram += errors @ errors.T
    return (gram,)


def _numbers(value: Any, name: str, also: str = "") -> Any:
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


def _is_matrix(J: Any) -> bool:
    return isinstance(J, np.ndarray) or sp.issparse(J)


def _dense_rows(n: int) -> int:
    """Rows in a dense block. Many unknowns get more than fits the cache, to keep the products efficient."""
    return max(1, _DENSE_ENTRIES // n, min(2048, 2**23 // n))


def _dense_pieces(J: Any) -> Iterator[tuple[slice, np.ndarray]]:
    J = J if _is_matrix(J) else J @ np.eye(J.shape[1])
    step = _dense_rows(J.shape[1])
    for first in range(0, J.shape[0], step):
        span = slice(first, first + step)
        yield span, J[span].toarray() if sp.issparse(J) else J[span]
