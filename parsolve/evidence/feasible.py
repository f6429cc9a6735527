"""Checks of `parsolve feasible`: the point's violation, and the Farkas certificate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parsolve.data import ArrayRows, Model, Rows, as_rows, is_model, read_model
from parsolve.evidence import Finding, column_values, in_blocks, row_values

_NOISE = 1e-12  # of a sum, as a share of its terms' sizes: it counts as zero
_LAST_DIGITS = 1e-14  # of a sum, as a share of its terms' sizes: what another order of summation may change


class System(NamedTuple):
    """lower ≤ A @ x ≤ upper and lo ≤ x ≤ hi."""

    A: Rows
    lower: np.ndarray
    upper: np.ndarray
    lo: np.ndarray
    hi: np.ndarray


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    (A, lower, upper, lo, hi), _ = read_system(inputs)
    x, status = np.asarray(fields["x"], dtype=np.float64), fields["status"]
    yield Finding(x.shape == lo.shape and np.all((lo <= x) & (x <= hi)), "x lies within the bounds")
    worst, squares, rounding = np.float64(0), 0.0, 0.0
    for rows, block in in_blocks(A):
        products = block @ x
        excess = products - np.clip(products, lower[rows], upper[rows])
        worst, squares = np.maximum(worst, np.abs(excess).max()), squares + excess @ excess
        rounding = max(rounding, _LAST_DIGITS * (abs(block) @ np.abs(x)).max())
    claimed = fields["max_violation"]
    yield Finding(
        abs(worst - claimed) <= rounding + _LAST_DIGITS * worst, f"x violates the rows by {worst:.6g}"
    )
    if status == "feasible":
        yield Finding(worst <= inputs["tol"], f"that is within the tolerance {inputs['tol']:g}")
    elif status == "converged":
        norm, wanted = np.sqrt(squares), inputs["discrepancy"]
        yield Finding(norm <= wanted * (1 + _NOISE), f"the violations' norm {norm:.6g} is within {wanted:g}")
    elif status == "infeasible":
        yield from farkas(A, lower, upper, lo, hi, fields["certificate"])
    else:
        yield Finding(status in ("stalled", "limit", "interrupted"), f"the status is {status}")


def farkas(
    A: Rows, lower: np.ndarray, upper: np.ndarray, lo: np.ndarray, hi: np.ndarray, y: np.ndarray
) -> Iterator[Finding]:
    """Whether y proves that no x with lo ≤ x ≤ hi has lower ≤ A @ x ≤ upper."""
    if np.shape(y) != (len(A),) or not np.isfinite(y).all():
        yield Finding(False, "the certificate has one finite entry per row")
        return
    sides = np.where(y > 0, upper, np.where(y < 0, lower, 0))
    yield Finding(np.isfinite(sides).all(), f"its {np.count_nonzero(y)} multipliers weigh finite sides")
    z, sizes = np.zeros(len(lo)), np.zeros(len(lo))
    for rows, block in in_blocks(A):
        z += block.T @ y[rows]
        sizes += abs(block).T @ np.abs(y[rows])
    corner = np.where(z > 0, lo, np.where(z < 0, hi, 0))
    is_open = np.isinf(corner)
    noise = np.max(np.abs(z[is_open]) / sizes[is_open], initial=0)
    yield Finding(noise <= _NOISE, f"where a bound is infinite, Aᵀy is {noise:.1e} of its terms at most")
    corner[is_open] = 0
    gap = z @ corner - y @ sides
    rounding = _LAST_DIGITS * (sizes @ np.abs(corner) + np.abs(y) @ np.abs(sides))
    yield Finding(gap > rounding, f"over the bounds, (Aᵀy)·x exceeds what the sides allow by {gap:.6g}")


def read_system(inputs: dict[str, Any]) -> tuple[System, Model | None]:
    """The constraints that a command was given, and the model if they came from one."""
    file = inputs["matrix"]
    if is_model(file.path):
        model = read_model(file.path)
        A = ArrayRows(model.A, file.path)
        return System(A, model.lower, model.upper, model.column_lower, model.column_upper), model
    rows = as_rows(file, "A")
    lower = row_values(inputs["lower"], -np.inf, rows, file)
    upper = row_values(inputs["upper"], np.inf, rows, file)
    lo, hi = inputs["bounds"]
    lo, hi = column_values(lo, -np.inf, rows), column_values(hi, np.inf, rows)
    return System(rows, lower, upper, lo, hi), None
