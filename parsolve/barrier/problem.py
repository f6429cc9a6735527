"""The whole problem as a method sees it: a cost, bounds, and reductions over the sharded rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parsolve.backends import Field, Group, Max, Min, Shards, Space, Sum, Team
from parsolve.barrier.functions import Cost, LinearCost
from parsolve.barrier.parts import Audit, Linearized, LinearPart, Part, row_norms
from parsolve.barrier.smooth_part import SmoothPart
from parsolve.constraints import Checked, CheckedLinear, CheckedSmooth
from parsolve.data import Block
from parsolve.linalg.scaling import even_metric
from parsolve.run import Run

MOST_UNKNOWNS = 5000  # of whatever factors a dense matrix of that order: 200 MB, and seconds each time
MOST_ENTRIES = 50_000_000  # of a dense matrix of rows: 400 MB on every rank
_OFF_BOUND = 1e-2  # of an unknown's size: how far inside its bounds a start is put
_TOUCHING = 1e-8  # of that margin; a start that is farther inside is the caller's choice
_SMALL_EXTENT = 0.1  # if all sides and bounds are this near the origin, so is every vertex, and units shrink
_GLANCE = 64  # rows that are looked at first, since one side that is farther away settles that
LEAST_UNIT = 1e-50  # its square, and that of its inverse, still leave room for products


def inside(x: np.ndarray, box: np.ndarray, units: np.ndarray | float) -> np.ndarray:
    """x, moved off the bounds that it touches or breaks."""
    lo, hi = box
    margin = np.minimum(_OFF_BOUND * np.maximum(units, np.abs(np.clip(x, lo, hi))), (hi - lo) / 4)
    clear = (x > lo + _TOUCHING * margin) & (x < hi - _TOUCHING * margin)
    return np.where(clear, x, np.clip(x, lo + margin, hi - margin))


class Problem:
    """Its methods are collective. See `Part` for what each returns."""

    noise = 0.0
    """The relative error that a change of basis has left in the rows."""

    def __init__(
        self, run: Run, cost: Cost, blocks: Sequence[Checked], box: np.ndarray, x0: np.ndarray
    ) -> None:
        self.cost, self.box, self.n, self.m = cost, box, len(x0), 0
        self.run, self.blocks, (self.lo, self.hi) = run, blocks, box
        self.most_held = self.n + min(3 * self.n + 200, 2000)
        """How many rows are worth gathering into a dense matrix: a vertex has n, a degenerate one more."""
        smooth = [block for block in blocks if isinstance(block, CheckedSmooth)]
        self.polyhedral = not smooth
        """Whether all constraints are linear."""
        self.linear = self.polyhedral and isinstance(cost, LinearCost)
        self.convex = all(block.convex for block in smooth)
        self.spans: list[range] = []
        """The numbers of each block's rows."""
        groups = []
        for block in blocks:
            if isinstance(block, CheckedLinear):
                group = self._linear_group(block)
                count = block.A.shape[0]
            else:
                functions = replace(block, data=())
                group = Group(SmoothPart, functions, self.m, x0, box, *block.data, keep_dtype=True)
                with self.team.together(), np.errstate(all="ignore"):
                    count = len(block.data[0] if block.data else block.values(x0, ()))
            groups += [group] if count else []
            self.spans.append(range(self.m, self.m + count))
            self.m += count
        self.shards = self._shard(groups, work=1 + self.n // 8)
        self.equations = self._collect(Part.equations).astype(np.intp)
        self.units = np.ones(self.n)
        """Of the unknowns. Newton's method needs none; the start, t, the anchor and the tolerances do."""
        if self.linear:
            self.units = self._choose_units()
            if (self.units != 1).any():
                self.shards.reduce(LinearPart.measure, self.units, into=(), is_pass=False, changes=True)

    @property
    def team(self) -> Team:
        """Where the rows live."""
        return self.run.team

    @cached_property
    def inequalities(self) -> int:
        """How many there are, counting each finite side of a row or bound."""
        sides = self._reduce(Part.count_sides, into=Sum(), is_pass=False)
        return int(sides + np.isfinite(self.box[:, self.lo < self.hi]).sum())

    def too_large_for_barrier(self) -> str:
        """Why the dense matrices of a barrier method would not fit; empty if they would."""
        if self.n > MOST_UNKNOWNS:
            return f"takes at most {MOST_UNKNOWNS} unknowns, not {self.n}, since its matrices are dense"
        if len(self.equations) * self.n > MOST_ENTRIES:
            return (
                f"keeps the equations as a dense matrix, and {len(self.equations)} of them in {self.n} "
                "unknowns are too many"
            )
        return ""

    def _choose_units(self) -> np.ndarray:
        units = self.even_units()
        extent = np.abs(self.box / units)[np.isfinite(self.box)].max(initial=0)
        for stride in sorted({1 + self.m // _GLANCE, 1}, reverse=True):
            if extent < _SMALL_EXTENT:
                extent = max(extent, self.extent(units, stride))
        return units * extent if LEAST_UNIT < extent < _SMALL_EXTENT else units

    def even_units(self) -> np.ndarray:
        """Units about 1 that even out the linear rows' columns. The sample counts a row as one entry."""
        metric = even_metric(Space(self.shards, self.n), _linear_rows, entries=self.m)
        units = np.ones(self.n) if metric is None else np.sqrt(metric)
        if (scaled := units != 1).any():
            units[scaled] /= np.median(units[scaled])
        return units.clip(LEAST_UNIT, 1 / LEAST_UNIT)

    def extent(self, units: np.ndarray, stride: int = 1) -> float:
        """The largest distance of a linear side from the origin, in `units`, among every `stride`-th row."""
        return float(self._reduce(_extent, units, stride, into=Max(), is_pass=stride == 1))

    def _reduce(
        self, share: Callable[..., tuple], *args: object, into: Field, is_pass: bool = True
    ) -> np.ndarray:
        (merged,) = self.shards.reduce(share, *args, into=(into,), is_pass=is_pass)
        return merged

    def _collect(self, share: Callable[..., tuple], *args: object, is_pass: bool = False) -> np.ndarray:
        (joined,) = self.shards.collect(share, *args, is_pass=is_pass) if self.m else (np.empty(0),)
        return joined

    def _linear_group(self, block: CheckedLinear) -> Group:
        return Group(LinearPart, block.name, self.m, block.A, block.lower, block.upper)

    def _shard(self, groups: Sequence[Group], work: int) -> Shards:
        return self.run.shard_groups(groups, work)

    def given_point(self, x: np.ndarray) -> np.ndarray:
        """x in the caller's unknowns."""
        return x

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """How large each unknown is taken to be."""
        return np.maximum(self.units, np.abs(x))

    def clearance(self, x: np.ndarray) -> float:
        return float(self._reduce(Part.clearance, x, into=Min()))

    def barrier(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.shards.reduce(Part.barrier, z, into=(Sum(len(z)), Sum(len(z), len(z))))

    def most_lost(self, z: np.ndarray, d: np.ndarray) -> float:
        return float(self._reduce(Part.most_lost, z, d, into=Max()))

    def trials(
        self, z: np.ndarray, directions: np.ndarray, mixes: np.ndarray, sums: bool
    ) -> tuple[np.ndarray, ...]:
        fields = Min(len(mixes)), Sum(len(mixes))
        return self.shards.reduce(Part.trials, z, directions, mixes, sums, into=fields)

    def arc_slope(self, z: np.ndarray, d: np.ndarray) -> np.ndarray:
        return self._reduce(_arc_slope, z, d, into=Sum(len(z)))

    def multipliers(self, z: np.ndarray, d: np.ndarray, base: float) -> np.ndarray:
        return self._collect(Part.multipliers, z, d, base, is_pass=True)

    def active_signs(self, z: np.ndarray, d: np.ndarray) -> np.ndarray:
        return self._collect(Part.active_signs, z, d, is_pass=True)

    def linearize(self, x: np.ndarray, rows: np.ndarray) -> Linearized:
        if not len(rows):
            return Linearized(np.empty(0), np.empty((0, self.n)), *np.empty((3, 0)))
        return Linearized(*self.shards.collect(Part.linearize, x, rows, is_pass=not self.polyhedral))

    def curvature(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Σ yᵢ·∇²(row i)."""
        if self.polyhedral:
            return np.zeros((self.n, self.n))
        return self._reduce(Part.lagrangian, x, y, into=Sum(self.n, self.n))

    def blocking_rows(self, ray: np.ndarray, near: float) -> tuple[np.ndarray, ...]:
        return self.shards.reduce(
            LinearPart.blocking_rows, ray, near, into=(Sum(self.n, self.n), Sum(self.n))
        )

    def stops(self, ray: np.ndarray) -> bool:
        """Whether any row does."""
        return bool(self._reduce(_count_stopping, ray, into=Sum()))

    def audit(self, x: np.ndarray, y: np.ndarray | None = None) -> Audit:
        y = np.zeros(self.m) if y is None else y
        fields = Max(), Max(), Max(), Sum(self.n), Sum(self.n), Sum(), Sum(), Sum(), Sum()
        audit = Audit(*self.shards.reduce(Part.audit, x, y, into=fields))
        return audit if self.m else audit._replace(violation=0.0, relative_violation=0.0, distance=0.0)

    def probe(self, x: np.ndarray) -> list[float]:
        """A few values of the caller's functions, which tie a checkpoint to them."""
        audit = self.audit(x, np.ones(self.m))
        return [
            self.cost.value(x),
            np.abs(self.cost.gradient(x)).sum(),
            audit.slope_terms.sum(),
            self.clearance(x),
        ]


def _arc_slope(part: Part, z: np.ndarray, d: np.ndarray) -> tuple[np.ndarray]:
    return part.arc_slope(z, d) if isinstance(part, SmoothPart) else (np.zeros(len(z)),)


def _linear_rows(part: Part) -> tuple[int, Block] | None:
    return (part.first, part.A) if isinstance(part, LinearPart) else None


def _count_stopping(part: LinearPart, ray: np.ndarray) -> tuple[int]:
    own, _ = part.stopping(ray)
    return (len(own),)


def _extent(part: Part, units: np.ndarray, stride: int) -> tuple[float]:
    if not isinstance(part, LinearPart):
        return (0.0,)
    A, *sides = (rows if stride == 1 else rows[::stride] for rows in part.sources())
    norms = row_norms(A, units)
    distances = (np.abs(side / norms) for side in sides)
    return (max(d.max(where=d < np.inf, initial=0) for d in distances),)
