"""Sweeps with a memory of cuts: PCSA, the accelerated cyclic method of Santos (1985), keeping its last cuts.

Each shard starts from z, the point of the box nearest to x, projects on its rows one after another, and then
on the box. Say it ends at y. Every projection lowers the squared distance to any feasible point f by a known
amount, so with the gain s that they add up to,

    ‖y − f‖² ≤ ‖x − f‖² − s,   which is   (x − y)·(x − f) ≥ (s + ‖x − y‖²)/2.

Summed over the shards, that is a cut: a halfspace that holds all feasible points, and not x. The next x is
the projection of x on the last few cuts together, which takes only their Gram matrix. So x never moves away
from any feasible point. Where there is none it runs off, and the stage hands over when it stops gaining.

With a metric D, all lengths are those of Σ d²/D. A sweep does not measure the violation at any one point: the
largest excess that it meets stands in for that, and a verdict rests on a pass of its own.
"""

from collections.abc import Callable

import numpy as np

from parsolve.backends import Max, Shard, Spread, Sum
from parsolve.feasibility.compiled import compact
from parsolve.feasibility.kernels import entry
from parsolve.feasibility.parts import MatrixPart
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.stage import Stage
from parsolve.feasibility.state import Proximity, Search, SweepMemory
from parsolve.jit import kernel

_CUTS = 5  # more have saved no pass
_OVERSHOOT = (
    1.35  # of a projection on a row with one side, which then lands inside; a narrow slab loses by it
)
# Averaging over the shards dilutes the sweeps. They beat quasi-Newton steps up to this many shards, and up to
# the second number where most rows are slabs or equations, on which those steps are slower.
_MOST_SHARDS, _MOST_SHARDS_FOR_SLABS = 4, 12
_MARKED_FALL = 0.5  # of the gain s
_PATIENCE = 8  # sweeps without such a fall
_WINDOW = 25  # sweeps between two questions whether a later stage is cheaper
_ROUNDS = 200  # of coordinate ascent for the projection on the cuts; any number gives a step that is safe
_TILE = 1024  # unknowns


def suits(problem: Problem) -> bool:
    """Whether sweeps are expected to need fewer passes than quasi-Newton steps."""
    if not problem.has_plain_matrices or problem.weights is not None or not problem.entries:
        return False
    shards = problem.shards.count
    return shards <= _MOST_SHARDS or (shards <= _MOST_SHARDS_FOR_SLABS and 2 * problem.slabs() > problem.m)


class Sweeps(Stage[SweepMemory]):
    """`worth_leaving` is as for `QuasiNewton`."""

    memory_type = SweepMemory
    spreads, vector_fields = True, ("x", "normals")

    def __init__(self, problem: Problem, tol: float, worth_leaving: Callable[[int, float], bool]) -> None:
        super().__init__(problem)
        self.tol, self.worth_leaving = tol, worth_leaving

    def enter(self, state: Search) -> SweepMemory | None:
        if not suits(self.problem):
            return None
        normals = np.zeros((_CUTS, self.problem.space.size))
        memory = SweepMemory(
            x=state.x, normals=normals, gram=np.zeros((_CUTS, _CUTS)), depths=np.zeros(_CUTS)
        )
        self.restore(state, memory)
        self._sweep(state, memory, state.x)
        return memory

    def restore(self, state: Search, memory: SweepMemory) -> None:
        if self.problem.bounded:
            lo, hi = map(compact, self.problem.box)
            self.problem.shards.reduce(_keep_box, lo, hi, into=(), is_pass=False, changes=True)

    def step(self, state: Search, memory: SweepMemory) -> bool:
        problem, before = self.problem, state.at_x.worst
        multipliers = _project(memory.gram, memory.depths)
        x = np.empty(problem.space.size)
        inside = np.empty(len(x)) if problem.bounded else x
        vectors = memory.x, memory.normals, multipliers, state.kernel_metric, *problem.owned_box, x, inside
        problem.space.combine(_move, *vectors)
        memory.x, memory.depths = x, memory.depths - memory.gram @ multipliers
        # Where the last sweep's rate promises the tolerance, the check comes first, and may save a sweep.
        if before * min(1, before / memory.earlier_worst) <= self.tol and problem.holds_at(inside, self.tol):
            worst = float(problem.worst_rows(inside).violations.max(initial=0))
            state.move(inside, state.at_x._replace(worst=worst))
            return True
        memory.earlier_worst = before
        self._sweep(state, memory, inside)
        if self._is_gaining(state, memory):
            return True
        state.best_violation = np.inf  # it was an estimate, and the next stage measures its start
        return False

    def _sweep(self, state: Search, memory: SweepMemory, inside: np.ndarray) -> None:
        """Sweep from `inside`, the nearest point of the box to `memory.x`, and keep the cut."""
        problem, slot = self.problem, memory.kept % _CUTS
        moves, gain, depth, worst = problem.space.reduce(
            _sweep, Spread(inside), sums=1, into=(Sum(), Sum(), Max())
        )
        vectors = memory.x, inside, moves, state.kernel_metric, memory.normals
        products, more = problem.space.combine(
            _keep_cut, *vectors, slot, problem.shards.count, into=(Sum(_CUTS), Sum())
        )
        memory.gram[slot] = memory.gram[:, slot] = products
        memory.depths[slot], memory.kept = depth + more, memory.kept + 1
        is_finite = np.isfinite(depth + more + products.sum())
        state.move(inside, Proximity(moves, gain, worst if is_finite else np.inf, np.inf))

    def _is_gaining(self, state: Search, memory: SweepMemory) -> bool:
        here, steps = state.at_x, state.steps + 1
        if here.beta < _MARKED_FALL * memory.record:
            memory.record, memory.record_step = here.beta, steps
        if here.worst == np.inf or steps - memory.record_step >= _PATIENCE:
            return False
        if steps % _WINDOW:
            return True
        rate, memory.window_beta = np.log(memory.window_beta / here.beta), here.beta
        return not self.worth_leaving(steps, 2 * _WINDOW * np.log(here.worst / self.tol) / rate)


def _keep_box(part: MatrixPart, lo: np.ndarray, hi: np.ndarray) -> tuple[()]:
    part.box = compact(lo), compact(hi)
    return ()


def _sweep(shard: Shard[MatrixPart], z: np.ndarray) -> tuple[float, float, float]:
    """Leave z − y in the shard's sum. Return s, (s + ‖z − y‖²)/2 and the largest excess."""
    (y,), runs, first = shard.sums, shard.columns.runs, shard.parts[0]
    _copy(runs, z, y)
    gain = worst = 0.0
    for part in shard.parts:
        more, excess = part.compiled.sweep(part.weights, y, _OVERSHOOT)
        gain, worst = gain + more, max(worst, excess)
    clipped, length = _close(runs, z, y, first.compiled.metric, *first.box)
    return gain + clipped, (gain + clipped + length) / 2, worst


@kernel
def _copy(runs: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    for start, stop in runs:
        for j in range(np.uint64(start), np.uint64(stop)):
            target[j] = source[j]


@kernel
def _close(
    runs: np.ndarray, z: np.ndarray, y: np.ndarray, metric: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> tuple[float, float]:
    """Clip y, and put z − y in its place. Return the squared lengths of the clip and of z − y."""
    clipped, length = 0.0, 0.0
    for start, stop in runs:
        for j in range(np.uint64(start), np.uint64(stop)):
            inside, weight = min(max(y[j], entry(lo, j)), entry(hi, j)), 1 / metric[j] if len(metric) else 1.0
            clipped += weight * (y[j] - inside) ** 2
            y[j] = z[j] - inside
            length += weight * y[j] ** 2
    return clipped, length


@kernel
def _keep_cut(
    start: int,
    stop: int,
    x: np.ndarray,
    z: np.ndarray,
    moves: np.ndarray,
    metric: np.ndarray,
    normals: np.ndarray,
    slot: int,
    shards: int,
) -> tuple[np.ndarray, float]:
    """Store the normal Σ (x − y)/D. Return its products with all normals, and the depth that x − z adds."""
    products, depth, step = np.zeros(len(normals)), 0.0, np.empty(_TILE)
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        for k in range(size):
            j = np.uint64(first + k)
            clip, weight = x[j] - z[j], 1 / metric[j] if len(metric) else 1.0
            step[k] = shards * clip + moves[j]
            normals[slot, j] = step[k] * weight
            depth += clip * step[k] * weight
        for i in range(len(normals)):
            normal, total = normals[i, first:], 0.0
            for k in range(size):
                total += normal[k] * step[k]
            products[i] += total
    return products, depth


@kernel
def _project(gram: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The multipliers μ ≥ 0 that maximize μ·depths − ½·μᵀ·gram·μ, by the method of Hildreth (1957)."""
    multipliers, left = np.zeros(len(depths)), depths.copy()
    for _ in range(_ROUNDS):
        for i in range(len(depths)):
            change = max(-multipliers[i], left[i] / gram[i, i]) if gram[i, i] > 0 else 0.0
            multipliers[i] += change
            for other in range(len(depths)):
                left[other] -= change * gram[i, other]
    return multipliers


@kernel
def _move(
    start: int,
    stop: int,
    x: np.ndarray,
    normals: np.ndarray,
    multipliers: np.ndarray,
    metric: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    moved: np.ndarray,
    inside: np.ndarray,
) -> tuple[()]:
    """moved = x − D·Σ μ·normal, and `inside` is its nearest point of the box."""
    step = np.empty(_TILE)
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        for k in range(size):
            step[k] = 0.0
        for i in range(len(normals)):
            normal = normals[i, first:]
            for k in range(size if multipliers[i] > 0 else 0):
                step[k] += multipliers[i] * normal[k]
        for k in range(size):
            j = np.uint64(first + k)
            moved[j] = found = x[j] - (step[k] * metric[j] if len(metric) else step[k])
            inside[j] = min(max(found, entry(lo, j)), entry(hi, j))
    return ()
