"""The cost ½‖F(x)‖² and its linearization, as the method sees them: each call is a pass over the shards."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parsolve.backends import Max, Shards, Sum
from parsolve.errors import InputError
from parsolve.lsq import residuals
from parsolve.lsq.differences import central_stencil, forward_stencil

EPS = float(np.finfo(np.float64).eps)

_RETRIES = 6
_RESCALE = 1e4  # the factor by which a difference's length is searched for
_MOST_BEND = 1e-3  # a central difference is then right to about 1e-7


@dataclass(frozen=True)
class Point:
    """An iterate with its cost and derivatives."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    norms: np.ndarray
    """Of the Jacobian's columns."""
    solver: str
    matrix: np.ndarray | None
    """JᵀJ for "gram", the triangle of [J F] for "tsqr", None for "cg"."""
    stencil: np.ndarray | None

    @property
    def residual_norm(self) -> float:
        return float(np.sqrt(2 * self.cost))

    @cached_property
    def size(self) -> float:
        """How large the terms of F are before they cancel, in the residuals' units."""
        return self.residual_norm + float(np.nansum(self.norms * abs(self.x)))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.norms).all())


@dataclass
class Sampling:
    """How the derivatives are taken at present, and the counts so far."""

    solver: str
    central: bool
    typical: np.ndarray
    """The length that a difference is a fraction of, where |x| is too small to serve."""
    longest: np.ndarray
    """The most that this length may be, where the residuals bend sharply."""
    nfev: int = 1
    njev: int = 0
    density: float = 1.0


class Objective:
    """`jac` is the kind of differences, or None if the user gives the Jacobian."""

    def __init__(
        self, shards: Shards, x0: np.ndarray, lo: np.ndarray, hi: np.ndarray, jac: str | None, solver: str
    ) -> None:
        self.shards, self.x0, self.lo, self.hi, self.jac, self.n = shards, x0, lo, hi, jac, len(x0)
        self.by_differences = jac in ("2-point", "3-point")
        count, eps = shards.reduce(residuals.survey, into=(Sum(), Max()))
        self.m, self.eps = int(count), max(float(eps), EPS)
        if self.m == 0:
            raise InputError("there are no residuals: data has no rows, or fun returned an empty array")
        self.sampling = Sampling(solver, jac == "3-point", np.where(x0, abs(x0), 1.0), np.full(self.n, np.inf))

    def cost(self, x: np.ndarray, *, counted: bool = True) -> float:
        """½‖F(x)‖², or infinity where it is not defined."""
        if not np.isfinite(x).all():
            return np.inf
        self.sampling.nfev += counted
        (cost,) = self.shards.reduce(residuals.half_squares, x, into=(Sum(),), is_pass=counted)
        return float(cost) if np.isfinite(cost) else np.inf

    def first_point(self) -> Point:
        cost = self.cost(self.x0, counted=False)
        point = self.linearize(self.x0, cost, calibrate=True)
        if not point.is_finite:
            self.shards.reduce(residuals.check_jacobian, point.stencil, into=())
        if cost == np.inf or not point.is_finite:
            raise InputError("the squares of the residuals or their derivatives overflow at x0; rescale them")
        return point

    def linearize(self, x: np.ndarray, cost: float, near: Point | None = None, calibrate: bool = False) -> Point:
        """The derivatives at `x`. The point before, `near`, helps to choose the differences' steps."""
        sampling, solver = self.sampling, self.sampling.solver
        if not self.by_differences:
            stencil = (x + 1e-30j * np.maximum(abs(x), sampling.typical))[None] if self.jac else None
            return self.measure(x, cost, stencil, solver)[0]
        influence = np.inf if near is None else near.size / near.norms  # moving so far changes F wholly
        lengths = np.maximum(abs(x), np.fmin(sampling.typical, influence))
        for _ in range(_RETRIES):
            lengths = np.minimum(lengths, sampling.longest)
            point, bends = self.measure(x, cost, self._stencil(x, lengths, sampling.central), solver)
            change = self._change(point)
            if calibrate and (found := self._calibrated(point, lengths, change)) is not None:
                sampling.typical = np.where(found == lengths, sampling.typical, found)
                lengths = found
            elif (bent := (bends > _MOST_BEND * point.norms) & (change > self.eps**0.6 * point.size)).any():
                sampling.longest = np.where(bent, lengths / 100, sampling.longest)
            else:
                break
            calibrate = False
        return point

    def measure(self, x: np.ndarray, cost: float, stencil: Any, solver: str) -> tuple[Point, np.ndarray]:
        """One pass over the Jacobian: the point, and the bends of its differences."""
        n, reduce = self.n, self.shards.reduce
        self.sampling.njev += 1
        if solver == "gram":
            fields = (Sum(n), Sum(n, n), Sum(n), Sum())
            gradient, matrix, bends, entries = reduce(residuals.gram_sums, x, stencil, into=fields)
            squares, self.sampling.density = matrix.diagonal(), float(entries / (self.m * n))
        elif solver == "tsqr":
            into = (Sum(n), residuals.Triangle(n + 1, n + 1), Sum(n))
            gradient, matrix, bends = reduce(residuals.triangle_sums, x, stencil, into=into)
            squares = (matrix[:, :n] ** 2).sum(axis=0)
        else:
            gradient, squares, bends = reduce(residuals.column_sums, x, stencil, into=[Sum(n)] * 3)
            matrix = None
        return Point(x, cost, gradient, np.sqrt(squares), solver, matrix, stencil), np.sqrt(bends)

    def product(self, point: Point, v: np.ndarray) -> np.ndarray:
        """JᵀJv."""
        return self.shards.reduce(residuals.gram_product, point.x, point.stencil, v, into=(Sum(self.n),))[0]

    def noise(self, point: Point) -> float:
        """The rounding error to expect in F, as a norm. A start that was larger sets a floor near x = 0."""
        return 4 * self.eps * (point.size + self.eps * float(point.norms @ abs(self.x0)))

    def cost_noise(self, point: Point) -> float:
        return self.noise(point) * point.residual_norm

    def probe(self) -> list[float]:
        """A value that tells the user's function from another. At x0 alone, often zero, many would agree."""
        steps = 1e-3 * np.linspace(1, 2, self.n) * np.where(self.x0, abs(self.x0), 1.0)
        points = (self.x0, forward_stencil(self.x0, steps, self.lo, self.hi)[0])
        return [sum(cost for x in points if (cost := self.cost(x, counted=False)) < np.inf)]

    def _stencil(self, x: np.ndarray, lengths: np.ndarray, central: bool) -> np.ndarray:
        steps = np.maximum(lengths * self.eps ** (1 / 3 if central else 1 / 2), 4 * EPS * abs(x))
        return (central_stencil if central else forward_stencil)(x, steps * (lengths > 0), self.lo, self.hi)

    def _change(self, point: Point) -> np.ndarray:
        """How far each difference moved F."""
        assert point.stencil is not None
        return abs(point.stencil[0] - point.x) * point.norms

    def _calibrated(self, point: Point, lengths: np.ndarray, change: np.ndarray) -> np.ndarray | None:
        """Better lengths, or None. An unknown at or near zero gives no hint of its units, so search for them.

        A difference must move F by more than rounding, and by much less than its size.
        """
        least, most = self.eps**0.75 * point.size, self.eps**0.25 * point.size
        shrink = (point.x == 0) & ~(change < most)
        searching = (shrink | (change < least)) & (self.lo < self.hi) & (point.cost > 0)
        tried, found = lengths, lengths
        for _ in range(_RETRIES):
            if not searching.any():
                break
            tried = tried * np.where(shrink, 1 / _RESCALE, _RESCALE)
            stencil = self._stencil(point.x, tried * searching, central=False)
            change = self._change(self.measure(point.x, point.cost, stencil, "cg")[0])
            found = np.where(searching & (least <= change) & (change < most), tried, found)
            searching &= np.where(shrink, ~(change < most), change < least)
        return None if found is lengths or (found == lengths).all() else found
