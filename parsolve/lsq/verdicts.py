"""The tests of whether a point is stationary. None depends on the units of the residuals or the unknowns.

The first is that F is orthogonal to each column of J that no bound blocks. The others catch what it misses.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from parsolve.lsq.box import minimizer
from parsolve.lsq.models import MODELS, Model
from parsolve.lsq.problem import Problem
from parsolve.lsq.state import EPS, Point

_MOST_PARABOLAS = 1000  # each costs two passes or more
_WIDE_NOISE = 1e-3  # of ‖F‖; so large an allowance for rounding is checked
_CLEAR = 100  # times the rounding error: a change that is surely real
_AT_VERTEX = 2e-4  # of a central difference's step; about 1e-9 of the unknown
_FLOORS = (1e-28, 1e-24, 1e-20, 1e-16, 1e-12)
"""Dampings of unit columns. The least lets singular values above 1e-14 count; smaller ones are rounding."""
_LEAST_GAIN = 1e-12  # of the cost; less is not worth another iteration
_SMALL_QR = 1e9  # operations for which even a matrix-free fit may factor its Jacobian


def slopes(problem: Problem, point: Point) -> np.ndarray:
    """|gⱼ|/‖Jⱼ‖, the length of F's part along column j; zero where a bound leaves no room to gain."""
    x, steepness = point.x, abs(point.gradient)
    room = np.where(point.gradient > 0, x - problem.lo, problem.hi - x)
    with np.errstate(all="ignore"):
        return np.where((steepness * room > EPS * point.cost) & (point.norms > 0), steepness / point.norms, 0)


def optimality(problem: Problem, point: Point) -> float:
    """The largest cosine between F and a column of J, less what rounding in F explains."""
    excess = float(slopes(problem, point).max()) - problem.noise(point)
    return excess / point.residual_norm if excess > 0 and point.cost > 0 else 0.0


def flat_unknowns(problem: Problem, point: Point) -> np.ndarray:
    """Which of the unknowns that may move have a column of zeros."""
    return (point.norms == 0) & (problem.lo < problem.hi)


def lower_nearby(problem: Problem, point: Point) -> tuple[np.ndarray, float] | None:
    """A clearly lower point and its cost, if moving only the unknowns without a slope finds one.

    A column of zeros passes any test of cosines, yet it may mark a saddle, as x = 0 does for x₀·x₁ − 1,
    or a mistake in the Jacobian.
    """
    if not (flat := flat_unknowns(problem, point)).any() or point.residual_norm <= problem.noise(point):
        return None
    sizes = np.where(point.x, abs(point.x), problem.typical) * flat
    uneven = np.random.default_rng(0).uniform(0.5, 1, problem.n)  # equal steps would keep a symmetry
    ways = (uneven, uneven * (-1) ** np.cumsum(flat))[: flat.sum()]
    for share, way, sign in product((1e-3, 0.1, 1), ways, (1, -1)):
        x = np.clip(point.x + sign * share * way * sizes, problem.lo, problem.hi)
        if (cost := problem.cost(x)) < point.cost - problem.resolution(point):
            return x, cost
    return None


def overstates_rounding(problem: Problem, point: Point) -> bool:
    """Whether a wide allowance for rounding rests on a slope that F does not follow, as √x's near zero."""
    noise = problem.noise(point)
    if point.cost == 0 or not noise > _WIDE_NOISE * point.residual_norm:
        return False
    j = (point.norms * abs(point.x)).argmax()
    change = _CLEAR * max(noise, point.residual_norm)
    step = change / point.norms[j] * (np.arange(problem.n) == j)
    inside = (x for x in (point.x + step, point.x - step) if problem.lo[j] <= x[j] <= problem.hi[j])
    return any(np.sqrt(2 * problem.cost(x)) < change / 10 for x in inside)


def is_least_by_costs(problem: Problem, point: Point, tol: float) -> bool:
    """Whether, along each unknown whose cosine exceeds `tol`, the cost is a parabola with its vertex here.

    The cosine says nothing where a column of J vanishes at the minimizer, or where F is all rounding error.
    """
    failing = np.flatnonzero(slopes(problem, point) > tol * point.residual_norm + problem.noise(point))
    return len(failing) <= _MOST_PARABOLAS and all(_is_vertex(problem, point, int(j)) for j in failing)


def _is_vertex(problem: Problem, point: Point, j: int) -> bool:
    """Judge by the shortest step that raises the cost clearly: a fraction of |x|, or else of |x0|."""
    x, noise, unit = point.x, problem.cost_noise(point), np.arange(problem.n) == j
    own, first = problem.eps ** (1 / 3) * abs(np.array([x[j], problem.typical[j]]))
    for h in (own, *(h for h in first * np.logspace(-12, 0, 7) if h > own)):
        if x[j] - h < problem.lo[j] or x[j] + h > problem.hi[j]:
            break
        above, below = problem.cost(x + h * unit), problem.cost(x - h * unit)
        if (rise := above + below - 2 * point.cost) > _CLEAR * noise:
            # The vertex lies h·tilt/rise away, and tilt²/(2·rise) lower.
            tilt = max(abs(above - below) / 2, abs(point.gradient[j]) * h)
            return bool(
                rise < np.inf and (h * tilt / rise <= _AT_VERTEX * own or tilt**2 / (2 * rise) <= noise)
            )
    return False


def lower_along_valley(problem: Problem, point: Point, tol: float) -> Point | None:
    """A point whose cost is lower by over tol² of it, beyond rounding, if an undamped step finds one.

    Where columns of J are nearly parallel, F can be all but orthogonal to each and still lie well within
    their span. The damping that keeps ordinary steps out of J's null space hides such a direction, and so
    does JᵀJ. Here the Gauss-Newton step is taken from J's triangle with next to no damping, and tried.
    """
    if point.residual_norm <= problem.noise(point):
        return None
    if point.solver == "cg" and problem.m * problem.n**2 < _SMALL_QR:
        point = problem.for_solver(point, "tsqr")
    model, x = _step(problem, point, _FLOORS[0])
    if model.doubtful:
        point = problem.for_solver(point, "tsqr" if problem.affords_qr else "cg")
        model, x = _step(problem, point, _FLOORS[0])
    least = max(tol**2, _LEAST_GAIN) * point.cost + problem.noise(point) ** 2
    for floor in _FLOORS:
        if floor != _FLOORS[0]:
            model, x = _step(problem, point, floor)
        d = x - point.x
        if not (promised := model.decrease(d)) > least:
            break
        # A long step in J's null space seems to gain, but by no more than the rounding that it adds to F.
        if promised > problem.cost_noise(replace(point, x=d)) and (new := _tried(model, x, promised)):
            return new
    return None


def _step(problem: Problem, point: Point, floor: float) -> tuple[Model, np.ndarray]:
    model = MODELS[point.solver](problem, point, np.where(point.norms > 0, point.norms, 1.0), 0.0)
    model.floor = floor
    return model, minimizer(model)


def _tried(model: Model, x: np.ndarray, promised: float) -> Point | None:
    """The point at `x`, if the costs show a gain; or the gradients do, where rounding hides it from those."""
    problem, point = model.problem, model.point
    cost, noise = problem.cost(x), problem.cost_noise(point)
    is_hidden = max(promised, abs(point.cost - cost)) <= noise
    if not (is_hidden or cost < point.cost - problem.resolution(point)):
        return None
    new = problem.linearize(x, cost, point)
    gained = -float((point.gradient + new.gradient) @ (x - point.x)) / 2
    return new if new.is_finite and (not is_hidden or abs(gained - promised) < promised / 2) else None
