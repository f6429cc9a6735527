"""Seeded programs with a known answer, in awkward units, with offsets, or on nearly parallel columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from barrier_programs import KINDS, LP

import parsolve as ps

INF = np.inf


@dataclass
class Case:
    solve: Callable
    status: str
    least: float | None
    slack: float
    """How far from `least` the cost may be."""
    rounding: float
    """How far stating the program in floats may have moved `least`."""

    def outcome(self, **options):
        """Whether the solve gives a verdict. Asserts that it is right, and that the gap covers the error."""
        result = self.solve(workers=1, **options)
        error = 0 if self.least is None else abs(result.fun - self.least)
        assert error <= result.gap + self.rounding, f"{result.status}: error {error}, gap {result.gap}"
        if result.status in ("stalled", "limit"):
            return False
        assert result.status == self.status
        assert error <= self.slack + self.rounding, f"error {error}"
        return True


def units(rng, size):
    """One for all, or one for each."""
    return 10 ** rng.uniform(-8, 8, size if rng.random() < 0.5 else 1) * np.ones(size)


def shuffled(rng, lp):
    i, j = rng.permutation(len(lp.A)), rng.permutation(len(lp.c))
    return LP(lp.c[j], lp.A[i][:, j], lp.lower[i], lp.upper[i], lp.lo[j], lp.hi[j])


def linear_case(rng, lp, status, least, slack, rounding):
    return Case(partial(shuffled(rng, lp).solve, sparse=rng.random() < 0.3), status, least, slack, rounding)


def linear_in_other_units(rng):
    lp = rng.choice(KINDS)(rng)
    (status, least), (m, n), cost = lp.highs(), lp.A.shape, units(rng, 1)[0]
    size, lp = cost * max(1, abs(least or 0)), lp.rescaled(units(rng, m), units(rng, n), cost)
    return linear_case(rng, lp, status, least and least * cost, 1e-6 * size, 1e-11 * size)


def linear_far_from_the_origin(rng):
    lp = rng.choice(KINDS)(rng)
    status, least = lp.highs()
    shift = np.round(10 ** rng.uniform(3, 8) * rng.standard_normal(len(lp.c)))
    sides = lp.lower + lp.A @ shift, lp.upper + lp.A @ shift
    moved = LP(lp.c, lp.A, *sides, lp.lo + shift, lp.hi + shift)
    least, rounding = None if least is None else least + lp.c @ shift, 1e-13 * np.abs(shift).sum()
    return linear_case(rng, moved, status, least, 1e-4, rounding)


def parallel_columns(rng):
    """Columns B = basis·M that are nearly parallel, with the well-conditioned `basis`, and M."""
    m, kind = rng.integers(20, 200), rng.integers(3)
    if kind == 0:  # timestamps
        offset, span = 1.7e9, 2.0 ** rng.integers(3, 20)
        s = rng.integers(0, 1024, (m, rng.integers(1, 3))) / 1024
        M = np.diag(np.append(np.full(s.shape[1], span), 1))
        M[-1, :-1] = offset
    elif kind == 1:  # a polynomial in calendar years
        degree, t = rng.integers(2, 4), rng.integers(0, 512, m) / 512
        s = t[:, None] ** np.arange(degree, 0, -1)
        powers = (np.polynomial.Polynomial([1990, 32]) ** k for k in range(degree, -1, -1))
        M = np.array([np.pad(p.coef, (0, degree + 1 - len(p.coef)))[::-1] for p in powers]).T
    else:  # features with large offsets
        s = rng.integers(-1024, 1024, (m, rng.integers(1, 6))) / 512
        M = np.eye(s.shape[1] + 1)
        M[-1, :-1] = np.round(10 ** rng.uniform(3, 8, s.shape[1]))
    basis = np.column_stack((s, np.ones(m)))
    return basis @ M, basis, M


def uniform_fit(rng):
    """On nearly parallel columns; at times with bounds, an equation, a far row, or an offset in the data."""
    B, basis, M = parallel_columns(rng)
    (m, n), inverse = B.shape, np.linalg.inv(M)
    y = basis @ rng.standard_normal(n) + rng.choice([0, 0.1, 1]) * np.sin(6 * basis[:, 0])
    usual = np.abs(inverse) @ np.ones(n)
    lo, hi = np.full((2, n + 1), [[-INF], [INF]])
    if (bounded := rng.integers(4)) == 1:
        lo[0], hi[0], lo[n] = -0.5 * usual[0], 0.5 * usual[0], 0
    elif bounded == 2:
        lo[:n], hi[:n] = -rng.choice([0.3, 100]) * usual, 100 * usual
    ones, free = np.ones((m, 1)), np.full(m, INF)
    A, lower, upper = np.block([[B, -ones], [B, ones]]), np.append(-free, y), np.append(y, free)
    plain = np.block([[basis, -ones], [basis, ones]])
    to_x = np.block([[inverse, np.zeros((n, 1))], [np.zeros(n), 1]])
    if (extra := rng.integers(4)) == 1:
        A[0, n] = plain[0, n] = 0
        lower[0] = upper[0]
    elif extra == 2:
        row = np.append(1 / usual, 0) * rng.standard_normal(n + 1)
        A[0], plain[0], upper[0] = row, row @ to_x, 1e3
    sizes, free = np.append(usual, 1), np.full(n + 1, INF)
    rows = (
        np.vstack((plain, to_x / sizes[:, None])),
        np.append(lower, lo / sizes),
        np.append(upper, hi / sizes),
    )
    c = np.eye(n + 1)[n]
    status, least = LP(c, *rows, -free, free).highs()
    terms = (np.abs(B) @ usual).max()
    return linear_case(rng, LP(c, A, lower, upper, lo, hi), status, least, 1e-5, 1e-7 + 1e-15 * terms)


def least_deviations_fit(rng):
    """On nearly parallel columns, with two slack columns for each of its equations."""
    B, basis, M = (part[:40] for part in parallel_columns(rng))
    (m, n), slacks = B.shape, np.kron([1, -1], np.eye(len(B)))
    y = basis @ rng.standard_normal(n) + 0.1 * rng.standard_normal(m)
    c, lo = np.repeat([0, 1 / m], [n, 2 * m]), np.repeat([-INF, 0], [n, 2 * m])
    lp, plain = (
        LP(c, np.hstack((columns, slacks)), y, y, lo, np.full(len(c), INF)) for columns in (B, basis)
    )
    terms = (np.abs(B) @ np.abs(np.linalg.inv(M))).sum(axis=1).max()
    return linear_case(rng, lp, *plain.highs(), 1e-5, 1e-7 + 1e-15 * terms)


def any_verdict_on_parallel_columns(rng):
    """Each column of a program gets a large multiple of the first. Bounds become rows."""
    lp = rng.choice(KINDS)(rng)
    (status, least), n = lp.highs(), len(lp.c)
    M = np.eye(n)
    M[0, 1:] = np.round(10 ** rng.uniform(2, 6)) * rng.integers(-2, 3, n - 1)
    rows, free = (
        (np.vstack((lp.A @ M, M)), np.append(lp.lower, lp.lo), np.append(lp.upper, lp.hi)),
        np.full(n, INF),
    )
    return linear_case(rng, LP(lp.c @ M, *rows, -free, free), status, least, 1e-4, 1e-12 * np.abs(M).sum())


def planted(rng, scales, shift, factor, mixing=None):
    """A curved program whose optimum is chosen first, in the unknowns x of v = mixing·(x − shift)/scales."""
    n = len(scales)
    P = (np.eye(n) if mixing is None else mixing) / scales
    best, m = rng.standard_normal(n), rng.integers(1, 3 * n)
    active = np.arange(m) < rng.integers(0, min(m, n - 1) + 1)
    normals, radii = rng.standard_normal((m, n)), rng.uniform(0.5, 2, m)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    room, row_units = np.where(active, 0, rng.uniform(0.1, 0.4, m)), units(rng, m)
    centers, kind = best - (radii - room)[:, None] * normals, rng.integers(3)
    slope = -(active * rng.uniform(0.5, 2, m)) @ normals

    def v(x):
        return P @ (x - shift)

    if kind == 0:
        A = normals @ P * row_units[:, None]
        A = sp.csr_array(A) if rng.random() < 0.3 else A
        rows = ps.Linear(A, upper=(normals @ best + room) * row_units + A @ shift)
    elif kind == 1 and mixing is None and np.ptp(scales) == 0:
        rows = ps.Ball(centers * scales + shift, radii * scales[0])
    else:
        rows = ps.Convex(
            lambda x: row_units * (((v(x) - centers) ** 2).sum(axis=1) - radii**2),
            lambda x: 2 * row_units[:, None] * (v(x) - centers) @ P,
        )
    bounds = None
    if rng.random() < 0.3:
        middle, width = np.linalg.solve(P, best) + shift, 5 * np.abs(np.linalg.inv(P)).sum(axis=1)
        bounds = middle - width * rng.uniform(0.1, 1, n), middle + width
    terms = np.abs(P) @ (np.abs(shift) + np.abs(np.linalg.solve(P, best)))
    errors = 1e-6 * factor, (1e-12 + 1e-14 * terms.sum()) * factor
    if (shape := rng.integers(3)) == 0 and active.any():
        c = factor * slope @ P
        return Case(
            partial(ps.minimize, c, rows, bounds=bounds),
            "converged",
            factor * slope @ best + c @ shift,
            *errors,
        )
    bend, bend_slope = (
        (np.square, lambda d: 2 * d)
        if shape == 1
        else (lambda d: np.hypot(1, d), lambda d: d / np.hypot(1, d))
    )
    if shape != 1:  # keep the cost from falling without end
        slope = slope / max(1, 2 * np.abs(slope).max())
    solve = partial(
        ps.minimize,
        lambda x: factor * (bend(v(x) - best).sum() + slope @ (v(x) - best)),
        rows,
        shift + (rng.random() < 0.5) * scales * rng.standard_normal(n) * (mixing is None)
        if rng.random() < 0.5
        else np.zeros(n),
        bounds,
        jac=lambda x: factor * (bend_slope(v(x) - best) + slope) @ P,
    )
    return Case(solve, "converged", factor * bend(np.zeros(n)).sum(), *errors)


def curved_in_other_units(rng):
    n = rng.integers(2, 6)
    return planted(rng, units(rng, n), np.zeros(n), units(rng, 1)[0])


def curved_far_from_the_origin(rng):
    n = rng.integers(2, 6)
    case = planted(rng, np.ones(n), 10 ** rng.uniform(3, 8) * rng.standard_normal(n), 1.0)
    return replace(case, slack=1e-4)


def curved_on_parallel_columns(rng):
    M = parallel_columns(rng)[2]
    return replace(planted(rng, np.ones(len(M)), np.zeros(len(M)), 1.0, M), slack=1e-4)


DISGUISES = (
    linear_in_other_units,
    linear_far_from_the_origin,
    uniform_fit,
    any_verdict_on_parallel_columns,
    curved_in_other_units,
    curved_far_from_the_origin,
    curved_on_parallel_columns,
    least_deviations_fit,
)
