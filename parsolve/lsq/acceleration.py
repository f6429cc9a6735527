"""Direct inversion in the iterative subspace: the affine combination of iterates with the least error.

Each function gets the latest iterates, each with the step that led to it, and returns the way from the last
iterate to the combination, or None.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parsolve.backends import Sum
from parsolve.lsq.parts import history_gram
from parsolve.lsq.problem import Objective

History = list[tuple[np.ndarray, Any]]
Acceleration = Callable[[Objective, History], np.ndarray | None]

DEPTH = 5
"""The most points in a combination."""


def mdiis(objective: Objective, history: History) -> np.ndarray | None:
    """An iterate's error is its residual vector (Medeiros, 2008). For affine F this minimizes the cost."""
    points = np.array([x for x, _ in history])
    (gram,) = objective.shards.reduce(history_gram, points, into=(Sum(len(points), len(points)),))
    return _combination(points, gram)


def diis(objective: Objective, history: History) -> np.ndarray | None:
    """An iterate's error is the step that led to it (Pulay, 1980)."""
    points, errors = map(np.array, zip(*(entry for entry in history if entry[1] is not None), strict=True))
    errors[:-1] -= errors[-1]
    return _combination(points, errors @ errors.T)


def _combination(points: np.ndarray, gram: np.ndarray) -> np.ndarray | None:
    """`gram` is that of the errors' differences from the last error, followed by the last error."""
    if len(points) < 2 or not np.isfinite(gram).all():
        return None
    norms = np.sqrt(gram.diagonal()[:-1])
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(gram[:-1, :-1] / norms / norms[:, None], rtol=1e-12, hermitian=True)
    return -(inverse @ (gram[:-1, -1] / norms) / norms) @ (points[:-1] - points[-1])
