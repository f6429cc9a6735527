"""Raupp's (1998) centre-based cutting planes for the dual problem: max Σ t log y, with G = Σ y_i l_i ≤ n.

Each cut G(θ_j) ≤ n is also a column l(θ_j) of B, with mass x_j and slack s_j. The centre for μ solves

    x s = μ,   y z = t,   B x = z,   Bᵀy + s = n.

Eliminating y and z from Newton's equations leaves the matrix diag(s/x) + Bᵀ diag(1/Δ) B, of the order of the
number of cuts. Raupp (1998) starts without columns, from a box y ≤ 2n that has masses and slacks of its own.
Any y > 0 bounds the optimum by Σ t log(t / y) + n log(max G / n), which gives the stopping rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parsolve.backends import Field, Min, Sum
from parsolve.linalg.cholesky import BandCholesky
from parsolve.mixture.duals import DualPart, longest_step
from parsolve.mixture.panels import Peaks
from parsolve.mixture.problem import Problem
from parsolve.mixture.state import Centre

WARM_STARTS = ("shrink", "gondzio")
_TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step goes
_THESIS_TOL = 1e-8  # Raupp's (1998) stopping test, on the relative complementarity
_NEARLY_CUT = 0.9  # a peak is cut at once if its slack is below this share of its neighbours'
_DIVERGED = 1e6  # times n: a μ so large has lost the central path
_LEAST_SLACK = 1e-16  # times n: the rounding of G
_LEAST_CENTRING = 0.1  # μ falls by no more than this factor, so that new cuts find a central point
_PATIENCE = 150  # iterations, after which the polish takes over whatever the bound


class _Step(NamedTuple):
    """A direction, its primal and dual lengths, and xᵀs at both of its ends."""

    dx: np.ndarray
    ds: np.ndarray
    primal: float
    dual: float
    gap_before: float
    gap_after: float


class CuttingPlanes:
    def __init__(self, problem: Problem, tol: float, thesis: bool, warm_start: str) -> None:
        self.problem, self.tol, self.thesis, self.warm_start = problem, tol, thesis, warm_start
        self.n = problem.n
        self.ceiling = 2 * self.n if thesis else None
        self._opening: Callable[..., object] = DualPart.begin
        """The call that gave the parts their first vectors."""

    def start(self) -> Centre:
        grid, even = self.problem.even_mixture()
        points, masses = (grid[:0], even[:0]) if self.thesis else (grid, even)
        (heights,) = self._change(DualPart.begin, points, masses, self.ceiling, into=(Sum(len(points)),))
        if not self.thesis:
            factor = self.n / 2 / heights.max()
            (heights,) = self._change(DualPart.shrink, factor, points, into=(Sum(len(points)),))
        return Centre(atoms=grid, weights=even, points=points, masses=masses, slacks=self.n - heights)

    def save(self) -> list[np.ndarray]:
        return list(self.problem.shards.collect(DualPart.save))

    def restore(self, vectors: list[np.ndarray]) -> None:
        self._opening = DualPart.restore
        self._change(DualPart.restore, vectors, self.ceiling)

    def step(self, state: Centre) -> Peaks | None:
        """Advance `state`; or, if it has come as far as it needs to or can, return the peaks of G."""
        problem, n, x, s = self.problem, self.n, state.masses, state.slacks
        into = (problem.panel_values, Sum(), Sum(), Sum(), Sum())
        values, primal, dual, box_gap, box_size = problem.shards.reduce(
            DualPart.bounds, problem.panels, state.points, x / x.sum(), into=into, is_pass=problem.is_data
        )
        if primal > state.value:
            state.atoms, state.weights, state.value = state.points, x / x.sum(), float(primal)
        peaks = problem.peaks(values)
        highest = peaks.heights.max()
        state.gap = float(dual + n * np.log(highest / n) - state.value)
        is_complementary = x @ s + box_gap <= _THESIS_TOL * (1 + x.sum() + s.sum() + box_size)
        is_lost = state.steps == _PATIENCE or not state.mu < _DIVERGED * max(n, 1)
        if state.gap <= self.tol * n or (self.thesis and len(x) and is_complementary) or is_lost:
            return peaks
        state.steps += 1
        if highest > n:
            # A peak that is much tighter than the cuts beside it would cost an iteration of its own later.
            margins = 0 if self.thesis else _NEARLY_CUT * np.interp(peaks.points, state.points, s)
            self._add_cuts(state, problem.inside(peaks.points[peaks.heights > n - margins]), highest)
        self._newton(state, centring=highest > n)
        return None

    def _add_cuts(self, state: Centre, cuts: np.ndarray, highest: float) -> None:
        """Mitchell and Todd's (1992) primal warm start, then a dual one."""
        n, points, x, q = self.n, state.points, state.masses, len(state.points)
        width = self.problem.band_width(points)
        band, right = self._change(DualPart.cut_system, points, cuts, width, into=(Sum(q, width), Sum(q)))
        b = self._factor(state, band).solve(right)
        longest, (box_mass, box_rate) = self._change(DualPart.cut_direction, points, b, into=(Min(), Sum(2)))
        step = min(1.0, longest / 2, longest_step((x, -b)) / 2)
        x = np.append(x - step * b, np.full(len(cuts), step))
        mass = x.sum() + (self.ceiling or 0) / n * (box_mass + step * box_rate)
        self._change(DualPart.move_to_cuts, step, mass)

        points = np.append(points, cuts)
        order = np.argsort(points, kind="stable")
        state.points, state.masses, state.cuts = points[order], x[order] / mass, state.cuts + len(cuts)
        shrinks = self.warm_start == "shrink"
        factor = (1 - min(0.5, highest / n - 1)) * n / highest if shrinks else 1.0
        (heights,) = self._change(DualPart.shrink, factor, state.points, into=(Sum(len(x)),))
        if shrinks:
            state.slacks = np.maximum(n - heights, _LEAST_SLACK * n)
        else:
            fresh = np.maximum(np.sqrt(state.mu), np.abs(n - heights))
            state.slacks = np.where(order < q, np.append(state.slacks, cuts)[order], fresh)

    @np.errstate(over="ignore", invalid="ignore")  # if drifting cuts overflow, the polish takes their best
    def _newton(self, state: Centre, centring: bool) -> None:
        """One step to the centre for the present μ, or else a predictor-corrector step to a smaller μ."""
        points, x, s, q = state.points, state.masses, state.slacks, len(state.points)
        width = self.problem.band_width(points)
        band, heights = self._change(DualPart.system, points, width, into=(Sum(q, width), Sum(q)))
        factor, r_d = self._factor(state, band), self.n - heights - s

        def direction(mu: float, second_order: np.ndarray | None = None) -> _Step:
            r_c = mu - x * s - (0 if second_order is None else second_order)
            (right,) = self._change(
                DualPart.right_side, points, x, mu, second_order is not None, into=(Sum(q),)
            )
            dx = factor.solve(r_c / x - r_d + right)
            rise, longest, box = self._change(
                DualPart.direction, points, dx, into=(Sum(q), Min(2), Sum(2, 2))
            )
            ds = r_d - rise
            longest = np.minimum(longest, (longest_step((x, dx)), longest_step((s, ds))))
            products = box + np.array([x, dx]) @ np.array([s, ds]).T
            primal, dual = np.minimum(1, _TO_BOUNDARY * longest)
            return _Step(dx, ds, primal, dual, products[0, 0], np.array([1, primal]) @ products @ [1, dual])

        if centring:
            state.mu = state.mu if self.thesis else float(x @ s / q)
            step = direction(state.mu)
        else:
            predictor = direction(0.0)
            state.mu = self._next_mu(predictor.gap_before, predictor.gap_after, q)
            step = direction(state.mu, predictor.dx * predictor.ds)
        self._change(DualPart.move, step.primal, step.dual)
        self.problem.shards.snapshot(DualPart.vectors, DualPart.set_vectors, after=self._opening)
        state.masses, state.slacks = x + step.primal * step.dx, s + step.dual * step.ds

    def _next_mu(self, gap: float, predicted: float, q: int) -> float:
        if not self.thesis:
            return float(max((predicted / gap) ** 3, _LEAST_CENTRING) * gap / q)
        p = q + self.problem.rows
        return float((predicted / gap) ** 2 * predicted / p if gap >= 1 else gap / p**2)

    def _factor(self, state: Centre, band: np.ndarray) -> BandCholesky:
        band[:, 0] += state.slacks / state.masses
        return BandCholesky(band)

    def _change(
        self, function: Callable[..., tuple], *args: object, into: tuple[Field, ...] = ()
    ) -> tuple[Any, ...]:
        is_pass = bool(into) and self.problem.is_data
        return self.problem.shards.reduce(function, *args, into=into, is_pass=is_pass, changes=True)
