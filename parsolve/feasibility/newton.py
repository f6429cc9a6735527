"""The Newton stage: a primal-dual interior method (Mehrotra, 1992) for the least weighted violation.

Each finite side of a row or bound is written as

    c(x) + s = ρ·z,   s ≥ 0,  z ≥ 0,

where c is the signed distance beyond the side, s its slack and z its multiplier. ρ·z is the violation that is
left: the softness ρ is 1/w for a row of weight w, and 0 for a bound, which has to hold. Minimizing ½·Σ ρ·z²
asks for Σ z·∇c = 0 and s·z = 0. Eliminating s and z from the Newton equations leaves the Gram matrix with
weights 1/(ρ + s/z); an equation has weight w. At a positive minimum, z is a Farkas certificate.

A step first predicts with the target s·z = 0. How far the gap Σ s·z could fall along that direction sets the
real target, and a second solve corrects for the product ds·dz.

Newton's method on the proximity function itself is the limit s·z = 0. It changes few rows per step, and so
needs hundreds of steps on the harder Netlib problems, where following the central path needs tens.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from parsolve.backends import Max, Sum
from parsolve.data import Block, returned
from parsolve.feasibility.gram import Gram, Terms, row_lengths
from parsolve.feasibility.parts import Box, FunctionPart, Part
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.slacks import Linearization, Prediction, Slacks
from parsolve.feasibility.stage import DirectStage
from parsolve.feasibility.state import NewtonMemory, Search
from parsolve.feasibility.verdicts import prove
from parsolve.linalg.differences import difference_hessian

_USUAL_STEPS, _MOST_STEPS = 25, 200
_PASSES = 4  # that a step makes beside forming the Gram matrix
_TO_BOUNDARY = 0.99  # the share of the way to a zero slack or multiplier that a step may go
_LEAST_TARGET = 1e-4  # of the present mean of s·z; a bolder target loses the central path
# A proof is tried when the gap is this small beside the violation, again each time that it has fallen by
# the second factor, and not beyond the third, where only rounding is left.
_FIRST_PROOF, _NEXT_PROOF, _LAST_PROOF = 1e-8, 1e-4, 1e-30
_ACTIVE = 1e-3  # a side enters a proof if its violation is at least this share of its slack
_MOST_DIFFERENCED = 300  # unknowns, for a Hessian by finite differences
_DIFFERENCE_STEP = 1e-7  # of an unknown's size: about the root of the machine's precision
_SMALL_UNKNOWN = 1e-3  # an unknown counts as at least this share of the largest


class Newton(DirectStage[NewtonMemory]):
    memory_type = NewtonMemory
    foresight = 4

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        (lo, hi), lengths_of = problem.box, partial(row_lengths, problem.n)
        self.gram = Gram(problem.shards, lo < hi, None if problem.has_operator else lengths_of)

    @property
    def cost(self) -> float:
        if self.problem.allowances:
            return np.inf
        return _USUAL_STEPS * (self.gram.cost + _PASSES * self.problem.pass_cost)

    def enter(self, state: Search) -> NewtonMemory | None:
        problem, units = self.problem, state.units()
        if self.cost == np.inf:
            return None
        # A start near the boundary is a poor one for an interior method, so linear rows start afresh.
        x = state.best_x if problem.functions else problem.x0
        self._open(state, x)
        (distance,) = problem.shards.reduce(_distance, x, into=[Max()])
        distance = max(distance, np.abs((state.best_x - problem.x0) / units).max())
        problem.shards.reduce(_begin, x, distance, into=(), changes=True)
        self.bounds.begin(x, units, distance)
        return NewtonMemory(x=x, anchor=x, next_proof=_FIRST_PROOF)

    def _open(self, state: Search, anchor: np.ndarray) -> None:
        problem = self.problem
        problem.freeze_functions(state.metric, anchor)
        self.bounds = Slacks(*problem.box, np.zeros(problem.n))
        (count,) = problem.shards.reduce(_open, into=[Sum()], is_pass=False, changes=True)
        self.sides = max(1, count + len(self.bounds.row))

    def save(self, memory: NewtonMemory) -> NewtonMemory:
        (rows,) = self.problem.shards.collect(_pack)
        return replace(memory, rows=rows, bounds=self.bounds.pack())

    def restore(self, state: Search, memory: NewtonMemory) -> None:
        assert memory.rows is not None and memory.bounds is not None
        self._open(state, memory.anchor)
        self.problem.shards.reduce(_unpack, memory.rows, into=(), is_pass=False, changes=True)
        self.bounds.unpack(memory.bounds)
        memory.rows = memory.bounds = None

    def step(self, state: Search, memory: NewtonMemory) -> bool:
        if self.cost == np.inf:  # a checkpoint from a release that had a sparse Gram matrix
            return False
        problem, bounds, x, n = self.problem, self.bounds, memory.x, self.problem.n
        reduce = problem.shards.reduce
        rows = reduce(_linearize, x, problem.clip(x), into=(Sum(n), Sum(n), Sum(), Sum()), changes=True)
        predictor, centring, gap, violation = (a + b for a, b in zip(rows, bounds.linearize(x), strict=True))
        solve = self.gram.factor(partial(_terms, problem.box), bounds.gram_weights())
        if solve is None or not np.isfinite(gap + violation + predictor.sum() + centring.sum()):
            return False
        is_last = state.steps >= _MOST_STEPS or memory.next_proof < _LAST_PROOF
        if is_last or (state.steps > 1 and gap <= memory.next_proof * violation):
            if prove(problem, state, _multipliers) or is_last:
                return False
            memory.next_proof *= _NEXT_PROOF

        dx = -solve(predictor)
        of_rows = Prediction(*reduce(_predict, dx, into=(Sum(n), Sum(), Max()), changes=True))
        of_bounds = bounds.predict(dx)
        length = 1 / max(1, of_rows.steepness, of_bounds.steepness)
        gap_left = 1 - length + length**2 * (of_rows.cross + of_bounds.cross) / gap if gap > 0 else 0
        target = np.clip(gap_left**3, _LEAST_TARGET, 1) * gap / self.sides

        dx = -solve(predictor + target * centring - of_rows.correction - of_bounds.correction)
        (steepness,) = reduce(_correct, dx, target, into=[Max()], changes=True)
        length = _TO_BOUNDARY / max(_TO_BOUNDARY, steepness, bounds.correct(dx, target))
        if not np.isfinite(x := x + length * dx).all():
            return False
        reduce(_advance, length, into=(), is_pass=False, changes=True)
        problem.shards.snapshot(_pack, _unpack_own, after=_open)
        bounds.advance(length)
        memory.x, inside = x, problem.clip(x)
        state.move(inside, problem.proximity(inside))
        return True


@np.errstate(divide="ignore")
def _open(part: Part) -> tuple[int]:
    part.slacks = Slacks(part.lower, part.upper, 1 / part.weights)
    return (len(part.slacks.row),)


def _distance(part: Part, x: np.ndarray) -> tuple[float]:
    return (np.max(np.abs(part.excesses(x)) * np.sqrt(part.weights), initial=0),)


@np.errstate(all="ignore")
def _begin(part: Part, x: np.ndarray, distance: float) -> tuple[()]:
    part.slacks.begin(part.products(x), part.weights**-0.5, distance)
    return ()


def _pack(part: Part) -> tuple[np.ndarray]:
    return (part.slacks.pack(),)


def _unpack_own(part: Part, table: np.ndarray) -> None:
    part.slacks.unpack(table)


def _unpack(part: Part, table: np.ndarray) -> tuple[()]:
    part.slacks.unpack(table[part.rows])
    return ()


@np.errstate(all="ignore")
def _linearize(part: Part, x: np.ndarray, inside: np.ndarray) -> Linearization:
    part.tangent, part.tangent_point = part.derivative(inside), inside
    if isinstance(part, FunctionPart):  # it may be undefined outside the bounds
        rows = part.slacks.linearize(part.products(inside) + part.tangent.times(x - inside))
    else:
        rows = part.slacks.linearize(part.products(x))
    predictor, centring = part.tangent.transposed(np.column_stack((rows.predictor, rows.centring))).T
    return rows._replace(predictor=predictor, centring=centring)


@np.errstate(all="ignore")
def _terms(box: Box, part: Part) -> Terms:
    curvature = _curvature(part, box) if isinstance(part, FunctionPart) else None
    return Terms.of(part.tangent, part.slacks.gram_weights(), curvature)


def _curvature(part: FunctionPart, box: Box) -> Block | None:
    """Σ z·∇²g, without the negative part that differences may give it."""
    x, z = part.tangent_point, part.slacks.multipliers()
    if part.smooth.hess is not None:
        return returned(part.smooth.hess(x.copy(), z, *part.data), f"the hess of {part.smooth.name}")
    if len(x) > _MOST_DIFFERENCED:
        return None
    steps = _DIFFERENCE_STEP * np.maximum(np.abs(x), _SMALL_UNKNOWN * np.abs(x).max() or 1)
    hessian = difference_hessian(lambda point: part.derivative(point).transposed(z), x, steps, *box)
    if not np.isfinite(hessian).all():
        return None
    sizes, axes = np.linalg.eigh(hessian)
    return (axes * np.maximum(sizes, 0)) @ axes.T


@np.errstate(all="ignore")
def _predict(part: Part, dx: np.ndarray) -> Prediction:
    rows = part.slacks.predict(part.tangent.times(dx))
    return rows._replace(correction=part.tangent.transposed(rows.correction))


@np.errstate(all="ignore")
def _correct(part: Part, dx: np.ndarray, target: float) -> tuple[float]:
    return (part.slacks.correct(part.tangent.times(dx), target),)


@np.errstate(all="ignore")
def _advance(part: Part, length: float) -> tuple[()]:
    part.slacks.advance(length)
    return ()


def _multipliers(part: Part) -> np.ndarray:
    return part.slacks.multipliers(least=_ACTIVE)
