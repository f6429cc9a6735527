"""Spectral projected gradient on the weights (Birgin, Martinez and Raydan, 2000; Filippozzi's Algorithm 4).

It minimizes |r|^2 / 2 over the simplex. The weights x and the gradient g stay on the shards. The projection
of z = x - length * g is max(z - threshold, 0), and the threshold comes from sums and counts (Michelot, 1986).
"""

from typing import Any, NamedTuple

import numpy as np

from parsolve.backends import Min, Sum
from parsolve.hull.parts import Combination, Part
from parsolve.hull.published.first_order import FirstOrder
from parsolve.hull.state import FirstOrderState, GradientIterate

_State = FirstOrderState[GradientIterate]
_MEMORY = 15  # the line search must improve on the worst of so many latest values
_ARMIJO = 1e-4  # the share of the predicted decrease that it asks for
_LONGEST = 1e8  # step length, for R = 1; its reciprocal is the shortest


class _Trial(NamedTuple):
    """A projected gradient step. `least` is the least entry of g."""

    length: float
    least: float
    threshold: float

    def unprojected(self, part: Part) -> np.ndarray:
        """z, shifted so that its greatest entries lie between 0 and 1 however long the step is."""
        return part.weights - self.length * (part.gradient - self.least)

    def change(self, part: Part) -> np.ndarray:
        return np.maximum(self.unprojected(part) - self.threshold, 0.0) - part.weights


class SpectralGradient(FirstOrder[GradientIterate]):
    iterate_type = GradientIterate
    most_open = 1  # an iterate takes two numbers per point

    def begin(self, iterate: GradientIterate, row: int) -> None:
        iterate.length = (self.scaling.unit / (iterate.radius or 1.0)) ** 2
        self._set_weights(np.array([row]), np.ones(1))
        self.problem.shards.snapshot(_support, _place)

    def search(self, state: _State, slopes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        (iterate,) = state.iterates
        iterate.slopes, iterate.least = slopes, self._least_product(slopes)
        return np.array([iterate.least])

    def move(self, iterate: GradientIterate) -> bool:
        scaling, reduce, r = self.scaling, self.problem.shards.reduce, iterate.residual
        trial, count = _Trial(iterate.length, iterate.least, threshold=-1.0), np.inf
        while True:  # the count falls until the threshold is right
            total, above = reduce(_excess, trial, into=(Sum(), Sum()), is_pass=False)
            if above >= count or above == 0:
                break
            trial, count = trial._replace(threshold=(total - 1) / above), above
        shift, drift, square = reduce(_direction, trial, scaling.centre, into=(Sum(len(r)), Sum(), Sum()))
        shift = (shift - drift * (iterate.query - scaling.centre)) / scaling.unit
        shift[scaling.flat] = 0.0
        slope, curvature = r @ shift, shift @ shift
        if not slope < 0:
            return False

        iterate.values = [*iterate.values, float(r @ r / 2)][-_MEMORY:]
        room, step = max(iterate.values) - iterate.values[-1], 1.0
        while step * slope + step**2 * curvature / 2 > room + _ARMIJO * step * slope:
            step /= 2
        reduce(_advance, trial, step, into=(), is_pass=False, changes=True)
        self.problem.shards.snapshot(_support, _place)  # the next search makes a new gradient
        natural = (scaling.unit / iterate.radius) ** 2
        iterate.length = float(np.clip(square / curvature, natural / _LONGEST, natural * _LONGEST))
        iterate.residual = r + step * shift
        return not np.array_equal(iterate.residual, r)

    def combination(self, iterate: GradientIterate) -> Combination:
        rows, weights = self.problem.shards.collect(_support)
        return rows, weights

    def save(self, state: _State) -> dict[str, object]:
        """A checkpoint has the shards' weights as each iterate's "mix"."""
        iterates = [vars(iterate) | {"mix": self.combination(iterate)} for iterate in state.iterates]
        return super().save(state) | {"walks": iterates}

    def restore(self, saved: dict[str, Any]) -> _State:
        for iterate in saved["walks"]:
            self._set_weights(*iterate.pop("mix"))
            self._least_product(iterate["slopes"])
        return super().restore(saved)

    def _least_product(self, slopes: np.ndarray) -> float:
        """Make the pass, which leaves the gradient on the shards."""
        shards = self.problem.shards
        (least,) = shards.reduce(_gradient, self.scaling.centre, slopes, into=(Min(),), changes=True)
        return least

    def _set_weights(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self.problem.shards.reduce(_place, rows, weights, into=(), is_pass=False, changes=True)


def _place(part: Part, rows: np.ndarray, weights: np.ndarray) -> tuple[()]:
    own, part.weights = part.own(rows), np.zeros(part.size)
    part.weights[rows[own] - part.start] = weights[own]
    return ()


def _support(part: Part) -> Combination:
    rows = np.flatnonzero(part.weights)
    return part.start + rows, part.weights[rows]


def _gradient(part: Part, centre: np.ndarray, slopes: np.ndarray) -> tuple[float]:
    (products,) = part.products(centre, slopes)
    part.gradient = products.ravel()
    return (part.gradient.min(),)


def _excess(part: Part, trial: _Trial) -> tuple[float, int]:
    z = trial.unprojected(part)
    above = z[z > trial.threshold]
    return above.sum(), len(above)


def _direction(part: Part, trial: _Trial, centre: np.ndarray) -> tuple[np.ndarray, float, float]:
    change = trial.change(part)
    rows = np.flatnonzero(change)
    (shift,) = part.combine(centre, [(part.start + rows, change[rows])])
    return shift.ravel(), change.sum(), change @ change


def _advance(part: Part, trial: _Trial, step: float) -> tuple[()]:
    part.weights += step * trial.change(part)
    return ()
