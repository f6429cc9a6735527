"""Minimizing a model within the box. Changing faces here costs no evaluation of the residuals."""

import numpy as np
from scipy.linalg import lapack

from parsolve.lsq.models import Factored, Model
from parsolve.lsq.problem import EPS

_FEW_FACES = 12
_MANY_FACES = 100


def step_limits(x: np.ndarray, d: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """For each unknown, the multiple of `d` that takes it to a bound."""
    return np.where(d == 0, np.inf, (np.where(d > 0, hi, lo) - x) / d)


def advanced(x: np.ndarray, d: np.ndarray, alpha: float, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The projection of x + αd onto the box. An unknown that all but reaches a bound is put exactly on it."""
    reached = step_limits(x, d, lo, hi) <= alpha * (1 + 1e-12)
    return np.where(reached, np.where(d > 0, hi, lo), np.clip(x + alpha * d, lo, hi))


def minimizer(model: Model) -> np.ndarray:
    """The point in the box where the damped `model` is least, or at any rate lower than at its center."""
    x, lo, hi = model.point.x, model.objective.lo, model.objective.hi
    d, is_least = _walk(model, np.zeros(len(x)), _FEW_FACES)
    if not is_least and isinstance(model, Factored):
        # An ill-conditioned B lets the walk add only one bound at a time. From inside, all show at once.
        other = _walk(model, _from_inside(model), _MANY_FACES)[0]
        if model.value(other) < model.value(d):
            d = other
    return np.where(d <= model.low, lo, np.where(d >= model.high, hi, np.clip(x + d, lo, hi)))


def _walk(model: Model, d: np.ndarray, faces: int) -> tuple[np.ndarray, bool]:
    """Projected searches from face to face (Moré and Toraldo, 1991); and whether they came to an end."""
    live, low, high = model.point.norms > 0, model.low, model.high

    def inside() -> np.ndarray:
        return live & (low < d) & (d < high)

    def leaving() -> np.ndarray:
        slope = model.damped_slope(d)
        return live & np.where(d <= low, slope < 0, (d >= high) & (slope > 0)) & (low < high)

    def is_pulled(slope: np.ndarray) -> bool:
        """Whether more than rounding draws a held unknown into the box."""
        return bool((leaving() & ~free & (abs(slope) > noise * model.point.norms)).any())

    free, noise = inside() | leaving(), model.objective.noise(model.point)
    for face in range(faces):
        slope = model.damped_slope(d)
        target = model.on_face(free, d) if free.any() else d
        if (
            face > 2
            and slope @ (d - target) <= EPS * model.point.cost + noise * noise
            and not is_pulled(slope)
        ):
            return d, True  # where multipliers are zero, rounding would lead from face to face for ever
        if model.allows(target):
            d = target
            if free.sum() == live.sum() or not (released := leaving()).any():
                return d, True
            free = inside() | released
        elif (lower := _search(model, d, target - d)) is not None:
            d = lower
            free = inside()
        else:  # some of the released unknowns head out of the box
            free = free & (step_limits(d, target - d, low, high) > 0)
    return d, False


def _search(model: Model, d: np.ndarray, way: np.ndarray) -> np.ndarray | None:
    """A lower point along the projection of `way`, no nearer than the first new bound."""
    room, slope = step_limits(d, way, model.low, model.high), model.damped_slope(d)
    first, alpha = room[room > 0].min(initial=1.0), 1.0
    while True:
        moved = advanced(d, way, alpha, model.low, model.high)
        if (slope + model.damped_slope(moved)) @ (moved - d) < 1e-2 * min(0, slope @ (moved - d)):
            return moved
        if not alpha > first:
            return moved if room.all() else None
        alpha = max(alpha / 3, first) if alpha > 1e-6 else first


def _from_inside(model: Factored) -> np.ndarray:
    """A step on about the right face, by the interior-point method of Mehrotra (1992)."""
    point, low, high, n = model.point, model.low, model.high, model.objective.n
    free = (point.norms > 0) & (low < high)
    margin = np.minimum(point.residual_norm / point.norms / n**0.5, (high - low) / 2)
    d = np.where(free, np.clip(0, low + margin, high - margin), 0)
    # One entry for each finite bound: its unknown, which way the box lies, the slack and the multiplier.
    side, owner = np.nonzero(np.isfinite([low, high]) & free)
    sign, bound = 1 - 2 * side, np.array([low, high])[side, owner]
    slack = sign * (d[owner] - bound)
    price = (point.cost + abs(model.value(d))) / n / slack
    for _ in range(50):
        if not (gap := slack @ price) > 1e-13 * point.cost:
            break
        U = model.factor(free, model.weights + np.bincount(owner, price / slack, n), d)[0]
        slope, way, products = model.damped_slope(d), np.zeros(n), np.zeros(len(owner))
        for _ in ("predict", "correct"):
            way[free] = lapack.dpotrs(U, (np.bincount(owner, sign * products / slack, n) - slope)[free])[0]
            more_slack = sign * way[owner]
            more_price = (products - price * more_slack) / slack - price
            alpha = 0.995 / max(0.995, (-more_slack / slack).max(), (-more_price / price).max())
            left = (slack + alpha * more_slack) @ (price + alpha * more_price)
            products = (left / gap) ** 3 * gap / len(owner) - more_slack * more_price
        d, slack, price = d + alpha * way, slack + alpha * more_slack, price + alpha * more_price
    is_active = price > slack * point.norms[owner] ** 2
    d[owner[is_active]] = bound[is_active]
    return np.clip(d, low, high)
