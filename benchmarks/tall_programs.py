"""Programs with few unknowns and very many rows, and the loop that an expert would write for linear ones."""

from typing import NamedTuple

import numpy as np

import parsolve as ps

BOX = 1e6  # keeps the loop's first programs bounded
MOST_PASSES = 100  # on ill-conditioned columns, HiGHS may never meet the rows that it is given


class Program(NamedTuple):
    """Minimize c·x subject to A @ x ≤ b, x ≥ lo and, if there is a `budget`, budget·x = 1."""

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lo: np.ndarray
    budget: np.ndarray | None = None


def _least_largest_error(columns, y):
    m, n = columns.shape
    A = np.full((2 * m, n + 1), -1.0)
    A[:m, :n], A[m:, :n] = columns, -columns
    return Program(np.eye(n + 1)[n], A, np.append(y, -y), np.full(n + 1, -np.inf))


def minimax(m, n, rng):
    """The best polynomial for a function with a kink, on a fine grid."""
    s = np.linspace(-1, 1, m // 2)
    return _least_largest_error(np.polynomial.chebyshev.chebvander(s, n - 2), np.abs(s - 0.2) + np.sin(3 * s))


def regression(m, n, rng):
    """An L∞ fit to data with bounded noise."""
    X = rng.standard_normal((m // 2, n - 1))
    return _least_largest_error(X, X @ rng.standard_normal(n - 1) + rng.uniform(-1, 1, m // 2))


def centre(m, n, rng):
    """The largest ball in a polytope."""
    A = rng.standard_normal((m, n))
    A[:, -1] = np.linalg.norm(A[:, :-1], axis=1)
    b = A[:, :-1] @ rng.standard_normal(n - 1) + A[:, -1] * rng.uniform(1, 2, m)
    return Program(-np.eye(n)[-1], A, b, np.full(n, -np.inf))


def portfolio(m, n, rng):
    """The long-only portfolio whose worst return, over m scenarios of a factor model, is best."""
    A = rng.standard_normal((m, n)) * rng.uniform(0.01, 0.05, n)
    A += rng.standard_normal((m, 3)) @ rng.normal(0, 0.01, (3, n)) - rng.uniform(0, 0.01, n)
    A[:, -1], last = 1, np.eye(n)[-1]
    return Program(-last, A, np.zeros(m), np.where(last, -np.inf, 0), 1 - last)


def nearest_point(m, n, rng):
    """The arguments of `minimize` for the point of a polytope that is nearest to one outside it."""
    A, p = rng.standard_normal((m, n)), rng.normal(0, 5, n)
    rows = ps.Linear(A, upper=A @ rng.standard_normal(n) + rng.uniform(0.1, 1, m))
    return {"cost": lambda x: (x - p) @ (x - p) / 2, "constraints": rows, "jac": lambda x: x - p}


def hard_margin(m, n, rng):
    """The same for the plane that parts two classes most widely. The last unknown is its intercept."""
    X, weighed = rng.standard_normal((m, n)), np.append(np.ones(n - 1), 0)
    normal = weighed * rng.standard_normal(n)
    normal /= np.linalg.norm(normal)
    classes = np.sign(X @ normal - 0.3)[:, None]
    X[:, -1] = 1
    rows = ps.Linear(classes * X + 0.05 * normal, lower=1)
    return {"cost": lambda w: weighed @ w**2 / 2, "constraints": rows, "jac": lambda w: weighed * w}


def row_generation(program):
    """HiGHS on a few rows; add the most violated ones and go on from the basis. The least cost and passes."""
    import highspy

    (c, A, b, lo, budget), solver = program, highspy.Highs()
    (m, n), columns = A.shape, np.arange(len(c), dtype=np.int32)
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("primal_feasibility_tolerance", 1e-9)
    solver.addVars(n, np.maximum(lo, -BOX), np.full(n, BOX))
    solver.changeColsCost(n, columns, c)
    if budget is not None:
        solver.addRow(1, 1, n, columns, budget)
    rows, passes = np.linspace(0, m - 1, 10 * n).astype(int), 0
    while (k := len(rows)) and passes < MOST_PASSES:
        solver.addRows(
            k, np.full(k, -np.inf), b[rows], k * n, n * np.arange(k), np.tile(columns, k), A[rows].ravel()
        )
        solver.run()
        excess, passes = A @ np.array(solver.getSolution().col_value) - b, passes + 1
        rows = np.flatnonzero(excess > 1e-8)
        if len(rows) > 4 * n:
            rows = rows[np.argpartition(excess[rows], -4 * n)[-4 * n :]]
    return solver.getObjectiveValue(), passes
