"""The methods that step toward one point at a time. Algorithms are numbered as in Filippozzi (2023).

With the symbols of first_order.py, a step is r <- (1 - t) r + t (v_i - p), with the t in [0, 1] that leaves
the least |r|. The methods differ in how they choose the pivot v_i.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from parsolve.backends import Least, Min
from parsolve.data import Block, dense
from parsolve.hull.auto.wolfe import least_norm
from parsolve.hull.parts import ROW, SCORE, Combination, Part, keep_least, squared_distances
from parsolve.hull.published.first_order import FirstOrder
from parsolve.hull.state import FirstOrderState, PivotIterate

_State = FirstOrderState[PivotIterate]
PivotRule = Callable[[np.ndarray, Block, int], np.ndarray]
"""The scores of a tile, from its s_i, its centred rows and the number of the first. The least score wins."""

_POINT = slice(2, None)  # of a record, after its score and row
_LEAST_SQUARE = 1e-30  # keeps the angle finite where the query is one of the points
_LEAST_COSINE = 1e-15  # a direction that descends less than this gains only rounding
_DOUBLINGS = 8  # of eta in the spherical heuristic


def best_pivots(
    part: Part, centre: np.ndarray, slopes: np.ndarray, levels: np.ndarray, rule: PivotRule
) -> tuple[np.ndarray, np.ndarray]:
    """Each iterate's best record (score, row, point) and least product. Ties go to the lowest row."""
    records, least = np.full((len(slopes), 2 + part.dimension), np.inf), np.full(len(slopes), np.inf)
    for first, tile in part.tiles(centre, len(slopes)):
        products, row = tile @ slopes.T, part.start + first
        np.minimum(least, products.min(axis=0), out=least)
        keep_least(records, rule(products - levels, tile, row), row)
    found = records[:, SCORE] < np.inf
    records[found, _POINT] = dense(part.block[records[found, ROW].astype(np.int64) - part.start])
    return records[:, None], least


def _by_product(s: np.ndarray, tile: Block, first: int) -> np.ndarray:
    return s


def _by_lot(seed: int, sweep: int, limits: np.ndarray, s: np.ndarray, tile: Block, first: int) -> np.ndarray:
    """A random number for each pivot. The generator is counter-based, so the layout does not matter."""
    generator = np.random.Generator(np.random.Philox(key=seed, counter=[first // 4, sweep, 0, 0]))
    return np.where(s <= limits, generator.random(first % 4 + len(s))[first % 4 :, None], np.inf)


def _by_angle(queries: np.ndarray, unit: float, s: np.ndarray, tile: Block, first: int) -> np.ndarray:
    return s / np.sqrt(np.maximum(squared_distances(tile, queries, unit), _LEAST_SQUARE))


class Greedy(FirstOrder[PivotIterate]):
    """Algorithm 6: toward the point of least s_i. It is the method of Frank and Wolfe, and von Neumann's."""

    iterate_type = PivotIterate

    def rule(self, state: _State) -> PivotRule:
        return _by_product

    def begin(self, iterate: PivotIterate, row: int) -> None:
        iterate.rows, iterate.weights = np.array([row]), np.ones(1)

    def search(self, state: _State, slopes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        scaling, fields = self.scaling, (Least(1, 2 + self.problem.dimension, len(slopes)), Min(len(slopes)))
        arguments = scaling.centre, slopes, levels, self.rule(state)
        records, least = self.problem.shards.reduce(best_pivots, *arguments, into=fields)
        for iterate, record in zip(state.iterates, records[:, 0], strict=True):
            iterate.pivot = int(record[ROW]) if record[SCORE] < np.inf else None
            iterate.toward = scaling.denoised(record[_POINT] - iterate.query, iterate.query) / scaling.unit
        return least

    def move(self, iterate: PivotIterate) -> bool:
        if iterate.pivot is None:
            return False
        step = _shift_weight(iterate, iterate.residual, iterate.toward)
        iterate.residual = (1 - step) * iterate.residual + step * iterate.toward
        return step > 0

    def combination(self, iterate: PivotIterate) -> Combination:
        return iterate.rows, iterate.weights


class Triangle(Greedy):
    """Algorithm 5 (Kalantari, 2015): toward a pivot drawn uniformly from all pivots."""

    def rule(self, state: _State) -> PivotRule:
        limits = np.array([iterate.residual @ iterate.residual / 2 for iterate in state.iterates])
        return partial(_by_lot, self.seed, state.sweeps, limits)


class Away(Greedy):
    """Algorithm 2: the greedy step or, if it is steeper, one away from the active point of greatest s_i."""

    def begin(self, iterate: PivotIterate, row: int) -> None:
        super().begin(iterate, row)
        iterate.vectors = iterate.residual[None]

    def move(self, iterate: PivotIterate) -> bool:
        r, weights = iterate.residual, iterate.weights
        s = iterate.vectors @ r
        worst, square = s.argmax(), r @ r
        if square - iterate.toward @ r >= s[worst] - square or weights[worst] >= 1:
            moved = super().move(iterate)
        else:
            direction, longest = r - iterate.vectors[worst], weights[worst] / (1 - weights[worst])
            step = _exact_step(r, direction, longest)
            iterate.residual, moved = r + step * direction, step > 0
            weights *= 1 + step
            weights[worst] = 0.0 if step == longest else weights[worst] - step
        _drop_unused(iterate)
        return moved


class Spherical(Greedy):
    """Algorithm 7 (Kalantari and Zhang, 2022): greedy on the unit vectors (v_i - p) / |v_i - p|.

    The iterate's weights are those of the unit vectors. Theorem 4.2 maps them back to the points.
    """

    def rule(self, state: _State) -> PivotRule:
        queries = np.array([iterate.query for iterate in state.iterates])
        return partial(_by_angle, (queries - self.scaling.centre) / self.scaling.unit, self.scaling.unit)

    def begin(self, iterate: PivotIterate, row: int) -> None:
        super().begin(iterate, row)
        length = np.linalg.norm(iterate.residual) or 1.0
        iterate.on_sphere, iterate.lengths = iterate.residual / length, np.array([length])
        iterate.vectors = iterate.on_sphere[None]

    def move(self, iterate: PivotIterate) -> bool:
        assert iterate.pivot is not None  # every point has an angle
        length = np.linalg.norm(iterate.toward)
        if length * self.scaling.unit <= self.tol * iterate.radius:  # the query is one of the points
            iterate.residual = iterate.toward
            self.begin(iterate, iterate.pivot)
            return True
        pivot = iterate.toward / length
        self.prepare(iterate, pivot)
        step = _shift_weight(iterate, iterate.on_sphere, pivot)
        if len(iterate.lengths) < len(iterate.rows):
            iterate.lengths = np.append(iterate.lengths, length)
        iterate.on_sphere = (1 - step) * iterate.on_sphere + step * pivot
        iterate.residual = iterate.on_sphere / (iterate.weights / iterate.lengths).sum()
        return step > 0

    def prepare(self, iterate: PivotIterate, pivot: np.ndarray) -> None:
        """A chance to shift the iterate before it steps toward `pivot`."""

    def combination(self, iterate: PivotIterate) -> Combination:
        return iterate.rows, iterate.weights / iterate.lengths


class SphericalHeuristic(Spherical):
    """Algorithms 8 and 9: when the step would be short, first turn the iterate away from the pivot.

    Problem (64) projects -pivot / eta on the active points' hull. In place of Uzawa's update, whose step is
    left open, eta is doubled from 1 / |y| until the result is no longer than y.
    """

    def prepare(self, iterate: PivotIterate, pivot: np.ndarray) -> None:
        y, vectors = iterate.on_sphere, iterate.vectors
        if y @ y - 2 * (y @ pivot) >= self.tol:  # |y - pivot|^2 >= 1 + tol
            return
        weights, length = iterate.weights.copy(), np.linalg.norm(y)
        for doublings in range(_DOUBLINGS):
            shifted = vectors + pivot * length / 2**doublings
            least_norm(shifted[None], np.array([len(vectors)]), weights[None])
            turned = weights @ vectors
            if np.linalg.norm(turned) <= length * (1 + self.tol):
                if turned @ pivot < y @ pivot:
                    iterate.on_sphere, iterate.weights = turned, weights
                    iterate.lengths = iterate.lengths[weights > 0]
                    _drop_unused(iterate)
                return


def _exact_step(start: np.ndarray, direction: np.ndarray, longest: float) -> float:
    """The step in [0, longest] along `direction` that leaves the least norm; 0 if only rounding is gained."""
    descent, square = -(start @ direction), direction @ direction
    descends = descent > _LEAST_COSINE * (square * (start @ start)) ** 0.5
    return min(descent / square, longest) if descends else 0.0


def _shift_weight(iterate: PivotIterate, start: np.ndarray, vector: np.ndarray) -> float:
    """The exact step from `start` toward the pivot's `vector`. The pivot gets that share of the weight."""
    step = _exact_step(start, vector - start, 1.0)
    iterate.weights *= 1 - step
    place = (iterate.rows == iterate.pivot).argmax()
    if iterate.rows[place] == iterate.pivot:
        iterate.weights[place] += step
    elif step:
        iterate.rows = np.concatenate((iterate.rows, np.array([iterate.pivot])))
        iterate.weights = np.concatenate((iterate.weights, [step]))
        if len(iterate.vectors):
            iterate.vectors = np.concatenate((iterate.vectors, [vector]))
    return step


def _drop_unused(iterate: PivotIterate) -> None:
    if not (used := iterate.weights > 0).all():
        iterate.rows, iterate.weights = iterate.rows[used], iterate.weights[used]
        iterate.vectors = iterate.vectors[used]
