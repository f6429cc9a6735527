"""Spectral projected gradient on the weights (Birgin, Martinez and Raydan, 2000; Filippozzi's Algorithm 4).

It minimizes |r|^2 / 2 over the simplex. The weights x and the gradient g stay on the shards. The projection
of z = x - length * g is max(z - threshold, 0), and the threshold comes from sums and counts (Michelot, 1986).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from parsolve.backends import Min, Sum
from parsolve.hull.first_order import FirstOrder, Walk, Walks
from parsolve.hull.parts import Points

_MEMORY, _ARMIJO, _LONGEST = 15, 1e-4, 1e8


class SpectralGradient(FirstOrder):
    most_open = 1  # a walk takes two numbers per point

    def begin(self, walk: Walk, row: int) -> None:
        walk.update(length=(self.frame.unit / (walk["radius"] or 1.0)) ** 2, values=[])
        self._change(_place, np.array([row]), np.ones(1))

    def survey(self, state: Walks, slopes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        least = self._least_product(slopes)
        state.walks[0].update(least=least, slopes=slopes)
        return np.array([least])

    def move(self, walk: Walk) -> bool:
        frame, reduce, r = self.frame, self.cloud.shards.reduce, walk["residual"]
        trial, threshold, count = (walk["length"], walk["least"]), -1.0, np.inf
        while True:  # the count falls until the threshold is right
            total, above = reduce(_excess, *trial, threshold, into=(Sum(), Sum()), is_pass=False)
            if above >= count or above == 0:
                break
            threshold, count = (total - 1) / above, above
        fields = Sum(len(r)), Sum(), Sum()
        shift, drift, square = reduce(_direction, *trial, threshold, frame.centre, into=fields)
        shift = (shift - drift * (walk["query"] - frame.centre)) / frame.unit
        shift[frame.flat] = 0.0
        slope, curvature = r @ shift, shift @ shift
        if not slope < 0:
            return False

        walk["values"] = [*walk["values"], float(r @ r / 2)][-_MEMORY:]
        room, step = max(walk["values"]) - walk["values"][-1], 1.0
        while step * slope + step**2 * curvature / 2 > room + _ARMIJO * step * slope:
            step /= 2
        self._change(_advance, *trial, threshold, step)
        natural = (frame.unit / walk["radius"]) ** 2  # the safeguards are for R = 1
        walk["length"] = float(np.clip(square / curvature, natural / _LONGEST, natural * _LONGEST))
        walk["residual"] = r + step * shift
        return not np.array_equal(walk["residual"], r)

    def mix(self, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        rows, weights = self.cloud.shards.collect(_support)
        return rows, weights

    def save(self, state: Walks) -> dict[str, Any]:
        return vars(state) | {"walks": [walk | {"mix": self.mix(walk)} for walk in state.walks]}

    def restore(self, saved: dict[str, Any]) -> Walks:
        for walk in saved["walks"]:
            self._change(_place, *walk.pop("mix"))
            self._least_product(walk["slopes"])
        return Walks(**saved)

    def _least_product(self, slopes: np.ndarray) -> float:
        """Make the pass, which leaves the gradient on the shards."""
        return self.cloud.shards.reduce(_gradient, self.frame.centre, slopes, into=(Min(),), changes=True)[0]

    def _change(self, function: Any, *arguments: Any) -> None:
        self.cloud.shards.reduce(function, *arguments, into=(), is_pass=False, changes=True)


def _place(points: Points, rows: np.ndarray, weights: np.ndarray) -> tuple[()]:
    own, points.kept["x"] = points.own(rows), np.zeros(points.size)
    points.kept["x"][rows[own] - points.start] = weights[own]
    return ()


def _support(points: Points) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero(points.kept["x"])
    return points.start + rows, points.kept["x"][rows]


def _gradient(points: Points, centre: np.ndarray, slopes: np.ndarray) -> tuple[float]:
    points.kept["g"] = points.products(centre, slopes)[0][:, 0]
    return (points.kept["g"].min(),)


def _trial(points: Points, length: float, least: float) -> np.ndarray:
    """z, shifted so that its greatest entries lie between 0 and 1 however long the step is."""
    return points.kept["x"] - length * (points.kept["g"] - least)


def _excess(points: Points, length: float, least: float, threshold: float) -> tuple[float, int]:
    z = _trial(points, length, least)
    above = z[z > threshold]
    return above.sum(), len(above)


def _to_projection(points: Points, length: float, least: float, threshold: float) -> np.ndarray:
    return np.maximum(_trial(points, length, least) - threshold, 0.0) - points.kept["x"]


def _direction(
    points: Points, length: float, least: float, threshold: float, centre: np.ndarray
) -> tuple[np.ndarray, float, float]:
    change = _to_projection(points, length, least, threshold)
    rows = np.flatnonzero(change)
    return points.combine(centre, [(points.start + rows, change[rows])])[0][0], change.sum(), change @ change


def _advance(points: Points, length: float, least: float, threshold: float, step: float) -> tuple[()]:
    points.kept["x"] += step * _to_projection(points, length, least, threshold)
    return ()
