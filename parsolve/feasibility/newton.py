"""The Newton stage: a primal-dual interior method (Mehrotra, 1992) for the least weighted violation.

Each finite side of a row or bound is written c(x) + s = ρ·z with s, z ≥ 0. Here c is the distance beyond the
side, and ρ·z the violation that is left: ρ = 1/w for a row and 0 for a bound, which has to hold. Minimizing
½·Σ ρ·z² asks for Σ z·∇c = 0 and s·z = 0. Eliminating s and z from the Newton equations leaves the Gram
matrix with weights 1/(ρ + s/z); an equation has weight w. At a positive minimum, z is a Farkas certificate.

Newton's method on the proximity function itself is the limit s·z = 0. It changes few rows per step, and so
needs hundreds of steps on the harder Netlib problems, where following the central path needs tens.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from parsolve.backends import Max, Sum
from parsolve.data import Block
from parsolve.feasibility.gram import Terms
from parsolve.feasibility.parts import FunctionPart, Part
from parsolve.feasibility.proof import prove
from parsolve.feasibility.state import Search, Stage

_MOST_STEPS = 200
_MOST_DIFFERENCED = 300  # unknowns, for a Hessian by finite differences


class Sides:
    """The slacks and multipliers of some rows or of the bounds. Vectors in and out have one entry per row."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, softness: np.ndarray) -> None:
        self.count, live = len(lower), softness < np.inf
        self.equations = np.flatnonzero((lower == upper) & live & (softness > 0))
        self.targets, self.equation_weights = upper[self.equations], 1 / softness[self.equations]
        present = np.array([upper < np.inf, lower > -np.inf]) & (lower < upper) & live
        self.side, self.row = np.nonzero(present)
        self.sign = 1.0 - 2 * self.side
        self.limit, self.softness = np.where(self.side, lower[self.row], upper[self.row]), softness[self.row]

    def _per_row(self, values: np.ndarray, of_equations: Any = 0.0) -> np.ndarray:
        total = np.bincount(self.row, values, self.count).astype(np.float64)
        total[self.equations] = of_equations
        return total

    def begin(self, products: np.ndarray, units: np.ndarray, distance: float) -> None:
        """A centred start, with every slack at least `distance` in its row's units."""
        self.s = np.maximum(self.sign * (self.limit - products[self.row]), distance * units[self.row])
        self.z = 1e-3 * distance**2 / self.s

    def linearize(self, products: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Columns that Aᵀ turns into the predictor's and the centring's right sides; Σ s·z; Σ ρ·z²."""
        misses = products[self.equations] - self.targets
        self.y = self.equation_weights * misses
        self.w = self.z / (self.softness * self.z + self.s)
        self.residual = self.sign * (products[self.row] - self.limit) + self.s - self.softness * self.z
        predictor = self._per_row(self.sign * (self.z + self.w * (self.residual - self.s)), self.y)
        centring = self._per_row(self.sign * self.w / self.z)
        value = self.softness @ self.z**2 + self.y @ misses
        return np.column_stack((predictor, centring)), self.s @ self.z, value

    def gram_weights(self) -> np.ndarray:
        return self._per_row(self.w, self.equation_weights)

    def direct(self, change: np.ndarray, target: Any) -> float:
        """Set ds and dz for this change of the products, aiming s·z at `target`. Return 1/(longest step)."""
        wanted = target - self.s * self.z
        self.dz = self.w * (self.sign * change[self.row] + self.residual + wanted / self.z)
        self.ds = (wanted - self.s * self.dz) / self.z
        return np.max([-self.dz / self.z, -self.ds / self.s], initial=0)

    def predict(self, change: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The column of the second-order correction, Σ ds·dz, and 1/(longest step)."""
        ratio = self.direct(change, 0.0)
        self.second = self.ds * self.dz
        return self._per_row(self.sign * self.w * self.second / self.z), self.second.sum(), ratio

    def advance(self, length: float) -> None:
        self.s, self.z = self.s + length * self.ds, self.z + length * self.dz

    def multipliers(self, least: float = 0.0) -> np.ndarray:
        """y, without the sides whose violation is below `least` times their slack."""
        return self._per_row(self.sign * self.z * (self.softness * self.z >= least * self.s), self.y)

    def pack(self) -> np.ndarray:
        table = np.zeros((self.count, 2, 2))
        table[self.row, self.side] = np.column_stack((self.s, self.z))
        return table

    def unpack(self, table: np.ndarray) -> None:
        self.s, self.z = table[self.row, self.side].T.copy()


class Newton(Stage):
    def enter(self, state: Search) -> bool:
        system, x = self.system, self.system.x0
        if system.gram.cost == np.inf:
            return False
        # A start near the boundary is a poor one for an interior method, so linear rows start afresh.
        x = state.best_x if system.functions else x
        units = np.ones(system.n) if state.metric is None else np.sqrt(state.metric)
        state.work |= {"anchor": x, "x": x, "next_proof": 1e-8}
        self._prepare(state)
        (distance,) = system.shards.reduce(_distance, x, into=[Max()])
        distance = max(distance, np.abs((state.best_x - system.x0) / units).max())
        system.shards.reduce(_begin, x, distance, into=(), changes=True)
        self.bounds.begin(x, units, distance)
        return True

    def _prepare(self, state: Search) -> None:
        system = self.system
        system.freeze_functions(state.metric, state.work["anchor"])
        self.bounds = Sides(*system.box, np.zeros(system.n))
        (count,) = system.shards.reduce(_open, into=[Sum()], is_pass=False, changes=True)
        self.sides = max(1, count + len(self.bounds.row))

    def save(self, state: Search) -> dict[str, Any]:
        return state.work | {"rows": self.system.shards.collect(_pack)[0], "bounds": self.bounds.pack()}

    def restore(self, state: Search) -> None:
        self._prepare(state)
        self.system.shards.reduce(_unpack, state.work.pop("rows"), into=(), is_pass=False, changes=True)
        self.bounds.unpack(state.work.pop("bounds"))

    def step(self, state: Search) -> bool:
        system, bounds, work, n = self.system, self.bounds, state.work, self.system.n
        reduce, x = system.shards.reduce, work["x"]
        rows = reduce(_linearize, x, system.clip(x), into=(Sum(n, 2), Sum(), Sum()), changes=True)
        right, gap, value = (a + b for a, b in zip(rows, bounds.linearize(x), strict=True))
        solve = system.gram.factor(_gram, bounds.gram_weights(), system.box[0] < system.box[1])
        if solve is None or not np.isfinite(gap + value + right.sum()):
            return False
        ending = state.steps >= _MOST_STEPS or work["next_proof"] < 1e-30
        if ending or (state.steps > 1 and gap <= work["next_proof"] * value):
            if prove(system, state, _multipliers, ()) or ending:
                return False
            work["next_proof"] *= 1e-4

        dx = -solve(right[:, 0])
        second, cross, ratio = reduce(_predict, dx, into=(Sum(n), Sum(), Max()), changes=True)
        own = bounds.predict(dx)
        length = 1 / max(1, ratio, own[2])
        shrink = 1 - length + length**2 * (cross + own[1]) / gap if gap > 0 else 0
        target = np.clip(shrink**3, 1e-4, 1) * gap / self.sides

        dx = -solve(right[:, 0] + target * right[:, 1] - second - own[0])
        (ratio,) = reduce(_correct, dx, target, into=[Max()], changes=True)
        length = 0.99 / max(0.99, ratio, bounds.direct(dx, target - bounds.second))
        if not np.isfinite(x := x + length * dx).all():
            return False
        reduce(_advance, length, into=(), is_pass=False, changes=True)
        bounds.advance(length)
        work["x"] = x
        state.move(system.clip(x), system.pull(system.clip(x)))
        return True


class Rows(Sides):
    """A part's `Sides`, with its linearization."""

    matrix: Any
    point: np.ndarray


def _open(part: Part) -> tuple[int]:
    with np.errstate(divide="ignore"):
        part.scratch = Rows(part.lower, part.upper, 1 / part.weights)
    return (len(part.scratch.row),)


def _distance(part: Part, x: np.ndarray) -> tuple[float]:
    return (np.max(np.abs(part.excesses(x)) * np.sqrt(part.weights), initial=0),)


def _begin(part: Part, x: np.ndarray, distance: float) -> tuple[()]:
    with np.errstate(all="ignore"):
        part.scratch.begin(part.products(x), part.weights**-0.5, distance)
    return ()


def _pack(part: Part) -> tuple[np.ndarray]:
    return (part.scratch.pack(),)


def _unpack(part: Part, table: np.ndarray) -> tuple[()]:
    part.scratch.unpack(table[part.rows])
    return ()


@np.errstate(all="ignore")
def _linearize(part: Part, x: np.ndarray, inside: np.ndarray) -> tuple[Any, ...]:
    rows = part.scratch
    rows.matrix, rows.point = part.derivative(inside), inside
    if isinstance(part, FunctionPart):  # it may be undefined outside the bounds
        products = part.products(inside) + rows.matrix.times(x - inside)
    else:
        products = part.products(x)
    columns, gap, value = rows.linearize(products)
    return rows.matrix.transposed(columns), gap, value


@np.errstate(all="ignore")
def _gram(part: Part) -> Terms:
    curvature = _curvature(part) if isinstance(part, FunctionPart) else None
    return Terms(part.scratch.matrix, part.scratch.gram_weights(), curvature)


def _curvature(part: FunctionPart) -> Block | None:
    """Σ z·∇²g."""
    rows = part.scratch
    x, z = rows.point, rows.multipliers()
    if part.smooth.hess is not None:
        return part.smooth.hess(x.copy(), z, *part.data)
    if len(x) > _MOST_DIFFERENCED:
        return None
    here = rows.matrix.transposed(z)
    steps = np.diag(1e-7 * np.maximum(np.abs(x), 1e-3 * np.abs(x).max() or 1))
    slopes = np.array([(part.derivative(x + step).transposed(z) - here) / step.max() for step in steps])
    if not np.isfinite(slopes).all():
        return None
    sizes, axes = np.linalg.eigh((slopes + slopes.T) / 2)
    return (axes * np.maximum(sizes, 0)) @ axes.T


@np.errstate(all="ignore")
def _predict(part: Part, dx: np.ndarray) -> tuple[Any, ...]:
    column, cross, ratio = part.scratch.predict(part.scratch.matrix.times(dx))
    return part.scratch.matrix.transposed(column), cross, ratio


@np.errstate(all="ignore")
def _correct(part: Part, dx: np.ndarray, target: float) -> tuple[float]:
    return (part.scratch.direct(part.scratch.matrix.times(dx), target - part.scratch.second),)


@np.errstate(all="ignore")
def _advance(part: Part, length: float) -> tuple[()]:
    part.scratch.advance(length)
    return ()


def _multipliers(part: Part) -> np.ndarray:
    return part.scratch.multipliers(least=1e-3)
