"""Direct inversion in the iterative subspace: the affine combination of iterates with the least error.

Each function gets the latest iterates, each with the step that led to it, and returns the way from the last
iterate to the combination, or None.
"""

from collections.abc import Callable

import numpy as np

from parsolve.lsq.problem import Problem
from parsolve.lsq.state import History

Acceleration = Callable[[Problem, History], np.ndarray | None]

DEPTH = 5
"""The most points in a combination."""
_DEPENDENT = 1e-12  # an eigenvalue of the errors' unit Gram matrix below this is rounding


def mdiis(problem: Problem, history: History) -> np.ndarray | None:
    """An iterate's error is its residual vector (Medeiros, 2008). For affine F this minimizes the cost."""
    points = np.array([x for x, _ in history])
    return _combination(points, problem.history_gram(points))


def diis(problem: Problem, history: History) -> np.ndarray | None:
    """An iterate's error is the step that led to it (Pulay, 1980)."""
    points = np.array([x for x, step in history if step is not None])
    errors = np.array([step for _, step in history if step is not None])
    errors[:-1] -= errors[-1]
    return _combination(points, errors @ errors.T)


def _combination(points: np.ndarray, gram: np.ndarray) -> np.ndarray | None:
    """`gram` is that of the errors' differences from the last error, followed by the last error."""
    if len(points) < 2 or not np.isfinite(gram).all():
        return None
    norms = np.sqrt(gram.diagonal()[:-1])
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(gram[:-1, :-1] / norms / norms[:, None], rtol=_DEPENDENT, hermitian=True)
    return -(inverse @ (gram[:-1, -1] / norms) / norms) @ (points[:-1] - points[-1])
