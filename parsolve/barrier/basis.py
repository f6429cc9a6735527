"""A basis T of the unknowns, x = T·u, in which the columns are far from parallel and u is of order 1.

Timestamps beside a column of ones differ from it in the ninth digit, and a Gram matrix squares that away. So
a column that nearly lies in the span of the others is replaced by what is left of it outside that span. The
Gram matrix of the new columns is formed from the rows again, which wins back up to eight digits a round, as
in repeated Cholesky QR (Fukaya et al., 2020). The other columns stay, and so does their sparsity.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from parsolve.backends import Sum
from parsolve.barrier.functions import LinearCost
from parsolve.barrier.parts import LinearPart, Part
from parsolve.barrier.problem import LEAST_UNIT, Problem
from parsolve.barrier.smooth_part import SmoothPart
from parsolve.linalg.differences import forward_stencil

_PARALLEL = 1e-8  # the squared sine, of a column's angle to the others, from which a basis is worth its cost
_APART = 1e-3  # the squared sine that the columns of a new basis keep
_NOISE = 4e-15  # a column that cancels to this share of its terms depends on the others exactly
_ROUNDS = 6  # two or three win back all digits; the rest are for columns that are promoted late
_FEW_UNKNOWNS = 50  # up to this many, it costs little if T is dense and all bounds become rows
_SAMPLE = 64  # rows for each column; if so many show no parallels, the rest is not read
_RESOLVED = 1e-12  # of x; a length that rounding cannot resolve says only that x is a stationary point
_SHORT, _LONG = 1e-2, 1e3  # lengths for which the unit 1 serves
_STEPS = 1e-12, 1e-8, 1e-4, 1.0  # tried in turn, until a gradient changes
_VISIBLE = 1e-11  # the relative change of a gradient that is taken for curvature


@np.errstate(all="ignore")
def choose_basis(problem: Problem, x: np.ndarray, stalled: bool = False) -> np.ndarray | None:
    """T for a solve from x, or None if the caller's own unknowns serve.

    If a solve has `stalled` at x, rows count by their nearness to x: a far one may have hidden the trouble.
    """
    units = problem.units if problem.linear else lengths(problem, x)
    if (T := _find_parallels(problem, x, units, stalled)) is not None:
        return T
    serve = problem.linear or are_ordinary(units)
    return None if serve and not stalled else np.diag(units)


def are_ordinary(units: np.ndarray) -> bool:
    return bool(units.min() >= _SHORT and units.max() <= _LONG)


@np.errstate(all="ignore")
def lengths(problem: Problem, x: np.ndarray) -> np.ndarray:
    """For each unknown of a nonlinear program, the least distance over which some part of it changes much."""
    cost, shards, (lo, hi) = problem.cost, problem.shards, problem.box
    found = [hi - lo]
    if not isinstance(cost, LinearCost):
        bends = np.diag(cost.hessian(x)) if cost.has_hessian else _bends(cost.gradient, x, problem.box)
        found.append(_lengths_of(0.0, cost.gradient(x), bends))
    if not problem.polyhedral:
        fields = Sum(), Sum(problem.n), Sum(problem.n)
        found.append(_lengths_of(*shards.reduce(_summed_rows, x, into=fields)))
    if problem.m:
        even, (entries,) = problem.even_units(), shards.reduce(_entries, x, LinearPart, into=(Sum(len(x)),))
        found.append(np.where(entries > 0, even * problem.extent(even), np.inf))
    least = np.where(np.array(found) > 0, found, np.inf).min(axis=0)
    known = (least < np.inf) & (least > _RESOLVED * np.abs(x))
    typical = np.median(least[known]) if known.any() else 1.0
    return np.exp2(np.round(np.log2(np.where(known, least, typical).clip(LEAST_UNIT, 1 / LEAST_UNIT))))


def _lengths_of(height: float, gradient: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """How far each unknown must go to change a function by `height` plus what its parabolas can fall."""
    curved = bends > 0
    change = height + (gradient[curved] ** 2 / bends[curved]).sum()
    return np.where(curved, np.sqrt(change / bends), change / np.abs(gradient))


def _summed_rows(part: Part, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The size, gradient and second derivatives of a weighted sum of the curved rows."""
    if not isinstance(part, SmoothPart):
        return 0.0, np.zeros(len(x)), np.zeros(len(x))
    weights = 1 / np.asarray(part.sides.scale)

    def gradient(point: np.ndarray) -> np.ndarray:
        return weights @ part.jacobian(point)

    bends = np.diag(part.curvature(x, weights)) if part.block.hess else _bends(gradient, x, part.box)
    return weights @ np.abs(part.values(x)), gradient(x), bends


@np.errstate(all="ignore")
def _bends(gradient: Callable[[np.ndarray], np.ndarray], x: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The diagonal of a Hessian, by differences over the shortest step that shows it."""
    here, bends = gradient(x), np.zeros(len(x))
    for j in range(len(x)):
        for step in _STEPS:
            moved = _moved(x, j, step * max(1, abs(x[j])), box)
            if abs(change := gradient(moved)[j] - here[j]) > _VISIBLE * abs(here[j]):
                bends[j] = change / (moved[j] - x[j])
                break
    return bends


def _moved(x: np.ndarray, j: int, step: float, box: np.ndarray) -> np.ndarray:
    """x with entry j moved by `step`, but at most half of the way to a bound."""
    return np.where(np.arange(len(x)) == j, forward_stencil(x, np.full(len(x), step), *(x + box) / 2)[0], x)


def _find_parallels(problem: Problem, x: np.ndarray, units: np.ndarray, stalled: bool) -> np.ndarray | None:
    """A basis without nearly parallel columns, or None if the program has none."""
    n, (lo, hi), own = problem.n, problem.box, np.diag(units)
    loose = lo < hi
    slopes = _sampled_gradients(problem, x, units)

    def gram_in(T: np.ndarray, stride: int = 1) -> np.ndarray:
        arguments = T if n <= _FEW_UNKNOWNS else sp.csr_array(T), x, units, stride, stalled
        (gram,) = problem.shards.reduce(Part.gram, *arguments, into=(Sum(n, n),), is_pass=stride == 1)
        return gram + (slopes @ T).T @ (slopes @ T)

    if (stride := problem.m // (_SAMPLE * n)) > 1 and not stalled:
        sample = gram_in(own, stride)
        if np.diag(sample).all() and not _has_parallels(sample, loose):
            return None
    if not np.isfinite(gram := gram_in(own)).all():
        return None
    # In a large program with few rows, slack columns span all others, and their bounds tell them apart.
    # What can be parallel there are the columns that are free, or that have an entry in most rows.
    (entries,) = problem.shards.reduce(_entries, x, Part, into=(Sum(n),))
    suspects = loose & ((np.isinf(lo) & np.isinf(hi)) | (2 * entries >= problem.m))
    choices = [suspects]
    if (stalled or problem.m >= 2 * n or n <= _FEW_UNKNOWNS) and (suspects != loose).any():
        choices.insert(0, loose)
    found = (_separated(gram_in, gram, units, among) for among in choices if _has_parallels(gram, among))
    return next((T for T in found if T is not None), None)


def _separated(
    gram_in: Callable[[np.ndarray], np.ndarray], gram: np.ndarray, units: np.ndarray, among: np.ndarray
) -> np.ndarray | None:
    """A basis that sets the columns `among` apart, or None if those that depend on others do so exactly."""
    n, own, T, norms = len(units), np.diag(units), np.diag(units), np.sqrt(np.diag(gram))
    pending, kept = among & (norms > 0), np.zeros(n, dtype=bool)
    for _ in range(_ROUNDS):
        # Columns that were kept stay so: a new one may be nothing but the error of its projection.
        shares = _projections(gram, kept, pending)
        left = gram[np.ix_(pending, pending)] - gram[np.ix_(pending, kept)] @ shares
        promoted = np.flatnonzero(pending)[_apart(left, np.diag(gram)[pending], _APART)]
        kept[promoted], pending[promoted] = True, False
        if not pending.any():
            break
        T[:, pending] -= T[:, kept] @ _projections(gram, kept, pending)
        gram = gram_in(T)
        vanished = pending & (np.sqrt(np.diag(gram)) <= _NOISE * (norms / units) @ np.abs(T))
        pending &= ~vanished
    T[:, ~kept] = own[:, ~kept]
    changed = (own != T).any(axis=0)
    growth = norms[changed] / np.sqrt(np.diag(gram)[changed])
    if growth.max(initial=0) ** 2 * _PARALLEL < 1:
        return None
    T[:, changed] *= growth
    return T


def _has_parallels(gram: np.ndarray, among: np.ndarray) -> bool:
    among = among & (np.diag(gram) > 0)
    return bool(len(_apart(gram[np.ix_(among, among)], np.diag(gram)[among], _PARALLEL)) < among.sum())


def _apart(gram: np.ndarray, squares: np.ndarray, least: float) -> np.ndarray:
    """Columns with over the share `least` of their `squares` outside the span of those before."""
    scaled = gram / np.sqrt(squares) / np.sqrt(squares)[:, None]
    if not np.diag(scaled).max(initial=0) > least:
        return np.empty(0, dtype=np.intp)
    _, order, rank, _ = la.lapack.dpstrf(scaled, tol=least)
    return order[:rank] - 1


def _projections(gram: np.ndarray, onto: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The coefficients of the combinations of `onto` that are nearest to the `columns`."""
    norms, others = np.sqrt(np.diag(gram)[onto])[:, None], np.sqrt(np.diag(gram)[columns])
    shares = np.linalg.solve(gram[np.ix_(onto, onto)] / norms / norms.T, gram[np.ix_(onto, columns)] / norms)
    return np.where(np.abs(shares) > _NOISE * others, shares / norms, 0)


def _entries(part: Part, x: np.ndarray, kind: type) -> tuple[np.ndarray]:
    """The nonzeros of each column, in the parts of this `kind`."""
    return ((part.jacobian(x) != 0).sum(axis=0) if isinstance(part, kind) else np.zeros(len(x)),)


def _sampled_gradients(problem: Problem, x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Unit gradients of the cost, and of the few curved rows' sum, around x. They stand in for rows."""
    functions: list[Callable[[np.ndarray], np.ndarray]]
    functions = [] if isinstance(problem.cost, LinearCost) else [problem.cost.gradient]
    if not problem.polyhedral and problem.m < 2 * problem.n:  # more rows show the columns by themselves
        functions.append(lambda point: problem.audit(point, np.ones(problem.m)).slope)
    if not functions:
        return np.empty((0, problem.n))
    points = [x, *(_moved(x, j, units[j], problem.box) for j in range(problem.n))]
    rows = np.array([function(point) for function in functions for point in points])
    rows = rows / np.linalg.norm(rows * units, axis=1, keepdims=True)
    return rows[np.isfinite(rows).all(axis=1)]
