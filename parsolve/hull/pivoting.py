"""The methods that step toward one point at a time. Algorithms are numbered as in Filippozzi (2023)."""

from __future__ import annotations

from typing import Any

import numpy as np

from parsolve.backends import Least, Min
from parsolve.data import dense
from parsolve.hull.first_order import FirstOrder, Walk, Walks
from parsolve.hull.parts import Points, keep_least, squared_distances
from parsolve.hull.wolfe import least_norm


def best_pivots(
    points: Points, centre: np.ndarray, slopes: np.ndarray, levels: np.ndarray, rank: Any, *details: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For each walk, a record (key, row, coordinates) of the least key, and the least product.

    The keys of a tile are `rank(s, tile, its first row, *details)`. Ties go to the lowest row.
    """
    records, least = np.full((len(slopes), 2 + points.dimension), np.inf), np.full(len(slopes), np.inf)
    for first, tile in points.tiles(centre, len(slopes)):
        products, row = tile @ slopes.T, points.start + first
        np.minimum(least, products.min(axis=0), out=least)
        keep_least(records, rank(products - levels, tile, row, *details), row)
    found = records[:, 0] < np.inf
    records[found, 2:] = dense(points.block[records[found, 1].astype(np.int64) - points.start])
    return records[:, None], least


def _by_product(s: np.ndarray, tile: Any, first: int) -> np.ndarray:
    return s


def _by_lot(s: np.ndarray, tile: Any, first: int, seed: int, sweep: int, limits: np.ndarray) -> np.ndarray:
    """A random number for each pivot. The generator is counter-based, so the layout does not matter."""
    generator = np.random.Generator(np.random.Philox(key=seed, counter=[first // 4, sweep, 0, 0]))
    return np.where(s <= limits, generator.random(first % 4 + len(s))[first % 4 :, None], np.inf)


def _by_angle(s: np.ndarray, tile: Any, first: int, queries: np.ndarray, unit: float) -> np.ndarray:
    return s / np.sqrt(np.maximum(squared_distances(tile, queries, unit), 1e-30))


class Greedy(FirstOrder):
    """Algorithm 6: toward the point of least s_i. It is the method of Frank and Wolfe, and von Neumann's."""

    def ranking(self, state: Walks) -> tuple[Any, ...]:
        """The last arguments of `best_pivots`."""
        return (_by_product,)

    def begin(self, walk: Walk, row: int) -> None:
        walk.update(rows=np.array([row]), weights=np.ones(1))

    def survey(self, state: Walks, slopes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        fields = Least(1, 2 + self.cloud.dimension, len(slopes)), Min(len(slopes))
        arguments = self.frame.centre, slopes, levels, *self.ranking(state)
        records, least = self.cloud.shards.reduce(best_pivots, *arguments, into=fields)
        for walk, record in zip(state.walks, records[:, 0], strict=True):
            walk["pivot"] = int(record[1]) if record[0] < np.inf else None
            walk["toward"] = self.frame.denoised(record[2:] - walk["query"], walk["query"]) / self.frame.unit
        return least

    def move(self, walk: Walk) -> bool:
        return walk["pivot"] is not None and self.approach(walk, "residual", walk["toward"])

    def mix(self, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        return walk["rows"], walk["weights"]

    def approach(self, walk: Walk, name: str, vector: np.ndarray, **extras: Any) -> bool:
        """Move `walk[name]` to the least norm on the way to `vector`. A new row also enters its `extras`."""
        step = _exact_step(walk[name], vector - walk[name], 1.0)
        if not step:
            return False
        walk[name] = (1 - step) * walk[name] + step * vector
        walk["weights"] *= 1 - step
        place = (walk["rows"] == walk["pivot"]).argmax()
        if walk["rows"][place] == walk["pivot"]:
            walk["weights"][place] += step
        else:
            for key, value in {"rows": walk["pivot"], "weights": step, **extras}.items():
                walk[key] = np.concatenate((walk[key], [value]))
        return True


class Triangle(Greedy):
    """Algorithm 5 (Kalantari, 2015): toward a pivot drawn uniformly from all pivots."""

    def ranking(self, state: Walks) -> tuple[Any, ...]:
        limits = np.array([walk["residual"] @ walk["residual"] / 2 for walk in state.walks])
        return _by_lot, self.seed, state.sweeps, limits


class Away(Greedy):
    """Algorithm 2: the greedy step or, if it is steeper, one away from the active point of greatest s_i."""

    def begin(self, walk: Walk, row: int) -> None:
        super().begin(walk, row)
        walk["vectors"] = walk["residual"][None]

    def move(self, walk: Walk) -> bool:
        r, toward, weights = walk["residual"], walk["toward"], walk["weights"]
        s = walk["vectors"] @ r
        worst, square = s.argmax(), r @ r
        if square - toward @ r >= s[worst] - square or weights[worst] >= 1:
            moved = self.approach(walk, "residual", toward, vectors=toward)
        else:
            direction, longest = r - walk["vectors"][worst], weights[worst] / (1 - weights[worst])
            step = _exact_step(r, direction, longest)
            walk["residual"], moved = r + step * direction, step > 0
            weights *= 1 + step
            weights[worst] = 0.0 if step == longest else weights[worst] - step
        _drop_unused(walk, "vectors")
        return moved


class Spherical(Greedy):
    """Algorithm 7 (Kalantari and Zhang, 2022): greedy on the unit vectors (v_i - p) / |v_i - p|.

    The walk's "weights" and "spot" are on the sphere. Theorem 4.2 maps them back to the points.
    """

    def ranking(self, state: Walks) -> tuple[Any, ...]:
        queries = np.array([walk["query"] for walk in state.walks])
        return _by_angle, (queries - self.frame.centre) / self.frame.unit, self.frame.unit

    def begin(self, walk: Walk, row: int) -> None:
        super().begin(walk, row)
        length = np.linalg.norm(walk["residual"]) or 1.0
        walk.update(spot=walk["residual"] / length, lengths=np.array([length]))
        walk["vectors"] = walk["spot"][None]

    def move(self, walk: Walk) -> bool:
        length = np.linalg.norm(walk["toward"])
        if length * self.frame.unit <= self.tol * walk["radius"]:  # the query is one of the points
            walk["residual"] = walk["toward"]
            self.begin(walk, walk["pivot"])
            return True
        pivot = walk["toward"] / length
        self.prepare(walk, pivot)
        moved = self.approach(walk, "spot", pivot, vectors=pivot, lengths=length)
        walk["residual"] = walk["spot"] / (walk["weights"] / walk["lengths"]).sum()
        return moved

    def prepare(self, walk: Walk, pivot: np.ndarray) -> None:
        """A chance to shift the iterate before it steps toward `pivot`."""

    def mix(self, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        return walk["rows"], walk["weights"] / walk["lengths"]


class SphericalHeuristic(Spherical):
    """Algorithms 8 and 9: when the step would be short, first turn the iterate away from the pivot.

    Problem (64) projects -pivot / eta on the active points' hull. In place of Uzawa's update, whose step is
    left open, eta is doubled from 1 / |y| until the result is no longer than y.
    """

    def prepare(self, walk: Walk, pivot: np.ndarray) -> None:
        y, vectors = walk["spot"], walk["vectors"]
        if y @ y - 2 * (y @ pivot) >= self.tol:  # |y - pivot|^2 >= 1 + tol
            return
        weights, length = walk["weights"][None].copy(), np.linalg.norm(y)
        for doublings in range(8):
            least_norm((vectors + pivot * length / 2**doublings)[None], np.array([len(vectors)]), weights)
            turned = weights[0] @ vectors
            if np.linalg.norm(turned) <= length * (1 + self.tol):
                if turned @ pivot < y @ pivot:
                    walk.update(spot=turned, weights=weights[0])
                    _drop_unused(walk, "vectors", "lengths")
                return


def _exact_step(start: np.ndarray, direction: np.ndarray, longest: float) -> float:
    """The step in [0, longest] along `direction` that leaves the least norm; 0 if only rounding is gained."""
    descent, square = -(start @ direction), direction @ direction
    return min(descent / square, longest) if descent > 1e-15 * (square * (start @ start)) ** 0.5 else 0.0


def _drop_unused(walk: Walk, *extras: str) -> None:
    if not (used := walk["weights"] > 0).all():
        walk.update({name: walk[name][used] for name in ("rows", "weights", *extras)})
