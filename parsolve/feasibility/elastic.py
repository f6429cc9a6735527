"""The programs that HiGHS solves on a working set. All of this runs in one process, and only proposes.

The elastic program lets each row give way, at a price for each unit of distance:

    minimize Σ (p + q)  subject to  lower ≤ Ax + ‖a‖·(p − q) ≤ upper,  p, q ≥ 0,  and the bounds.

It always has an optimum. If that is zero, x is feasible. If not, the duals y are a Farkas certificate. Given
the rows without p and q, HiGHS often ends undecided where there is no point.

An interior method solves it in a time that the size foretells, which the simplex method does not. Crossover
then finds a vertex, whose x is exact to rounding and whose y has few nonzeros.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parsolve.linalg.farkas import Combination, scaled, weighed_sides
from parsolve.linalg.products import excess
from parsolve.linalg.small_lp import Outcome, Proposal, SmallLP, System

_TIGHT = 1e-9  # HiGHS's tolerance where its default of 1e-7 has not sufficed
_TIGHTEST, _LAST_PIVOTS = 1e-10, 2000  # for mending a solution that is all but right
_POLISHES, _MENDS = 12, 4  # tries at mending x, and y
_FAINT = 1e-4  # of the distance to the farthest row; rows that conflict by less make a poor certificate
_STRAY = 1e-14  # of the largest weighted multiplier; a smaller one is HiGHS's rounding
_SMALL = 40_000  # entries; up to here a least violating x is worth a solve of its own, after the proof
_PIVOTS_PER_ROW = 3  # the simplex method seldom needs more, unless it is lost


class Answer(NamedTuple):
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    """A multiplier for each held row, if they seem to conflict."""
    is_met: bool = False
    """Whether x meets the held rows."""
    is_nearer: bool = False
    """Whether x does that, or at least breaks them less than the point before."""


@dataclass
class Elastic:
    """The `held` rows near the point x, with the unknowns' scales `units`. Each method is one approach."""

    held: System
    x: np.ndarray
    units: np.ndarray
    tol: float
    should_stop: Callable[[], bool]

    def presolved(self) -> Answer:
        """Presolve the rows before they get p and q, which would keep it from removing any."""
        with self._program(self.held, np.zeros(len(self.x)), self.units) as plain:
            reduced = plain.reduced()
            if reduced is Outcome.INFEASIBLE:  # so plain a conflict is soon found by the simplex method
                found = plain.solve(most_iterations=_PIVOTS_PER_ROW * len(self.held.lower))
                ray, is_small = (
                    plain.farkas_ray() if found.outcome is reduced else None,
                    self.held.A.nnz <= _SMALL,
                )
                return self._answer(self._least_violation(self.held, self.units).x if is_small else None, ray)
            if reduced is Outcome.STOPPED:
                return Answer()
            if isinstance(reduced, Outcome):
                found = self._least_violation(self.held, self.units)
            elif not len(reduced.lo):
                found = plain.restored(reduced, np.empty(0), np.empty(0))
            else:
                found = self._least_violation(reduced, np.ones(len(reduced.lo)))
                if found.x is not None and found.y is not None:
                    found = plain.restored(reduced, found.x, found.y)
                else:
                    return Answer()
        return self._answer(found.x, found.y)

    def centred(self) -> Answer:
        """Solve for the step from x, in units of the violation, so that HiGHS's tolerances shrink with it."""
        (A, lower, upper, lo, hi), x = self.held, self.x
        products = A @ x
        step = System(A, lower - products, upper - products, lo - x, hi - x)
        found = self._least_violation(step, self.units * self._distance(), _TIGHT)
        return self._answer(None if found.x is None else x + found.x, found.y)

    def polished(self) -> Answer:
        """Mend the rows that x breaks by rounding.

        The step is rounded in turn, so a row whose terms are huge beside `tol` may take several.
        """
        (A, lower, upper, lo, hi), x, units = self.held, self.x, self.units * self._distance()
        for _ in range(_POLISHES):
            products = A @ x
            missed = np.abs(excess(products, lower, upper))
            inside = np.minimum(missed, (upper - lower) / 2)  # a broken row aims as far in as it is out
            allowed = np.where(missed <= self.tol, np.maximum(missed, self.tol / 2), -inside)
            rows = System(A, lower - products - allowed, upper - products + allowed, lo - x, hi - x)
            if missed.max() <= self.tol or (step := self._least_step(rows, units)) is None:
                break
            x = np.clip(x + step, lo, hi)
        return self._answer(x, None)

    def fewer_rows(self, y: np.ndarray, first: int, most_pivots: int) -> Answer:
        """From a certificate y for the held rows, one of which no row can be spared.

        Let all rows give way by one distance t, on the side that y weighs, and minimize t. At a vertex with
        t > 0 the rows with multipliers are an irreducible conflict (Gleeson and Ryan, 1990). The program
        begins with the `first` heaviest rows, and takes in more while the pivots last.
        """
        A, lower, upper, lo, hi = self.held
        norms, products, signs = _norms(A, self.units), A @ self.x, np.sign(y)
        rows = sp.hstack((sp.diags_array(signs) @ A, sp.csr_array(-norms[:, None])), format="csr")
        room = signs * (weighed_sides(y, lower, upper) - products)
        distance = np.max(-room / norms)
        cost, units = np.append(np.zeros(len(lo)), 1), np.append(self.units, 1) * distance
        box = np.append(lo - self.x, 0), np.append(hi - self.x, np.inf)
        taken, urgency = np.empty(0, np.int64), np.abs(y) * norms
        best = None
        with SmallLP(cost, *box, units, self.should_stop) as program:
            while len(new := np.argsort(-urgency, kind="stable")[: min(first, (urgency > 0).sum())]):
                taken = np.append(taken, new)
                program.add_rows(rows[new], np.full(len(new), -np.inf), room[new])
                found = program.solve(tolerance=_TIGHT, most_iterations=most_pivots)
                if found.outcome is not Outcome.OPTIMAL or found.x is None or found.y is None:
                    break
                if found.x[-1] > _FAINT * distance:
                    best = signs * np.bincount(taken, found.y, len(y))
                most_pivots = max(0, most_pivots - found.iterations)
                urgency = (rows @ found.x - room) / norms
                urgency[taken] = 0
        return self._answer(None, best)

    def _program(self, rows: System, cost: np.ndarray, units: np.ndarray) -> SmallLP:
        program = SmallLP(cost, rows.lo, rows.hi, units, self.should_stop)
        program.add_rows(rows.A, rows.lower, rows.upper)
        return program

    def _least_violation(self, rows: System, units: np.ndarray, tolerance: float = 1e-7) -> Proposal:
        """The elastic program. Its x comes back without p and q."""
        A, lower, upper, lo, hi = rows
        is_upper, row = np.nonzero(np.isfinite([lower, upper]))
        n, count = len(lo), len(row)
        give = _norms(A, units)[row] * np.where(is_upper, -1, 1)
        A = sp.hstack((A, sp.csr_array((give, (row, np.arange(count))), (len(lower), count))), format="csr")
        elastic = System(A, lower, upper, np.pad(lo, (0, count)), np.append(hi, np.full(count, np.inf)))
        cost, units = np.repeat([0.0, 1.0], (n, count)), np.append(units, np.ones(count))
        with self._program(elastic, cost, units) as program:
            found = program.solve("interior", presolve=True, tolerance=tolerance)
            if found.outcome is Outcome.OPTIMAL:  # a few pivots more give the digits that a proof needs
                sharper = program.solve("primal simplex", tolerance=_TIGHTEST, most_iterations=_LAST_PIVOTS)
                found = sharper if sharper.outcome is Outcome.OPTIMAL else found
        return found if found.x is None else found._replace(x=found.x[:n])

    def _answer(self, x: np.ndarray | None, y: np.ndarray | None) -> Answer:
        """x within the bounds; and y mended, unless x meets the held rows."""
        A, lower, upper, lo, hi = self.held
        x = np.clip(x, lo, hi) if x is not None and np.isfinite(x).all() else None
        violation = np.inf if x is None else self._violation(x)
        if violation <= self.tol:
            return Answer(x, is_met=True, is_nearer=True)
        answer = Answer(x, is_nearer=violation < self._violation(self.x))
        if y is None or not np.isfinite(y).all():
            return answer
        y = np.where(np.isfinite(weighed_sides(y, lower, upper)), y, 0)
        weights = np.abs(y) * _norms(A, self.units)
        y[weights <= _STRAY * weights.max()] = 0
        return answer._replace(y=self._mended(y, self.x if x is None else x)) if y.any() else answer

    def _mended(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """y after the least relative change that leaves no slope facing an infinite bound.

        At a degenerate vertex many slopes are all but zero, and cannot all be made zero. So this is a linear
        program, in which they may keep their harmless sign, and not the least squares of `farkas.clean_up`.
        """
        (A, lower, upper, lo, hi), used = self.held, np.flatnonzero(y)
        A, sides, part = A[used], weighed_sides(y, lower, upper)[used], y[used]
        for _ in range(_MENDS):
            if (found := Combination.of(A, part, sides)).refutes(lo, hi, x):
                break
            columns = np.flatnonzero((np.isinf(lo) | np.isinf(hi)) & (found.slope_terms > 0))
            terms = found.slope_terms[columns]
            slopes, noise = found.slope[columns] / terms, found.noise[columns] / terms
            least = np.where(np.isinf(hi[columns]), -slopes - noise / 2, -np.inf)
            most = np.where(np.isinf(lo[columns]), -slopes + noise / 2, np.inf)
            shares, ones = sp.csr_array((A[:, columns] * part[:, None] / terms).T), np.ones(len(used))
            size = np.maximum(least, -most).max(initial=0)
            change = self._least_step(System(shares, least, most, -ones, ones), size * ones) if size else None
            if change is None:
                break
            part = scaled(part, 1 + change)
        return np.bincount(used, part, len(y))

    def _least_step(self, rows: System, units: np.ndarray) -> np.ndarray | None:
        """The point of `rows` nearest to 0 in the 1-norm. If 0 nearly meets them, few pivots find it."""
        (A, lower, upper, lo, hi), n, units = rows, len(units), np.tile(units, 2)
        both_ways = System(
            sp.hstack((A, -A), format="csr"), lower, upper, np.zeros(2 * n), np.append(hi, -lo)
        )
        with self._program(both_ways, 1 / units, units) as program:
            found = program.solve(most_iterations=_LAST_PIVOTS)
        return found.x[:n] - found.x[n:] if found.outcome is Outcome.OPTIMAL and found.x is not None else None

    def _distance(self) -> float:
        """From x to the farthest row."""
        A, lower, upper, _, _ = self.held
        return float(np.max(np.abs(excess(A @ self.x, lower, upper)) / _norms(A, self.units))) or 1

    def _violation(self, x: np.ndarray) -> float:
        return float(np.abs(excess(self.held.A @ x, self.held.lower, self.held.upper)).max())


def _norms(A: sp.csr_array, units: np.ndarray) -> np.ndarray:
    norms = np.sqrt(A.power(2) @ units**2)
    return np.where(norms > 0, norms, 1)
