"""The damping rules E1 to E10 that Medeiros (2008, §1.3) compares, in terms of the scaled unknowns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parsolve.lsq.state import Point

LEAST = 1e-10  # λ is kept from zero, where no factor could raise it


@dataclass(frozen=True)
class Rule:
    guess: Callable[[Point, np.ndarray], float]
    """The first λ, from the point and the unknowns' scale."""
    shrink: Callable[[float], float] | None = None
    """λ's factor after a success with ratio ρ. Without one, each iteration makes a fresh guess."""
    growth: float = 2.0
    """λ's factor after a failure."""
    escalates: bool = False
    """Whether that factor doubles with each failure in a row."""


def _slope(point: Point, scale: np.ndarray) -> float:
    return float(np.linalg.norm(point.gradient / scale))


def _diagonal(point: Point, scale: np.ndarray) -> float:
    return max(1e-12 * float((point.norms / scale).max()) ** 2, LEAST)


def _nielsen(ratio: float) -> float:
    return max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3)


RULES = {
    "e1": Rule(lambda point, scale: _slope(point, scale) ** 2 / point.cost),
    "e2": Rule(lambda point, scale: _slope(point, scale) ** 2),
    "e3": Rule(_slope),
    "e4": Rule(lambda point, _: 2 * point.cost),
    "e5": Rule(lambda point, _: point.residual_norm),
    "e6": Rule(lambda point, scale: max(abs(float(point.gradient @ (point.norms / scale**2))), LEAST)),
    "e7": Rule(_diagonal, _nielsen, escalates=True),
    "e8": Rule(lambda *_: 0.01, lambda _: 0.1, growth=10.0),
    "e9": Rule(lambda *_: 1.0, lambda _: 1 / 3, growth=1.5, escalates=True),
    "e10": Rule(lambda *_: 1.0, lambda _: 1 / 2, escalates=True),
}
ON_FACES = Rule(_diagonal, _nielsen)
"""E7 as the method on faces uses it: a line search follows a failure, so λ only doubles."""
