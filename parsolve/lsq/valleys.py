"""The last test before a verdict: no step along a narrow valley of the cost gains.

Where columns of J are nearly parallel, F can be all but orthogonal to each of them and still lie well within
their span. The damping that keeps ordinary steps out of J's null space hides such a direction, and so does
JᵀJ. Here the Gauss-Newton step is taken from J's triangle with next to no damping, and tried.
"""

from dataclasses import replace

import numpy as np

from parsolve.lsq.box import minimizer
from parsolve.lsq.models import MODELS, Model
from parsolve.lsq.problem import Objective, Point

_FLOORS = (1e-28, 1e-24, 1e-20, 1e-16, 1e-12)
"""Dampings of unit columns. The least lets singular values above 1e-14 count; smaller ones are rounding."""
_LEAST_GAIN = 1e-12  # of the cost; less is not worth another iteration
_SMALL_QR = 1e9  # operations for which even a matrix-free fit may factor its Jacobian


def lower_along_valley(objective: Objective, point: Point, tol: float) -> Point | None:
    """A point whose cost is lower by over tol² of it, beyond rounding, if an undamped step finds one."""
    if point.residual_norm <= objective.noise(point):
        return None
    if point.solver == "cg" and objective.m * objective.n**2 < _SMALL_QR:
        point = _measured(objective, point, "tsqr")
    model, x = _step(objective, point, _FLOORS[0])
    if model.doubtful:
        point = _measured(objective, point, "tsqr" if objective.affords_qr else "cg")
        model, x = _step(objective, point, _FLOORS[0])
    least = max(tol**2, _LEAST_GAIN) * point.cost + objective.noise(point) ** 2
    for floor in _FLOORS:
        if floor != _FLOORS[0]:
            model, x = _step(objective, point, floor)
        d = x - point.x
        if not (promised := model.decrease(d)) > least:
            break
        # A long step in J's null space seems to gain, but by no more than the rounding that it adds to F.
        if promised > objective.cost_noise(replace(point, x=d)) and (new := _tried(model, x, promised)):
            return new
    return None


def _measured(objective: Objective, point: Point, solver: str) -> Point:
    return objective.measure(point.x, point.cost, point.stencil, solver)[0]


def _step(objective: Objective, point: Point, floor: float) -> tuple[Model, np.ndarray]:
    model = MODELS[point.solver](objective, point, np.where(point.norms > 0, point.norms, 1.0), 0.0)
    model.floor = floor
    return model, minimizer(model)


def _tried(model: Model, x: np.ndarray, promised: float) -> Point | None:
    """The point at `x`, if the costs show a gain; or the gradients do, where rounding hides it from those."""
    objective, point = model.objective, model.point
    cost, noise = objective.cost(x), objective.cost_noise(point)
    is_hidden = max(promised, abs(point.cost - cost)) <= noise
    if not (is_hidden or cost < point.cost - objective.resolution(point)):
        return None
    new = objective.linearize(x, cost, point)
    gained = -float((point.gradient + new.gradient) @ (x - point.x)) / 2
    return new if new.is_finite and (not is_hidden or abs(gained - promised) < promised / 2) else None
