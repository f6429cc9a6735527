"""Superiorization (Herman, Garduño, Davidi and Censor, 2012): steering the iterates towards a lower merit.

Before each iteration x takes a few steps down the merit's gradient. Their lengths shrink geometrically, so
they add up to a finite amount and the projections converge all the same. The answer is not a minimizer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isqrt, prod

import numpy as np

from parsolve.errors import InputError, whole_number
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.state import ProjectionMemory, Search

Function = Callable[[np.ndarray], np.ndarray | float]

_FIRST_LENGTH = 0.1  # of the first iteration's step
_HALVINGS = 8  # of a step that raises the merit, before it is given up
_STEPS = 5  # per iteration
_SHRINK = 0.995  # from step to step: the lengths add up to 200 times the first
_SPENT = 1e-6  # of the first length


@dataclass(frozen=True)
class TotalVariation:
    """The isotropic total variation of x, read in C order as an image or volume of this `shape`.

    >>> ps.TotalVariation((2, 2))(np.array([0, 1, 0, 1]))  # one edge, two pixels long
    2.0
    >>> ps.feasible_point(ps.Linear([[1, 2, 3, 4]], equal=10), superiorize=ps.TotalVariation((2, 2))).status
    'feasible'
    """

    shape: tuple[int, ...]

    def _differences(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image = np.reshape(x, self.shape)
        differences = np.array(
            [np.diff(image, axis=k, append=image.take([-1], k)) for k in range(image.ndim)]
        )
        return differences, np.sqrt(np.sum(differences**2, axis=0))

    def __call__(self, x: np.ndarray) -> float:
        return float(self._differences(x)[1].sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """A subgradient: a term that is zero contributes nothing."""
        differences, sizes = self._differences(x)
        directions = differences / np.where(sizes > 0, sizes, 1)
        return -np.sum([np.diff(d, axis=k, prepend=0) for k, d in enumerate(directions)], axis=0).ravel()


def is_spent(memory: ProjectionMemory) -> bool:
    return memory.shrunk < _SPENT


class Superiorization:
    merit: Function
    gradient: Function

    def __init__(self, problem: Problem, given: str | TotalVariation | Sequence[Function]) -> None:
        self.problem = problem
        if isinstance(given, str) and given == "tv":
            given = TotalVariation((isqrt(problem.n),) * 2)
        if isinstance(given, TotalVariation):
            sides = [whole_number(side, "a side of the image", 1) for side in np.ravel(given.shape).tolist()]
            if prod(sides) != problem.n:
                raise InputError(
                    f"an image of shape {given.shape} does not have {problem.n} pixels, one per unknown; "
                    "give superiorize=TotalVariation(shape)"
                )
            given = given, given.gradient
        if not (isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given))):
            raise InputError('superiorize must be "tv", a TotalVariation or a pair (function, gradient)')
        self.merit, self.gradient = given

    def perturb(self, state: Search, memory: ProjectionMemory) -> np.ndarray:
        """A point in the box whose merit is at most that of `state.x`, or that same array."""
        x = state.x
        if not state.steps or is_spent(memory):
            return x
        if memory.length is None:  # the first iteration has shown the scale of x
            memory.length = _FIRST_LENGTH * float(np.linalg.norm(x - self.problem.x0))
        with self.problem.team.together():
            for _ in range(_STEPS):
                memory.shrunk *= _SHRINK
                x = self._descend(x, memory.length * memory.shrunk)
        return x

    def _descend(self, x: np.ndarray, length: float) -> np.ndarray:
        merit, gradient = self.merit(x.copy()), np.asarray(self.gradient(x.copy()), dtype=np.float64)
        if np.size(merit) != 1 or gradient.size != x.size:
            raise InputError(f"superiorize must give one number, and a gradient with {x.size} entries")
        norm = np.linalg.norm(gradient)
        for _ in range(_HALVINGS if 0 < norm < np.inf else 0):
            trial = self.problem.clip(x - length / norm * gradient.ravel())
            if np.less_equal(self.merit(trial.copy()), merit):
                return trial
            length /= 2
        return x
