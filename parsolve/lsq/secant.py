"""The term S = Σ Fᵢ∇²Fᵢ of the Hessian, which Gauss-Newton leaves out, learnt from the gradients.

Where the residuals stay large, steps without it converge slowly. As in NL2SOL (Dennis, Gay and Welsch,
1981), it joins the model only while it predicts better than Gauss-Newton does.
"""

from dataclasses import replace

import numpy as np

from parsolve.lsq.models import Gram, Model
from parsolve.lsq.state import EPS, Point

_LEAST_DAMPING = 1e-8  # of B's largest scaled diagonal entry; where the search for a definite model starts
_SLOW = 0.99  # a step that leaves this share of the cost is slow enough to want S
_NOTABLE = 0.1  # the share of the curvature along a step that Gauss-Newton must have missed
_LEAST_COSINE = 1e-4  # between the step and the error; below it the rank-one update is unstable


class Secant(Gram):
    """The model `plain`, with B + S in place of B."""

    def __init__(self, plain: Model, S: np.ndarray) -> None:
        point = replace(plain.point, solver="gram", matrix=_gram(plain.point) + S)
        super().__init__(plain.problem, point, plain.scale, plain.damping, plain.radius)

    def attempt(self, free: np.ndarray, weights: np.ndarray, floor: float) -> np.ndarray | None:
        if floor > self.floor:  # B + S is indefinite, which calls for damping rather than a higher floor
            least = _LEAST_DAMPING * float((self.point.norms / self.scale).max()) ** 2
            self.damping = max(3 * self.damping, least)
        return super().attempt(free, weights, self.floor)


def learn(S: np.ndarray | None, old: Point, new: Point, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """S after the step from `old` to `new`, by a symmetric rank-one update; and whether to use it next."""
    s, y = new.x - old.x, new.gradient - old.gradient
    missed = y - (_gram(old) @ s + _gram(new) @ s) / 2
    S = np.zeros((len(s), len(s))) if S is None else S * (new.residual_norm / old.residual_norm)
    error = missed - S @ s
    rounding = 100 * EPS * max(old.size, new.size) * (new.norms @ abs(s))
    is_needed = new.cost > _SLOW * old.cost and abs(s @ missed) > _NOTABLE * abs(s @ y) + rounding
    is_better = abs(s @ error) < abs(s @ missed) / 2
    if abs(s @ error) > _LEAST_COSINE * np.linalg.norm(error / scale) * np.linalg.norm(s * scale):
        S += np.outer(error, error / (s @ error))
    return S, bool(is_needed and is_better)


def _gram(point: Point) -> np.ndarray:
    assert point.matrix is not None
    return point.matrix if point.solver == "gram" else point.matrix[:, :-1].T @ point.matrix[:, :-1]
