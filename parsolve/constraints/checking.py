"""From the given constraints and bounds to checked blocks, and the unknowns that they agree on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from parsolve import data
from parsolve.backends import OperatorBlocks, Team
from parsolve.constraints import functions
from parsolve.constraints.checked import Checked, CheckedLinear, CheckedSmooth
from parsolve.constraints.kinds import (
    Ball,
    Convex,
    Linear,
    Projection,
    Quadratic,
    ScipyLinear,
    ScipyNonlinear,
)
from parsolve.constraints.memory import require_room
from parsolve.constraints.models import as_model
from parsolve.data import ArrayRows, LinearOperator, LocalPart, Named, RowNames, Rows, dense, is_file, vector
from parsolve.errors import InputError, positive
from parsolve.run.summary import BlockNames, Names

_LARGEST_TESTED_Q = 2000  # unknowns; beyond, the test of convexity would cost more than the solve
_EIGENVALUE_ROUNDING = 1e-13  # for each unknown, in a matrix with a unit diagonal
_SHARE_ROUNDING = 1e-14  # 0.29 of 100 rows is 29, although the product is 28.999…


@dataclass(frozen=True)
class Constraints:
    blocks: list[Checked]
    lo: np.ndarray
    hi: np.ndarray
    vectors: dict[str, np.ndarray]
    """The other arguments with an entry for each unknown, in the unknowns' order; zero if not given."""
    labels: list[str]
    """What results call each block: its name, or its place in the list."""
    names: Names
    """What a result's summary calls the unknowns and the rows."""

    def require_room(self, team: Team, spread_vectors: int) -> None:
        """Refuse the problem if the solver cannot keep so many vectors of the unknowns."""
        require_room(team, _owner(self.blocks), len(self.lo), spread_vectors)

    def unsharded_sides(self) -> list[list[np.ndarray | float | None]]:
        """The sides that belong among a checkpoint's settings, since no shard's checksum covers them."""
        pairs = ((block.lower, block.upper) for block in self.blocks if isinstance(block, CheckedLinear))
        return [[None if isinstance(side, Rows) else side for side in pair] for pair in pairs]

    def paired_weights(self, team: Team, weights: object) -> object:
        """`weights` in the order of the blocks' rows, where both name them. Collective."""
        if weights is None or not isinstance(rows := team.numbers(weights, "weights"), Rows):
            return weights
        if rows.spread:  # while the ranks are in step: a root that leads would get its own part only
            weights = team.gathered(rows)
        if (given := team.named(rows)).names is None:
            return weights
        names = data.joined([_row_names(team, block) for block in self.blocks])
        owner = self.blocks[0].name if len(self.blocks) == 1 else "constraints"
        with team.together():
            order = data.row_order(Named(owner, names), given)
        return weights if order is None else team.gathered(rows)[order]


def check_constraints(team: Team, constraints: object, bounds: object, **vectors: object) -> Constraints:
    """A constraint (ours or SciPy's), a model, or a list. `vectors` are such as x0, or None. Collective."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    models = [as_model(team, one) for one in given]
    given = [model.constraints if model else one for one, model in zip(given, models, strict=True)]
    with team.together():
        labels = [_label(one, f"constraints[{i}]") for i, one in enumerate(given)]
    blocks = [
        _check(team, one, f"{label}." if len(given) > 1 or label != "constraints[0]" else "")
        for one, label in zip(given, labels, strict=True)
    ]
    with team.together():
        headers = (block.A if isinstance(block, CheckedLinear) else block.header for block in blocks)
        matrices = [matrix for matrix in headers if isinstance(matrix, Rows)]
        columns = next((matrix.columns for matrix in matrices if matrix.columns), None)
        if size := next((block.unknowns for block in blocks if block.unknowns), None):
            bounds = data.flattened_bounds(bounds, size)
            vectors = {name: data.flattened(value, size) for name, value in vectors.items()}
        bounds = data.bounds_in_column_order(columns, bounds)
        vectors = {name: data.in_column_order(columns, value, name) for name, value in vectors.items()}
        data.require_same_order(matrices, bounds, **vectors)
        n = _count_unknowns(blocks, vectors)
        require_room(team, _owner(blocks), n)
        lo, hi = data.box(bounds, n)
        for model in filter(None, models):
            lo, hi = data.box((np.maximum(lo, model.bounds[0]), np.minimum(hi, model.bounds[1])), n)
        found = {
            name: data.compact_vector(0.0 if value is None else value, name, n)
            for name, value in vectors.items()
        }
    for block in blocks:
        if isinstance(block, CheckedSmooth) and isinstance(block.g, functions.OneSidedRows):
            block.g.bounds = lo, hi
    columns = columns or next((model.column_names for model in models if model), None)
    return Constraints(blocks, lo, hi, found, labels, Names(columns, list(_block_names(blocks, labels))))


def _block_names(blocks: Sequence[Checked], labels: Sequence[str]) -> Iterator[BlockNames]:
    """The names that every rank has at hand, up to the first function: its rows are not counted yet."""
    for i, (block, label) in enumerate(zip(blocks, labels, strict=True)):
        if not isinstance(block, CheckedLinear):
            return
        A = block.A
        rows: Any = np.asarray(block.names) if hasattr(block.names, "dtype") else block.names
        if rows is None and isinstance(A, Rows) and not A.spread:
            rows = A.index if A.ids is None else A.ids
        name = None if label == f"constraints[{i}]" else label
        yield BlockNames(A.shape[0], name, None if data.is_default(rows) else rows)


def _owner(blocks: Sequence[Checked]) -> str:
    """What tells how many unknowns there are."""
    return next((block.name for block in blocks if block.unknowns), "x0")


def _label(given: object, place: str) -> str:
    name = given.name if isinstance(given, Linear | Convex | Ball | Quadratic | Projection) else None
    if name is not None and not isinstance(name, str):
        raise InputError(f"the name of {place} must be text, not {name!r}; names= labels the rows")
    return name or place


def _row_names(team: Team, block: Checked) -> RowNames | None:
    """The first names that the block's inputs, which are paired already, give to its rows."""
    sources = (block.A, block.lower, block.upper) if isinstance(block, CheckedLinear) else block.data
    found = [team.named(source).names for source in sources if isinstance(source, Rows)]
    if isinstance(block, CheckedLinear):
        found.append(_listed_names(block.names))
    return next((names for names in found if not data.is_default(names)), found[0] if found else None)


def _listed_names(names: Sequence[str] | None) -> RowNames | None:
    return names if names is None or hasattr(names, "dtype") else np.fromiter(names, object)


def _count_unknowns(blocks: Sequence[Checked], vectors: Mapping[str, object]) -> int:
    sizes = {block.name: block.unknowns for block in blocks if block.unknowns is not None}
    for name, value in vectors.items():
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


def _check(team: Team, given: object, prefix: str) -> Checked:
    match given:
        case Linear():
            return _check_linear(team, given, prefix)
        case Convex():
            _require_functions(prefix, g=given.g, jac=given.jac, hess=given.hess or given.g)
            return CheckedSmooth(
                f"{prefix}g", given.g, given.jac, given.hess, team.data(given.data, f"{prefix}data")
            )
        case Ball():
            return _check_balls(team, given, prefix)
        case Quadratic():
            return _check_quadratic(team, given, prefix)
        case Projection():
            _require_functions(prefix, project=given.project)
            distance = functions.Distance(given.project, f"{prefix}project")
            return CheckedSmooth(distance.name, distance.value, distance.gradient, exact=True)
    if isinstance(given, ScipyLinear):
        return _check_linear(team, Linear(given.A, given.lb, given.ub), prefix)
    if isinstance(given, ScipyNonlinear):  # it may not be convex
        rows = functions.OneSidedRows(given, f"{prefix}fun")
        return CheckedSmooth(
            rows.name, rows, rows.gradient, rows.hessian if callable(given.hess) else None, convex=False
        )
    cure = "write a matrix as Linear(A, lower, upper)"
    if isinstance(given, Real) or getattr(given, "ndim", None) == 1:
        cure = "if this is the start, pass it as x0="
    raise InputError(
        f"{prefix.rstrip('.') or 'constraints'} must be Linear, Convex, Ball, Quadratic, Projection or "
        f"one of SciPy's, not {type(given).__name__}; {cure}"
    )


def _require_functions(prefix: str, **given: object) -> None:
    for name, function in given.items():
        if not callable(function):
            raise InputError(f"{prefix}{name} must be a function, not {function!r}")


def _check_linear(team: Team, given: Linear, prefix: str) -> CheckedLinear:
    lower = -np.inf if given.lower is None else given.lower, f"{prefix}lower"
    upper = np.inf if given.upper is None else given.upper, f"{prefix}upper"
    if given.equal is not None:
        if given.lower is not None or given.upper is not None:
            raise InputError(f"give either {prefix}equal, or {prefix}lower and {prefix}upper")
        lower = upper = given.equal, f"{prefix}equal"
    if (share := positive(given.may_fail, f"{prefix}may_fail", or_zero=True)) >= 1:
        raise InputError(f"{prefix}may_fail is a share of the rows and must be below 1, not {share:g}")
    names = _listed_names(given.names)
    A = team.matrix_or_operators(given.A, f"{prefix}A") if isinstance(given.A, data.RowBlocks) else given.A
    if isinstance(A, LinearOperator | OperatorBlocks):
        m, named = A.shape[0], Named(f"{prefix}names", names)
        lower, upper = ((data.flattened(side, m), name) for side, name in (lower, upper))
        data.row_orders(named, [Named(name, data.entry_names(side)) for side, name in (lower, upper)])
        low, high = (
            vector(data.in_row_order(named, side, name), name, m, finite=False)
            for side, name in (lower, upper)
        )
        norms = None if given.row_norms is None else vector(given.row_norms, f"{prefix}row_norms", m)
        if norms is not None and (norms < 0).any():
            raise InputError(f"{prefix}row_norms is negative in row {norms.argmin()} (counting from 0)")
        block = CheckedLinear(f"{prefix}A", A, low, high, given.names, norms)
    elif given.row_norms is not None:
        raise InputError(f"{prefix}row_norms is for a LinearOperator; a matrix's norms are computed")
    else:
        A = team.rows(data.without_sides(A, lower[0], upper[0]), f"{prefix}A")
        lower, upper = ((data.flattened(side, len(A)), name) for side, name in (lower, upper))
        sides = [team.numbers(data.with_id_column(side, given.A), name) for side, name in (lower, upper)]
        if names is not None and not data.is_default(team.named(A).names):
            names = None  # they are only for reports, since A has names of its own
        low, high = team.paired(A, *sides, names=names)
        block = CheckedLinear(A.name, A, low, high, given.names)
    if given.names is not None and len(given.names) != (m := block.A.shape[0]):
        raise InputError(f"{prefix}names has {len(given.names)} entries but {block.name} has {m} rows")
    return replace(block, may_fail=int(share * block.A.shape[0] * (1 + _SHARE_ROUNDING)))


def _check_balls(team: Team, given: Ball, prefix: str) -> CheckedSmooth:
    center = data.as_table(given.center)
    if not is_file(center) and not isinstance(center, LocalPart | data.RowBlocks) and np.ndim(center) < 2:
        name = f"{prefix}center"
        center = ArrayRows(vector(center, name)[None], name, data.as_header(data.entry_names(center)))
    centers, radii = team.rows(center, f"{prefix}center"), team.numbers(given.radius, f"{prefix}radius")
    if not isinstance(radii, Rows):
        radii = team.rows(np.broadcast_to(radii, len(centers)), f"{prefix}radius", ndim=1)
    (radii,) = team.paired(centers, radii)
    parts = functions.ball_value, functions.ball_gradient, functions.ball_hessian
    return CheckedSmooth(
        f"{prefix}Ball", *parts, (centers, radii), centers.shape[1], exact=True, header=_header(centers)
    )


def _check_quadratic(team: Team, given: Quadratic, prefix: str) -> CheckedSmooth:
    source = team.whole(given.Q, f"{prefix}Q")
    Q = source.array.astype(np.float64)
    if Q.shape[0] != Q.shape[1]:
        raise InputError(f"{prefix}Q must be square, but its shape is {Q.shape}")
    data.require_finite(Q, f"{prefix}Q")
    Q = (Q + Q.T) / 2
    tested = Q.shape[0] <= _LARGEST_TESTED_Q
    if tested and not _semidefinite(dense(Q)):
        raise InputError(f"{prefix}Q has a negative eigenvalue, so the constraint is not convex")
    c = data.in_column_order(source.columns, given.c, f"{prefix}c")
    c, upper = vector(c, f"{prefix}c", Q.shape[0]), vector(given.upper, f"{prefix}upper", 1)[0]
    parts = functions.quadratic_value, functions.quadratic_gradient, functions.quadratic_hessian
    g, jac, hess = (partial(part, Q, c, upper) for part in parts)
    return CheckedSmooth(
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
    return bool(np.linalg.eigvalsh(Q / size / size[:, None]).min(initial=0) >= -_EIGENVALUE_ROUNDING * len(Q))
