"""A fit is optimal if no column of A that the bounds leave open makes an acute angle with the residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parsolve.data.rows import as_rows
from parsolve.evidence import Finding, column_values, in_blocks, row_values

_EPS = np.finfo(np.float64).eps


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    A = as_rows(inputs["matrix"], "A")
    n = A.shape[1]
    b = row_values(inputs["equal"], 0.0, A, inputs["matrix"])
    x = np.asarray(fields["x"], dtype=np.float64).reshape(n)
    lo, hi = column_values(inputs["bounds"][0], -np.inf, A), column_values(inputs["bounds"][1], np.inf, A)
    yield Finding((np.isfinite(x) & (lo <= x) & (x <= hi)).all(), "x is within its bounds")

    cost, gradient, squares = 0.0, np.zeros(n), np.zeros(n)
    for rows, block in in_blocks(A):
        residuals = block @ x - b[rows]
        cost += residuals @ residuals / 2
        gradient += residuals @ block
        squares += (block * block).sum(axis=0)
    length, norms = np.sqrt(2 * cost), np.sqrt(squares)
    rounding = 16 * _EPS * (length + norms @ abs(x))  # in the residuals, here and in the solve
    yield Finding(
        abs(np.sqrt(2 * fields["cost"]) - length) <= 1e-12 * length + rounding < np.inf,
        f"the cost is {cost:.12g}; the result says {fields['cost']:.12g}",
    )

    if fields["status"] == "converged":
        room = np.where(gradient > 0, x - lo, hi - x)
        is_open = (abs(gradient) * room > 2 * _EPS * cost) & (norms > 0)
        excess = (abs(gradient) / norms)[is_open].max(initial=0) - rounding
        cosine = excess / length if excess > 0 else 0.0
        yield Finding(
            cosine <= inputs["tol"],
            f"the residuals' largest cosine with a free column is {cosine:.3g}; tol is {inputs['tol']:g}",
        )
