"""From the constraints that a user gives to checked blocks whose rows can be sharded.

Every constraint becomes an `OpenLinear` or an `OpenSmooth`. `minimize` takes them from here too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from parsolve.backends import Team
from parsolve.data.blocks import dense, require_finite, returned, vector
from parsolve.data.containers import RowNames, as_header, as_table, is_default, joined
from parsolve.data.files import without_sides
from parsolve.data.names import (
    Named,
    bounds_in_column_order,
    entry_names,
    in_column_order,
    in_row_order,
    require_same_order,
    row_order,
    row_orders,
    with_id_column,
)
from parsolve.data.rows import ArrayRows, Block, LocalPart, Rows, is_file
from parsolve.errors import InputError
from parsolve.feasibility import functions
from parsolve.feasibility.constraints import Ball, Convex, Linear, Projection, Quadratic


@dataclass(frozen=True)
class OpenLinear:
    """`A` is `Rows`, with sides that are `Rows` or floats, or a `LinearOperator`, with vectors."""

    name: str
    A: Any
    lower: Any
    upper: Any
    names: Sequence[str] | None = None
    row_norms: np.ndarray | None = None

    @property
    def unknowns(self) -> int:
        return self.A.shape[1]


@dataclass(frozen=True)
class OpenSmooth:
    """g(x, *rows) ≤ 0, with the rows of `data` kept in their own type. See `values` and `gradients`."""

    name: str
    g: Callable[..., Any]
    jac: Callable[..., Any]
    hess: Callable[..., Any] | None = None
    data: tuple[Rows, ...] = ()
    unknowns: int | None = None
    convex: bool = True
    """Whether a linearization is sure to be a valid cut, as a proof of infeasibility needs."""
    exact: bool = False
    """Whether g is a distance, so that a subgradient step is the exact projection."""
    header: Rows | None = None
    """A matrix with a column for each unknown, which may name them."""


def open_constraints(team: Team, constraints: Any) -> list[OpenLinear | OpenSmooth]:
    """One constraint or a list of them, ours or SciPy's. Collective."""
    several = isinstance(constraints, list | tuple)
    return [
        _open(team, constraint, f"constraints[{i}]." if several and len(constraints) > 1 else "")
        for i, constraint in enumerate(constraints if several else [constraints])
    ]


def by_name(blocks: Sequence[OpenLinear | OpenSmooth], bounds: Any, **vectors: Any) -> tuple[Any, ...]:
    """`bounds` and `vectors` in the order of the unknowns, where they and the blocks name these."""
    columns = next((matrix.columns for matrix in _matrices(blocks) if matrix.columns), None)
    ordered = (in_column_order(columns, value, name) for name, value in vectors.items())
    return bounds_in_column_order(columns, bounds), *ordered


def paired_weights(team: Team, blocks: Sequence[OpenLinear | OpenSmooth], weights: Any) -> Any:
    """`weights` in the order of the blocks' rows, where both name them. Collective."""
    if weights is None or not isinstance(rows := team.numbers(weights, "weights"), Rows):
        return weights
    if (given := team.named(rows)).names is None:
        return weights
    names = joined([_row_names(team, block) for block in blocks])
    with team.together():
        order = row_order(Named(blocks[0].name if len(blocks) == 1 else "constraints", names), given)
    return weights if order is None else team.gathered(rows)[order]


def _row_names(team: Team, block: OpenLinear | OpenSmooth) -> RowNames | None:
    """The first names that the block's inputs, which are paired already, give to its rows."""
    sources = (block.A, block.lower, block.upper) if isinstance(block, OpenLinear) else block.data
    found = [team.named(source).names for source in sources if isinstance(source, Rows)]
    if isinstance(block, OpenLinear):
        found.append(_listed_names(block.names))
    return next((names for names in found if not is_default(names)), found[0] if found else None)


def _listed_names(names: Sequence[str] | None) -> RowNames | None:
    return names if names is None or hasattr(names, "dtype") else np.fromiter(names, object)


def _matrices(blocks: Sequence[OpenLinear | OpenSmooth]) -> list[Rows]:
    found = (block.A if isinstance(block, OpenLinear) else block.header for block in blocks)
    return [matrix for matrix in found if isinstance(matrix, Rows)]


def count_unknowns(blocks: Sequence[OpenLinear | OpenSmooth], bounds: Any, **others: Any) -> int:
    """The number of unknowns that the blocks and the vectors `others` agree on. So must any names of them."""
    require_same_order(_matrices(blocks), bounds, **others)
    sizes = {block.name: block.unknowns for block in blocks if block.unknowns is not None}
    for name, value in others.items():
        if value is not None and (not isinstance(value, Real) or not sizes):
            sizes[name] = len(vector(value, name))
    if not sizes:
        raise InputError("give x0: the constraints do not tell how many unknowns there are")
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise InputError(f"the numbers of unknowns must agree, but {found}")
    if not (size := next(iter(sizes.values()))):
        raise InputError(f"{next(iter(sizes))} has no columns; there must be at least one unknown")
    return size


def unsharded_sides(blocks: Sequence[OpenLinear | OpenSmooth]) -> list[list[Any]]:
    """The sides that belong among a checkpoint's settings, since no shard's checksum covers them."""
    pairs = ((block.lower, block.upper) for block in blocks if isinstance(block, OpenLinear))
    return [[None if isinstance(side, Rows) else side for side in pair] for pair in pairs]


def checked_sides(name: str, start: int, count: int, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """A part's sides as float64 vectors of length `count`. A number is spread without taking memory."""
    lower, upper = (np.broadcast_to(np.asarray(side, dtype=np.float64), count) for side in (lower, upper))
    if not (fine := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        i = int(fine.argmin())
        cure = (
            "use ±inf for a missing side" if np.isnan([lower[i], upper[i]]).any() else "no value meets both"
        )
        raise InputError(
            f"row {start + i} (counting from 0) of {name} has lower {lower[i]} and upper {upper[i]}; {cure}"
        )
    return lower, upper


def values(block: OpenSmooth, x: np.ndarray, rows: Sequence[Block]) -> np.ndarray:
    """g(x, *rows) as a float64 vector, with its shape checked. The function gets a copy of x."""
    found = np.atleast_1d(np.asarray(block.g(x.copy(), *rows)))
    if found.ndim != 1 or found.dtype.kind not in "iuf" or (rows and len(found) != rows[0].shape[0]):
        wanted = (
            f"one real number for each of the {rows[0].shape[0]} rows it got" if rows else "a real vector"
        )
        raise InputError(f"{block.name} must return {wanted}, not {found.dtype} of shape {found.shape}")
    return found.astype(np.float64)


def gradients(block: OpenSmooth, x: np.ndarray, rows: Sequence[Block], count: int) -> Block:
    """jac(x, *rows) as a float64 array or CSR array of shape (count, len(x))."""
    found = returned(block.jac(x.copy(), *rows), f"the jac of {block.name}")
    if found.ndim < 2 and 1 in (count, len(x)) and np.prod(found.shape) == count * len(x):
        found = found.reshape(count, len(x))
    if found.shape != (count, len(x)) or found.dtype.kind not in "iuf":
        raise InputError(
            f"the jac of {block.name} must return real numbers of shape {(count, len(x))}, one gradient per "
            f"row, not {found.dtype} of shape {found.shape}"
        )
    return found.astype(np.float64, copy=False)


def _open(team: Team, given: Any, prefix: str) -> OpenLinear | OpenSmooth:
    match given:
        case Linear():
            return _open_linear(team, given, prefix)
        case Convex():
            _require_functions(prefix, g=given.g, jac=given.jac, hess=given.hess or given.g)
            return OpenSmooth(
                f"{prefix}g", given.g, given.jac, given.hess, team.data(given.data, f"{prefix}data")
            )
        case Ball():
            return _open_balls(team, given, prefix)
        case Quadratic():
            return _open_quadratic(team, given, prefix)
        case Projection():
            _require_functions(prefix, project=given.project)
            distance = functions.Distance(given.project, f"{prefix}project")
            return OpenSmooth(distance.name, distance.value, distance.gradient, exact=True)
    if all(hasattr(given, name) for name in ("A", "lb", "ub")):  # SciPy's LinearConstraint
        return _open_linear(team, Linear(given.A, given.lb, given.ub), prefix)
    if all(hasattr(given, name) for name in ("fun", "lb", "ub")):  # its NonlinearConstraint: maybe not convex
        sides = functions.Sides(given, f"{prefix}fun")
        hess = sides.hessian if callable(given.hess) else None
        return OpenSmooth(sides.name, sides.value, sides.gradient, hess, convex=False)
    cure = "write a matrix as Linear(A, lower, upper)"
    if is_file(given) or hasattr(given, "constraints"):
        cure = "for a model, pass lp.constraints and bounds=lp.bounds, where lp = read_lp(path)"
    elif isinstance(given, Real) or getattr(given, "ndim", None) == 1:
        cure = "if this is the start, pass it as x0="
    raise InputError(
        f"{prefix.rstrip('.') or 'constraints'} must be Linear, Convex, Ball, Quadratic, Projection or "
        f"one of SciPy's, not {type(given).__name__}; {cure}"
    )


def _require_functions(prefix: str, **given: Any) -> None:
    for name, function in given.items():
        if not callable(function):
            raise InputError(f"{prefix}{name} must be a function, not {function!r}")


def _open_linear(team: Team, given: Linear, prefix: str) -> OpenLinear:
    lower = -np.inf if given.lower is None else given.lower, f"{prefix}lower"
    upper = np.inf if given.upper is None else given.upper, f"{prefix}upper"
    names = _listed_names(given.names)
    if hasattr(given.A, "matvec") and hasattr(given.A, "rmatvec"):
        m, named = given.A.shape[0], Named(f"{prefix}names", names)
        row_orders(named, [Named(name, entry_names(side)) for side, name in (lower, upper)])
        low, high = (
            vector(in_row_order(named, side, name), name, m, finite=False) for side, name in (lower, upper)
        )
        norms = None if given.row_norms is None else vector(given.row_norms, f"{prefix}row_norms", m)
        if norms is not None and (norms < 0).any():
            raise InputError(f"{prefix}row_norms is negative in row {norms.argmin()} (counting from 0)")
        block = OpenLinear(f"{prefix}A", given.A, low, high, given.names, norms)
    elif given.row_norms is not None:
        raise InputError(f"{prefix}row_norms is for a LinearOperator; a matrix's norms are computed")
    else:
        A = team.rows(without_sides(given.A, given.lower, given.upper), f"{prefix}A")
        sides = [team.numbers(with_id_column(side, given.A), name) for side, name in (lower, upper)]
        if names is not None and not is_default(team.named(A).names):
            names = None  # they are only for reports, since A has names of its own
        low, high = team.paired(A, *sides, names=names)
        block = OpenLinear(A.name, A, low, high, given.names)
    if given.names is not None and len(given.names) != (m := block.A.shape[0]):
        raise InputError(f"{prefix}names has {len(given.names)} entries but {block.name} has {m} rows")
    return block


def _open_balls(team: Team, given: Ball, prefix: str) -> OpenSmooth:
    center = as_table(given.center)
    if not is_file(center) and not isinstance(center, LocalPart) and np.ndim(center) < 2:
        name = f"{prefix}center"
        center = ArrayRows(vector(center, name)[None], name, as_header(entry_names(center)))
    centers, radii = team.rows(center, f"{prefix}center"), team.numbers(given.radius, f"{prefix}radius")
    if not isinstance(radii, Rows):
        radii = team.rows(np.broadcast_to(radii, len(centers)), f"{prefix}radius", ndim=1)
    (radii,) = team.paired(centers, radii)
    parts = functions.ball_value, functions.ball_gradient, functions.ball_hessian
    return OpenSmooth(
        f"{prefix}Ball", *parts, (centers, radii), centers.shape[1], exact=True, header=_header(centers)
    )


def _open_quadratic(team: Team, given: Quadratic, prefix: str) -> OpenSmooth:
    source = team.whole(given.Q, f"{prefix}Q")
    Q = source.array.astype(np.float64)
    if Q.shape[0] != Q.shape[1]:
        raise InputError(f"{prefix}Q must be square, but its shape is {Q.shape}")
    require_finite(Q, f"{prefix}Q")
    Q = (Q + Q.T) / 2
    # Past a few thousand unknowns the test would cost more than the solve; then no proof rests on Q.
    tested = Q.shape[0] <= 2000
    if tested and not _semidefinite(dense(Q)):
        raise InputError(f"{prefix}Q has a negative eigenvalue, so the constraint is not convex")
    c = in_column_order(source.columns, given.c, f"{prefix}c")
    c, upper = vector(c, f"{prefix}c", Q.shape[0]), vector(given.upper, f"{prefix}upper", 1)[0]
    parts = functions.quadratic_value, functions.quadratic_gradient, functions.quadratic_hessian
    g, jac, hess = (partial(part, Q, c, upper) for part in parts)
    return OpenSmooth(
        f"{prefix}Quadratic", g, jac, hess, unknowns=Q.shape[0], convex=tested, header=_header(source)
    )


def _header(matrix: Rows) -> Rows:
    """`matrix` without its rows, which are not to travel with the block."""
    return ArrayRows(np.empty((0, matrix.shape[1])), matrix.name, matrix.columns)


def _semidefinite(Q: np.ndarray) -> bool:
    size = np.sqrt(np.abs(np.diag(Q)))
    if Q[size == 0].any():
        return False
    size[size == 0] = 1
    return bool(np.linalg.eigvalsh(Q / size / size[:, None]).min(initial=0) >= -1e-13 * len(Q))
