"""The term S = Σ Fᵢ∇²Fᵢ of the Hessian, which Gauss-Newton leaves out, learnt from the gradients.

Where the residuals stay large, steps without it converge slowly. As in NL2SOL (Dennis, Gay and Welsch,
1981), it joins the model only while it predicts better than Gauss-Newton does.
"""

from dataclasses import replace

import numpy as np

from parsolve.lsq.models import Gram, Model
from parsolve.lsq.problem import EPS, Point


class Secant(Gram):
    """The model `plain`, with B + S in place of B."""

    def __init__(self, plain: Model, S: np.ndarray) -> None:
        point = replace(plain.point, solver="gram", matrix=_gram(plain.point) + S)
        super().__init__(plain.objective, point, plain.scale, plain.damping, plain.radius)

    def _stiffen(self) -> None:
        self.damping = max(3 * self.damping, 1e-8 * float((self.point.norms / self.scale).max()) ** 2)


def learn(S: np.ndarray | None, old: Point, new: Point, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """S after the step from `old` to `new`, by a symmetric rank-one update; and whether to use it next."""
    s, y = new.x - old.x, new.gradient - old.gradient
    missed = y - (_gram(old) @ s + _gram(new) @ s) / 2
    S = np.zeros((len(s), len(s))) if S is None else S * (new.residual_norm / old.residual_norm)
    error = missed - S @ s
    rounding = 100 * EPS * max(old.size, new.size) * (new.norms @ abs(s))
    is_needed = new.cost > 0.99 * old.cost and abs(s @ missed) > 0.1 * abs(s @ y) + rounding
    is_better = abs(s @ error) < abs(s @ missed) / 2
    if abs(s @ error) > 1e-4 * np.linalg.norm(error / scale) * np.linalg.norm(s * scale):
        S += np.outer(error, error / (s @ error))
    return S, bool(is_needed and is_better)


def _gram(point: Point) -> np.ndarray:
    assert point.matrix is not None
    return point.matrix if point.solver == "gram" else point.matrix[:, :-1].T @ point.matrix[:, :-1]
