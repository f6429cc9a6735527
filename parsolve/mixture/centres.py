"""Raupp's (1998) centre-based cutting planes for the dual problem: max Σ t log y, with G = Σ y_i l_i ≤ n.

Each cut G(θ_j) ≤ n is also a column l(θ_j) of B, with mass x_j and slack s_j. The centre for μ solves

    x s = μ,   y z = t,   B x = z,   Bᵀy + s = n.

Eliminating y and z from Newton's equations leaves the matrix diag(s/x) + Bᵀ diag(1/Δ) B, of the order of the
number of cuts. The thesis starts without columns, from a box y ≤ 2n that has masses and slacks of its own.
Any y > 0 bounds the optimum by Σ t log(t / y) + n log(max G / n), which gives the stopping rule.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsolve.backends import Min, Sum
from parsolve.mixture.banded import Cholesky
from parsolve.mixture.duals import Duals, longest_step
from parsolve.mixture.panels import Peaks
from parsolve.mixture.problem import Sample
from parsolve.run import State

WARM_STARTS = ("shrink", "gondzio")
_TO_BOUNDARY = 0.99
_THESIS_TOL = 1e-8
_NEARLY_CUT = 0.9
_PATIENCE = 150  # iterations, after which the polish takes over whatever the bound


@dataclass(kw_only=True)
class Iterate(State):
    """What both stages keep: the best mixture so far, and its Σ count·log z."""

    atoms: np.ndarray
    weights: np.ndarray
    value: float = -np.inf
    gap: float = np.inf
    """The latest bound on the distance to the optimum."""
    cuts: int = 0


@dataclass(kw_only=True)
class Centre(Iterate):
    """The sorted cuts with their masses and slacks. y and z are on the shards."""

    points: np.ndarray
    masses: np.ndarray
    slacks: np.ndarray
    mu: float = 1.0
    steps: int = 0


class CuttingPlanes:
    def __init__(self, sample: Sample, tol: float, thesis: bool, warm_start: str) -> None:
        self.sample, self.tol, self.thesis, self.warm_start = sample, tol, thesis, warm_start
        self.n = sample.n
        self.ceiling = 2 * self.n if thesis else None

    def start(self) -> Centre:
        grid, even = self.sample.even_mixture()
        points, masses = (grid[:0], even[:0]) if self.thesis else (grid, even)
        (heights,) = self._change(Duals.begin, points, masses, self.ceiling, into=(Sum(len(points)),))
        if not self.thesis:
            factor = self.n / 2 / heights.max()
            (heights,) = self._change(Duals.shrink, factor, points, into=(Sum(len(points)),))
        return Centre(atoms=grid, weights=even, points=points, masses=masses, slacks=self.n - heights)

    def save(self) -> list[np.ndarray]:
        return list(self.sample.shards.collect(Duals.save))

    def restore(self, vectors: list[np.ndarray]) -> None:
        self._change(Duals.restore, vectors, self.ceiling)

    def step(self, state: Centre) -> Peaks | None:
        """Advance `state`; or, if it has come as far as it needs to or can, return the peaks of G."""
        sample, n, x, s = self.sample, self.n, state.masses, state.slacks
        into = (sample.panel_values, Sum(2), Sum(2))
        values, (primal, dual), box = sample.shards.reduce(
            Duals.survey, sample.panels, state.points, x / x.sum(), into=into, is_pass=sample.is_data
        )
        if primal > state.value:
            state.atoms, state.weights, state.value = state.points, x / x.sum(), float(primal)
        peaks = sample.panels.peaks(values)
        highest = peaks.heights.max()
        state.gap = float(dual + n * np.log(highest / n) - state.value)
        thesis_stop = (
            self.thesis and len(x) and x @ s + box[0] <= _THESIS_TOL * (1 + x.sum() + s.sum() + box[1])
        )
        adrift = state.steps == _PATIENCE or not state.mu < 1e6 * max(n, 1)
        if state.gap <= self.tol * n or thesis_stop or adrift:
            return peaks
        state.steps += 1
        if highest > n:
            # A peak that is much tighter than the cuts beside it would cost an iteration of its own later.
            margins = 0 if self.thesis else _NEARLY_CUT * np.interp(peaks.points, state.points, s)
            self._add_cuts(state, sample.inside(peaks.points[peaks.heights > n - margins]), highest)
        self._newton(state, centring=highest > n)
        return None

    def _add_cuts(self, state: Centre, cuts: np.ndarray, highest: float) -> None:
        """Mitchell and Todd's (1992) primal warm start, then a dual one."""
        n, points, x, q = self.n, state.points, state.masses, len(state.points)
        width = self.sample.band_width(points)
        band, right = self._change(Duals.aim_at_cuts, points, cuts, width, into=(Sum(q, width), Sum(q)))
        b = self._factor(state, band).solve(right)
        longest, box = self._change(Duals.direct_at_cuts, points, b, into=(Min(), Sum(2)))
        step = min(1.0, longest / 2, longest_step((x, -b)) / 2)
        x = np.append(x - step * b, np.full(len(cuts), step))
        mass = x.sum() + (self.ceiling or 0) / n * (box[0] + step * box[1])
        self._change(Duals.move_to_cuts, step, mass)

        points = np.append(points, cuts)
        order = np.argsort(points, kind="stable")
        state.points, state.masses, state.cuts = points[order], x[order] / mass, state.cuts + len(cuts)
        shrinks = self.warm_start == "shrink"
        factor = (1 - min(0.5, highest / n - 1)) * n / highest if shrinks else 1.0
        (heights,) = self._change(Duals.shrink, factor, state.points, into=(Sum(len(x)),))
        if shrinks:
            state.slacks = np.maximum(n - heights, 1e-16 * n)
        else:
            fresh = np.maximum(np.sqrt(state.mu), np.abs(n - heights))
            state.slacks = np.where(order < q, np.append(state.slacks, cuts)[order], fresh)

    @np.errstate(over="ignore")  # drifting cuts may overflow; the polish takes their best mixture
    def _newton(self, state: Centre, centring: bool) -> None:
        """One step to the centre for the present μ, or else a predictor-corrector step to a smaller μ."""
        points, x, s, q = state.points, state.masses, state.slacks, len(state.points)
        width = self.sample.band_width(points)
        band, heights = self._change(Duals.system, points, width, into=(Sum(q, width), Sum(q)))
        factor, r_d = self._factor(state, band), self.n - heights - s

        def direction(mu: float, second_order: np.ndarray | None = None) -> tuple[Any, ...]:
            r_c = mu - x * s - (0 if second_order is None else second_order)
            (right,) = self._change(Duals.aim, points, x, mu, second_order is not None, into=(Sum(q),))
            dx = factor.solve(r_c / x - r_d + right)
            rise, longest, box = self._change(Duals.direct, points, dx, into=(Sum(q), Min(2), Sum(2, 2)))
            ds = r_d - rise
            longest = np.minimum(longest, (longest_step((x, dx)), longest_step((s, ds))))
            products = box + np.array([x, dx]) @ np.array([s, ds]).T
            return dx, ds, *np.minimum(1, _TO_BOUNDARY * longest), products

        if centring:
            state.mu = state.mu if self.thesis else float(x @ s / q)
            dx, ds, primal, dual, _ = direction(state.mu)
        else:
            dx, ds, primal, dual, products = direction(0.0)
            state.mu = self._next_mu(products[0, 0], np.array([1, primal]) @ products @ [1, dual], q)
            dx, ds, primal, dual, _ = direction(state.mu, dx * ds)
        self._change(Duals.move, primal, dual)
        state.masses, state.slacks = x + primal * dx, s + dual * ds

    def _next_mu(self, gap: float, predicted: float, q: int) -> float:
        if not self.thesis:
            return float(max((predicted / gap) ** 3, 0.1) * gap / q)
        p = q + self.sample.rows
        return float((predicted / gap) ** 2 * predicted / p if gap >= 1 else gap / p**2)

    def _factor(self, state: Centre, band: np.ndarray) -> Cholesky:
        band[:, 0] += state.slacks / state.masses
        return Cholesky(band)

    def _change(self, function: Any, *args: Any, into: tuple[Any, ...] = ()) -> tuple[Any, ...]:
        is_pass = bool(into) and self.sample.is_data
        return self.sample.shards.reduce(function, *args, into=into, is_pass=is_pass, changes=True)
