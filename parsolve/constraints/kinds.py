"""The kinds of constraint. They only hold what they are given: a solve checks it, on all ranks together.

Each takes a `name`, by which results and messages speak of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from parsolve.data import Block, LinearOperator, RowsLike


@dataclass(frozen=True, eq=False)
class Linear:
    """lower ≤ A @ x ≤ upper.

    `A` is an array, sparse matrix, data frame, Dask array, path, `LinearOperator` or `row_blocks`. Each side
    is None, a number or one number per row, and may be infinite; `equal` sets both. `names` label the rows in
    reports. `row_norms` is for an operator: without it, the norms are estimated. `may_fail` is the share of
    the rows, rounded down, that may break their sides; only `feasible_point` takes it.

    >>> total, order = ps.Linear([[1, 1]], equal=4), ps.Linear([[1, -1]], lower=4, name="order")
    >>> ps.feasible_point([total, order], bounds=(0, None)).x.round(3).tolist()
    [4.0, 0.0]
    """

    A: RowsLike | LinearOperator
    lower: RowsLike | None = None
    upper: RowsLike | None = None
    _: KW_ONLY
    equal: RowsLike | None = None
    name: str | None = None
    may_fail: float = 0.0
    names: Sequence[str] | None = None
    row_norms: RowsLike | None = None


@dataclass(frozen=True, eq=False)
class Convex:
    """g(x) ≤ 0 for a vector of convex functions. `jac(x)` has their (sub)gradients as rows, dense or sparse.

    With `data` (an array, or a tuple of arrays with equally many rows), the functions are called as
    `g(x, *rows)` on each shard's rows and give one value per row. `hess(x, v, *rows)` is Σ vᵢ·∇²gᵢ(x), as in
    SciPy; only `minimize` uses it.

    >>> disc = ps.Convex(lambda x: x @ x - 1, lambda x: 2 * x)
    >>> ps.feasible_point(disc, x0=[3, 4]).status
    'feasible'
    """

    g: Callable[..., ArrayLike]
    jac: Callable[..., ArrayLike]
    _: KW_ONLY
    name: str | None = None
    hess: Callable[..., ArrayLike] | None = None
    data: RowsLike | tuple[RowsLike, ...] | None = None


@dataclass(frozen=True, eq=False)
class Ball:
    """‖x − center‖ ≤ radius. A matrix of centres, with one radius or one for each, gives a ball per row.

    >>> ps.feasible_point(ps.Ball([[0, 0], [3, 0]], radius=2)).status
    'feasible'
    """

    center: RowsLike
    radius: RowsLike
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Quadratic:
    """½·xᵀQx + c·x ≤ upper, for a positive semidefinite `Q`, dense or sparse.

    >>> ellipse = ps.Quadratic([[2, 0], [0, 8]], upper=1)
    >>> ps.feasible_point(ellipse, x0=[3, 4]).status
    'feasible'
    """

    Q: RowsLike
    c: ArrayLike = 0.0
    upper: float = 0.0
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Projection:
    """x lies in a closed convex set, given by `project(x)`, its point nearest to x.

    It counts as one row, whose violation is the distance to the set.

    >>> equal_entries = ps.Projection(lambda x: np.full_like(x, x.mean()))
    >>> ps.feasible_point(equal_entries, x0=[1, 3], method="pos").x.round(3).tolist()
    [2.0, 2.0]
    """

    project: Callable[..., ArrayLike]
    _: KW_ONLY
    name: str | None = None


class ScipyBounds(Protocol):
    """SciPy's classes are known by their attributes, since scipy.optimize is slow to import."""

    lb: ArrayLike
    ub: ArrayLike


@runtime_checkable
class ScipyLinear(ScipyBounds, Protocol):
    A: RowsLike


@runtime_checkable
class ScipyNonlinear(ScipyBounds, Protocol):
    fun: Callable[[np.ndarray], ArrayLike]
    jac: Callable[[np.ndarray], ArrayLike] | str
    hess: Callable[[np.ndarray, np.ndarray], Block]


ConstraintLike = Linear | Convex | Ball | Quadratic | Projection | ScipyLinear | ScipyNonlinear
BoundsLike = Sequence[ArrayLike | None] | ScipyBounds | None
