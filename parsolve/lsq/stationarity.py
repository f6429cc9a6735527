"""The tests of whether a point is stationary. None depends on the units of the residuals or the unknowns."""

from itertools import product

import numpy as np

from parsolve.lsq.problem import EPS, Objective, Point

_MOST_PARABOLAS = 1000


def slopes(objective: Objective, point: Point) -> np.ndarray:
    """|gⱼ|/‖Jⱼ‖, the length of F's part along column j; zero where a bound leaves no room to gain."""
    x, steepness = point.x, abs(point.gradient)
    room = np.where(point.gradient > 0, x - objective.lo, objective.hi - x)
    with np.errstate(all="ignore"):
        return np.where((steepness * room > EPS * point.cost) & (point.norms > 0), steepness / point.norms, 0)


def optimality(objective: Objective, point: Point) -> float:
    """The largest cosine between F and a column of J, less what rounding in F explains."""
    excess = float(slopes(objective, point).max()) - objective.noise(point)
    return excess / point.residual_norm if excess > 0 and point.cost > 0 else 0.0


def flat_unknowns(objective: Objective, point: Point) -> np.ndarray:
    """Which of the unknowns that may move have a column of zeros."""
    return (point.norms == 0) & (objective.lo < objective.hi)


def lower_nearby(objective: Objective, point: Point) -> tuple[np.ndarray, float] | None:
    """A clearly lower point and its cost, if moving only the unknowns without a slope finds one.

    A column of zeros passes any test of cosines, yet it may mark a saddle, as x = 0 does for x₀·x₁ − 1,
    or a mistake in the Jacobian.
    """
    if not (flat := flat_unknowns(objective, point)).any() or point.residual_norm <= objective.noise(point):
        return None
    sizes = np.where(point.x, abs(point.x), objective.typical) * flat
    uneven = np.random.default_rng(0).uniform(0.5, 1, objective.n)  # equal steps would keep a symmetry
    ways = (uneven, uneven * (-1) ** np.cumsum(flat))[: flat.sum()]
    for share, way, sign in product((1e-3, 0.1, 1), ways, (1, -1)):
        x = np.clip(point.x + sign * share * way * sizes, objective.lo, objective.hi)
        if (cost := objective.cost(x)) < point.cost - objective.resolution(point):
            return x, cost
    return None


def overstates_rounding(objective: Objective, point: Point) -> bool:
    """Whether a wide allowance for rounding rests on a slope that F does not follow, as √x's near zero."""
    if not (noise := objective.noise(point)) > 1e-3 * point.residual_norm > 0:
        return False
    j = (point.norms * abs(point.x)).argmax()
    change = 100 * max(noise, point.residual_norm)
    step = change / point.norms[j] * (np.arange(objective.n) == j)
    inside = (x for x in (point.x + step, point.x - step) if objective.lo[j] <= x[j] <= objective.hi[j])
    return any(np.sqrt(2 * objective.cost(x)) < change / 10 for x in inside)


def is_least_by_costs(objective: Objective, point: Point, tol: float) -> bool:
    """Whether, along each unknown whose cosine exceeds `tol`, the cost is a parabola with its vertex here.

    The cosine says nothing where a column of J vanishes at the minimizer, or where F is all rounding error.
    """
    failing = np.flatnonzero(slopes(objective, point) > tol * point.residual_norm + objective.noise(point))
    return len(failing) <= _MOST_PARABOLAS and all(_is_vertex(objective, point, int(j)) for j in failing)


def _is_vertex(objective: Objective, point: Point, j: int) -> bool:
    """Judge by the shortest step that raises the cost clearly: a fraction of |x|, or else of |x0|."""
    x, noise, unit = point.x, objective.cost_noise(point), np.arange(objective.n) == j
    own, first = objective.eps ** (1 / 3) * abs(np.array([x[j], objective.typical[j]]))
    for h in (own, *(h for h in first * np.logspace(-12, 0, 7) if h > own)):
        if x[j] - h < objective.lo[j] or x[j] + h > objective.hi[j]:
            break
        above, below = objective.cost(x + h * unit), objective.cost(x - h * unit)
        if (rise := above + below - 2 * point.cost) > 100 * noise:
            # The vertex lies h·tilt/rise away, and tilt²/(2·rise) lower.
            tilt = max(abs(above - below) / 2, abs(point.gradient[j]) * h)
            return bool(rise < np.inf and (h * tilt / rise <= 2e-4 * own or tilt**2 / (2 * rise) <= noise))
    return False
