"""Minimizing a model q(d) over the steps low ≤ d ≤ high, which costs no evaluation of the residuals.

A face is a choice of unknowns that are held on a bound. The minimizer on a face is taken if it is in the box,
and otherwise approached by a projected search (Moré and Toraldo, 1991).
"""

import numpy as np
from scipy.linalg import lapack

from parsolve.lsq.models import Factored, Model
from parsolve.lsq.state import EPS

_FEW_FACES, _MANY_FACES = 12, 100  # that a search visits before and after the interior-point method
_ALL_BUT = 1 + 1e-12  # a bound within this multiple of a step is missed by rounding only
_ARMIJO = 1e-2  # twice the share of the slope's promise that a projected search must gain
_SHORTEST = 1e-6  # share of a step, from which that search goes straight to the first bound
_INTERIOR_STEPS, _INTERIOR_GAP = 50, 1e-13  # the gap is a share of the cost, near its rounding
_TO_BOUNDARY = 0.995  # the share of the way to a bound that an interior step goes


def step_limits(x: np.ndarray, d: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """For each unknown, the multiple of `d` that takes it to a bound."""
    return np.where(d == 0, np.inf, (np.where(d > 0, hi, lo) - x) / d)


def advanced(x: np.ndarray, d: np.ndarray, alpha: float, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The projection of x + αd onto the box. An unknown that all but reaches a bound is put exactly on it."""
    reached = step_limits(x, d, lo, hi) <= alpha * _ALL_BUT
    return np.where(reached, np.where(d > 0, hi, lo), np.clip(x + alpha * d, lo, hi))


def minimizer(model: Model) -> np.ndarray:
    """The point in the box where the damped `model` is least, or at any rate lower than at its center."""
    x, lo, hi = model.point.x, model.problem.lo, model.problem.hi
    d, is_least = _search_faces(model, np.zeros(len(x)), _FEW_FACES)
    if not is_least and isinstance(model, Factored):
        # An ill-conditioned B lets the search add only one bound at a time. From inside, all show at once.
        other, _ = _search_faces(model, _from_inside(model), _MANY_FACES)
        if model.value(other) < model.value(d):
            d = other
    return np.where(d <= model.low, lo, np.where(d >= model.high, hi, np.clip(x + d, lo, hi)))


def _search_faces(model: Model, d: np.ndarray, faces: int) -> tuple[np.ndarray, bool]:
    """The step that searches over so many faces lead to from `d`, and whether it is the minimizer."""
    live, low, high = model.point.norms > 0, model.low, model.high

    def inside() -> np.ndarray:
        return live & (low < d) & (d < high)

    def leaving() -> np.ndarray:
        slope = model.damped_slope(d)
        return live & np.where(d <= low, slope < 0, (d >= high) & (slope > 0)) & (low < high)

    def has_wrong_multiplier(slope: np.ndarray) -> bool:
        """Whether more than rounding draws a held unknown into the box."""
        return bool((leaving() & ~free & (abs(slope) > noise * model.point.norms)).any())

    free, noise = inside() | leaving(), model.problem.noise(model.point)
    for face in range(faces):
        slope = model.damped_slope(d)
        target = model.on_face(free, d) if free.any() else d
        is_spent = face > 2 and slope @ (d - target) <= EPS * model.point.cost + noise * noise
        if is_spent and not has_wrong_multiplier(slope):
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
        if (slope + model.damped_slope(moved)) @ (moved - d) < _ARMIJO * min(0, slope @ (moved - d)):
            return moved
        if not alpha > first:
            return moved if room.all() else None
        alpha = max(alpha / 3, first) if alpha > _SHORTEST else first


def _from_inside(model: Factored) -> np.ndarray:
    """A step on about the right face, by the interior-point method of Mehrotra (1992)."""
    point, low, high, n = model.point, model.low, model.high, model.problem.n
    free = (point.norms > 0) & (low < high)
    margin = np.minimum(point.residual_norm / point.norms / n**0.5, (high - low) / 2)
    d = np.where(free, np.clip(0, low + margin, high - margin), 0)
    # One entry for each finite bound: its unknown, which way the box lies, its slack and its dual value.
    side, owner = np.nonzero(np.isfinite([low, high]) & free)
    sign, bound = 1 - 2 * side, np.array([low, high])[side, owner]
    slack = sign * (d[owner] - bound)
    dual = (point.cost + abs(model.value(d))) / n / slack
    for _ in range(_INTERIOR_STEPS):
        if not (gap := slack @ dual) > _INTERIOR_GAP * point.cost:
            break
        U, _ = model.factor(free, model.weights + np.bincount(owner, dual / slack, n), d)
        slope, way, products = model.damped_slope(d), np.zeros(n), np.zeros(len(owner))
        for _ in ("predict", "correct"):
            way[free], _ = lapack.dpotrs(U, (np.bincount(owner, sign * products / slack, n) - slope)[free])
            d_slack = sign * way[owner]
            d_dual = (products - dual * d_slack) / slack - dual
            alpha = _TO_BOUNDARY / max(_TO_BOUNDARY, (-d_slack / slack).max(), (-d_dual / dual).max())
            left = (slack + alpha * d_slack) @ (dual + alpha * d_dual)
            products = (left / gap) ** 3 * gap / len(owner) - d_slack * d_dual
        d, slack, dual = d + alpha * way, slack + alpha * d_slack, dual + alpha * d_dual
    is_active = dual > slack * point.norms[owner] ** 2
    d[owner[is_active]] = bound[is_active]
    return np.clip(d, low, high)
