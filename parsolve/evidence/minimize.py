"""Checks of `parsolve minimize`: a feasible point with a duality gap or a ray, or a Farkas certificate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.data import Rows, dense
from parsolve.evidence import Finding, column_values, in_blocks
from parsolve.evidence.feasible import farkas, read_system

_NOISE = 1e-12  # of a sum, as a share of its terms' sizes
_LAST_DIGITS = 1e-14  # of a sum, as a share of its terms' sizes: what no choice of floats could remove
_CANCELLED = 1e-13  # a residual below this share of its terms is exact for rows changed by as little
_ROUNDING_SHARE = 2e-7  # of the terms of Σ yᵢ·rowᵢ, which the gap may be compared with
_MOST_ROUNDING = 1e4  # the factor by which that may widen the tolerance
_CANCELLING = 1e-5  # of a row's terms, which its violation may be compared with where they cancel
_COSTLESS = 1e-4  # of the largest cost: the least size of a column that has none
_MOST_FACTORED = 5000  # unknowns; a dense factor of more would not fit
_LEEWAY = 2  # the factor on tol that allows for another order of summation


class _Program(NamedTuple):
    """Minimize c·x. The stated objective is sense·c·x + offset."""

    A: Rows
    lower: np.ndarray
    upper: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    c: np.ndarray
    sense: float = 1.0
    offset: float = 0.0


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    lp, status, tol = _program(inputs), fields["status"], inputs["tol"]
    x = _vector(fields["x"], len(lp.c))
    yield Finding((np.isfinite(x) & (lp.lo <= x) & (x <= lp.hi)).all(), "x lies within the bounds")
    objective, size = lp.sense * (lp.c @ x) + lp.offset, np.abs(lp.c) @ np.abs(x) + abs(lp.offset)
    yield Finding(
        abs(objective - fields["fun"]) <= _NOISE * size,
        f"the objective at x is {objective:.12g}; the result says {fields['fun']:.12g}",
    )
    products, terms = _products(lp.A, x)
    nearest = np.clip(products, lp.lower, lp.upper)
    outside = np.abs(products - nearest)
    worst = outside.max(initial=0)
    yield Finding(
        abs(worst - fields["max_violation"]) <= _LAST_DIGITS * (worst + terms.max(initial=0)),
        f"x violates the rows by {worst:.6g}",
    )
    if status in ("converged", "unbounded"):
        relative = (outside / np.maximum(np.maximum(1, np.abs(nearest)), _CANCELLING * terms)).max(initial=0)
        yield Finding(relative <= _LEEWAY * tol, f"the relative violation is {relative:.3g}; tol is {tol:g}")
    if status == "converged":
        y, z = _vector(fields["multipliers"], len(lp.A)), _vector(fields["bound_multipliers"], len(x))
        yield from _duality(lp, x, products, y, z, tol)
    elif status == "unbounded":
        yield from _ray(lp, _vector(fields["ray"], len(x)))
    elif status == "infeasible":
        yield from farkas(lp.A, lp.lower, lp.upper, lp.lo, lp.hi, fields["certificate"])
    else:
        yield Finding(status in ("stalled", "limit", "interrupted"), f"the status is {status}")


def _duality(
    lp: _Program, x: np.ndarray, products: np.ndarray, y: np.ndarray, z: np.ndarray, tol: float
) -> Iterator[Finding]:
    slacks = np.append(_slacks(y, products, lp.lower, lp.upper), _slacks(z, x, lp.lo, lp.hi))
    weights = np.append(y, z)
    yield Finding(
        np.isfinite(slacks + weights).all(),
        f"the {np.count_nonzero(weights)} multipliers weigh finite sides and bounds",
    )
    residual, terms = lp.c + z, np.abs(lp.c)
    for rows, block in in_blocks(lp.A):
        residual += block.T @ y[rows]
        terms += abs(block).T @ np.abs(y[rows])
    floor = (_COSTLESS * np.abs(lp.c).max() or 1) * (lp.c == 0)
    relative = (np.abs(residual) / (terms + floor)).max()
    yield Finding(relative <= _LEEWAY * tol, f"c + Aᵀy + z is {relative:.3g} of its terms at most")
    unit = max(1, abs(lp.c @ x))
    allowed = _LEEWAY * tol * np.clip(_ROUNDING_SHARE * terms @ np.abs(x), unit, _MOST_ROUNDING * unit)
    # The last digits of the residual are the rounding of this very sum.
    real = np.sign(residual) * np.maximum(np.abs(residual) - _LAST_DIGITS * terms, 0)
    gap = np.abs(weights) @ np.abs(slacks) + np.abs(real) @ np.abs(x)
    yield Finding(gap <= allowed, f"the duality gap is {gap:.3g}")
    is_exact = not (np.abs(residual) > _CANCELLED * terms).any()
    if len(x) > _MOST_FACTORED:
        yield Finding(is_exact, "with so many unknowns, c + Aᵀy + z must be rounding noise in every column")
    elif not is_exact and np.isfinite(gap):
        gain = _hidden_gain(lp, x, products, residual)
        yield Finding(gain <= allowed, f"along nearly parallel columns, c + Aᵀy + z can hide {gain:.3g}")


def _hidden_gain(lp: _Program, x: np.ndarray, products: np.ndarray, residual: np.ndarray) -> float:
    """The most that residual·d can be, for steps d that take the rows about as far as their sides.

    Where columns nearly cancel, such a step is far longer than x, and a residual that is small beside its
    terms still hides a better point. With each row and bound divided by its room, and R their triangular
    factor, the steps are those with ‖R·d‖² up to the number of rows.
    """
    n, unit = len(x), np.zeros(len(x))
    room = np.minimum(np.abs(lp.upper - products), np.abs(products - lp.lower))
    # A row at its side may still be left inward: by about as much as the others are, for its size.
    for _, block in in_blocks(lp.A):
        unit = np.maximum(unit, dense(abs(block).max(axis=0)).ravel())
    unit = 1 / np.where(unit > 0, unit, 1)
    _, sizes = _products(lp.A, unit)
    counted = (sizes > 0) & (room < np.inf)
    if not counted.any():
        return 0.0
    typical = np.median(room[counted] / sizes[counted])
    typical = max(typical, _NOISE * np.abs(x / unit).max()) or 1.0
    weights = np.where(counted, 1 / np.where(counted, np.maximum(room, typical * sizes), 1), 0)
    R = np.diag(1 / np.maximum(np.maximum(lp.hi - x, x - lp.lo) / unit, _NOISE * typical))
    for rows, block in in_blocks(lp.A):
        for start in range(0, block.shape[0], height := max(n, 2**20 // n)):
            piece = slice(start, start + height)
            weighted = dense(block[piece]) * unit * weights[rows][piece, None]
            R = np.asarray(np.linalg.qr(np.vstack((R, weighted)), mode="r"))
    norms = np.linalg.norm(R, axis=0)
    norms[norms == 0] = 1
    _, singular, directions = np.linalg.svd(R / norms)
    seen = singular > _LAST_DIGITS * singular[0]  # along the rest, the columns cancel exactly
    steps = directions[seen] @ (residual * unit / norms) / singular[seen]
    return float(np.sqrt(counted.sum()) * np.linalg.norm(steps))


def _slacks(weights: np.ndarray, found: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The distance to the side that each multiplier weighs."""
    return np.where(weights > 0, high, np.where(weights < 0, low, found)) - found


def _ray(lp: _Program, ray: np.ndarray) -> Iterator[Finding]:
    fall = -lp.c @ ray
    yield Finding(
        fall > _NOISE * np.abs(lp.c) @ np.abs(ray), f"along the ray, the objective gains {fall:.6g} a step"
    )
    yield Finding(np.isinf(np.where(ray > 0, lp.hi, lp.lo)[ray != 0]).all(), "no bound stops the ray")
    rates, terms = _products(lp.A, ray)
    stopping = np.isfinite(np.where(rates > 0, lp.upper, lp.lower)) & (np.abs(rates) > _NOISE * terms)
    yield Finding(not stopping.any(), f"{stopping.sum()} rows stop the ray")


def _products(A: Rows, x: np.ndarray) -> np.ndarray:
    """A @ x and |A| @ |x|."""
    found = np.zeros((2, len(A)))
    for rows, block in in_blocks(A):
        found[:, rows] = block @ x, abs(block) @ np.abs(x)
    return found


def _vector(field: ArrayLike, size: int) -> np.ndarray:
    return np.asarray(field, dtype=np.float64).reshape(size)


def _program(inputs: dict[str, Any]) -> _Program:
    system, model = read_system(inputs)
    if model is None:
        return _Program(*system, column_values(inputs["cost"], 0.0, system[0]))
    sense = -1.0 if model.maximize else 1.0
    return _Program(*system, sense * model.cost, sense, model.offset)
