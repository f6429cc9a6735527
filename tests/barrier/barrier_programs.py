"""Seeded linear programs of many awkward kinds, and what HiGHS and plain NumPy say about them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import parsolve as ps
from parsolve.barrier import working_set


def hold_few_rows(monkeypatch):
    """Make `auto` start from a handful of rows, so that a small program takes it through several rounds."""
    few = {
        "_SAMPLE": 2,
        "_SAMPLE_EACH": 1,
        "_LEADING_EACH": 1,
        "_TALL": 1,
        "_WORTH_HOLDING": 1,
        "_WIDE_ENTRIES": 0,
    }
    for name, value in few.items():
        monkeypatch.setattr(working_set, name, value)


@dataclass(frozen=True)
class LP:
    c: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    def solve(self, sparse=False, **options):
        rows = ps.Linear(sp.csr_array(self.A) if sparse else self.A, self.lower, self.upper)
        return ps.minimize(self.c, rows, bounds=(self.lo, self.hi), **options)

    def highs(self):
        """The status in parsolve's words, and the least cost."""
        A, b = np.vstack((self.A, -self.A)), np.append(self.upper, -self.lower)
        rest = {"A_ub": A[b < np.inf], "b_ub": b[b < np.inf], "bounds": np.column_stack((self.lo, self.hi))}
        if (found := linprog(self.c, **rest)).status == 0:
            return "converged", found.fun
        return ("infeasible" if linprog(0 * self.c, **rest).status == 2 else "unbounded"), None

    def rescaled(self, rows=1.0, columns=1.0, cost=1.0):
        """The same program in other units. Its least cost is `cost` times this one's."""
        A, lo, hi = (self.A * columns).T * rows, self.lo / columns, self.hi / columns
        return LP(cost * self.c * columns, A.T, self.lower * rows, self.upper * rows, lo, hi)

    def check(self, result, tol=1e-7):
        """Assert that the evidence proves the verdict."""
        x, A = result.x, self.A
        assert np.all((self.lo <= x) & (x <= self.hi))
        if result.status == "infeasible":
            y = result.certificate
            z = np.where(np.abs(y @ A) <= 1e-12 * (np.abs(y) @ np.abs(A)), 0, y @ A)
            assert -_most(-z, self.lo, self.hi) > _most(y, self.lower, self.upper)
            return
        nearest = np.clip(A @ x, self.lower, self.upper)
        assert np.all(np.abs(A @ x - nearest) <= tol * (1 + np.abs(nearest)) + 1e-12 * np.abs(A) @ np.abs(x))
        if result.status == "unbounded":
            ray = result.ray
            rates = np.where(np.abs(A @ ray) <= 1e-12 * np.abs(A) @ np.abs(ray), 0, A @ ray)
            assert self.c @ ray < 0
            assert np.isinf(np.where(rates > 0, self.upper, self.lower)[rates != 0]).all()
            assert np.isinf(np.where(ray > 0, self.hi, self.lo)[ray != 0]).all()
            return
        assert result.status == "converged", result.message
        y, z = result.multipliers, result.bound_multipliers
        assert np.abs(self.c + y @ A + z).max() <= tol * np.abs(self.c).max()
        dual = -_most(y, self.lower, self.upper) - _most(z, self.lo, self.hi)
        assert abs(self.c @ x - dual) <= tol * max(1, abs(dual))


def _most(weights, low, high):
    return weights @ np.where(weights > 0, high, np.where(weights < 0, low, 0))


def tall(rng, m=300, n=8):
    """Inequalities alone, with the origin outside."""
    A, free = rng.standard_normal((m, n)), np.full(n, np.inf)
    upper = A @ rng.normal(0, 3, n) + rng.uniform(0.1, 1, m)
    return LP(rng.standard_normal(n), A, np.full(m, -np.inf), upper, -free, free)


def mixed(rng, m=40, n=12):
    """Equations, ranges, free rows and every kind of bound."""
    A, x = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6), rng.normal(0, 3, n)

    def around(values, equations):
        widths = np.where(rng.random((2, len(values))) < 0.4, np.inf, rng.random((2, len(values))))
        widths[:, :equations] = 0
        return values - widths[0], values + widths[1]

    return LP(rng.standard_normal(n), A, *around(A @ x, n // 4), *around(x, 1))


def degenerate(rng, m=60, n=8):
    """Small integers, with half of the rows through one point: often there is no interior."""
    A, x = rng.integers(-2, 3, (m, n)) * 1.0, rng.integers(0, 3, n)
    upper = A @ x + rng.integers(0, 2, m) * rng.integers(0, 2, m).clip(rng.integers(0, 2) * (A[:, 0] > 0))
    return LP(rng.integers(-2, 3, n) * 1.0, A, np.full(m, -np.inf), upper, np.zeros(n), np.full(n, np.inf))


def optimal_face(rng):
    """The cost is normal to a row, and two columns are copies of others."""
    lp = tall(rng, 60, 5)
    A, free = np.hstack((lp.A, lp.A[:, :2])), np.full(7, np.inf)
    return replace(lp, c=-A[0], A=A, lo=-free, hi=free)


def paired(rng):
    """Equations written as two inequalities each."""
    lp, x = tall(rng, 50, 8), rng.standard_normal(8)
    A = np.vstack((lp.A, -lp.A[:3]))
    slacks = np.concatenate((np.zeros(3), rng.random(47), np.zeros(3)))
    return replace(lp, A=A, lower=np.full(53, -np.inf), upper=A @ x + slacks)


def transport(rng, k=5):
    """Dependent equations."""
    A = np.vstack((np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))))
    b, n = A @ rng.integers(0, 3, k * k), k * k
    return LP(rng.integers(1, 6, n) * 1.0, A, b, b, np.zeros(n), np.full(n, np.inf))


def any_verdict(rng):
    """Tiny, and about as often infeasible or unbounded as not."""
    m, n = rng.integers(1, 7, 2)

    def sides(count):
        low = rng.integers(-3, 3, count) * 1.0
        ends = np.array([low, low + rng.integers(0, 4, count)])
        return np.where(rng.random((2, count)) < 0.5, [[-np.inf], [np.inf]], ends)

    return LP(rng.integers(-2, 3, n) * 1.0, rng.integers(-2, 3, (m, n)) * 1.0, *sides(m), *sides(n))


def infeasible(rng, m=80):
    """The last row contradicts a sum of five others."""
    lp, y = tall(rng, m, 8), rng.random(5)
    lp.A[-1], lp.upper[-1] = -y @ lp.A[:5], -y @ lp.upper[:5] - 10.0 ** rng.integers(-4, 1)
    return lp


def unbounded(rng, m=80):
    """A ray that is parallel to ten rows, and leaves the rest."""
    lp, ray = tall(rng, m, 8), rng.standard_normal(8)
    A = lp.A * -np.sign(lp.A @ ray)[:, None]
    A[:10] -= np.outer(A[:10] @ ray, ray) / (ray @ ray)
    return replace(lp, c=lp.c * -np.sign(lp.c @ ray), A=A, upper=A @ rng.normal(0, 3, 8) + rng.random(m))


KINDS = tall, mixed, degenerate, optimal_face, paired, transport, any_verdict, infeasible, unbounded


def balls(rng, m=200, n=5):
    """A cost, and the centres and radii of balls that share a neighbourhood far from the origin."""
    inside, offsets = rng.normal(0, 20, n), rng.standard_normal((m, n))
    return rng.standard_normal(n), inside + offsets, np.linalg.norm(offsets, axis=1) + rng.uniform(0.1, 1, m)


def clarabel_least(c, centers, radii, A=None, b=None):
    """The least c·x over the balls and A @ x ≤ b."""
    from clarabel import DefaultSettings, DefaultSolver, NonnegativeConeT, SecondOrderConeT

    (m, n), settings = centers.shape, DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    G, h = np.tile(np.eye(n + 1, n, -1), (m, 1)), np.column_stack((radii, centers)).ravel()
    cones = [SecondOrderConeT(n + 1)] * m
    if A is not None:
        G, h, cones = np.vstack((G, A)), np.append(h, b), [*cones, NonnegativeConeT(len(b))]
    return DefaultSolver(sp.csc_array((n, n)), c, sp.csc_array(G), h, cones, settings).solve().obj_val
