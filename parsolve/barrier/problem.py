"""The whole problem as a method sees it: a cost, bounds, and reductions over the sharded rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parsolve.backends import Group, Max, Min, Shards, Sum
from parsolve.barrier.functions import Cost, LinearCost
from parsolve.barrier.parts import LinearPart, Part, SmoothPart
from parsolve.barrier.units import choose_units
from parsolve.constraints import Checked, CheckedLinear, CheckedSmooth
from parsolve.errors import InputError
from parsolve.run import Run

_MOST_EQUATION_ENTRIES = 50_000_000


class Audit(NamedTuple):
    """Sums over the caller's own rows, for a point x and multipliers y."""

    violation: float
    relative_violation: float
    """Of a row, over the largest of its side, its norm up to 1, and 1e-5 of its terms."""
    distance: float
    """The farthest that x lies outside a row, beyond rounding, in the program's units."""
    force: np.ndarray
    """Σ yᵢ·∇(row i)."""
    terms: np.ndarray
    """The same sum of absolute values."""
    surplus: float
    """Σ yᵢ·(valueᵢ − sideᵢ)."""
    complementarity: float
    """The same sum of absolute values."""
    weight: float
    """Σ |yᵢ·sideᵢ|."""
    price: float
    """Σ |yᵢ|·‖row i‖: what the least cost gains if all rows move out by a unit of distance."""


class Linearized(NamedTuple):
    values: np.ndarray
    J: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray


class Program:
    """Its methods are collective. See `Part` for what each returns."""

    given: Program | None = None
    """The caller's program, if this one states it in another basis."""
    noise = 0.0
    """The relative error that a change of basis has left in the rows."""

    def __init__(
        self, run: Run, cost: Cost, blocks: Sequence[Checked], box: np.ndarray, x0: np.ndarray
    ) -> None:
        self.cost, self.box, self.n, self.m = cost, box, len(x0), 0
        self.run, self.blocks = run, blocks
        smooth = [block for block in blocks if isinstance(block, CheckedSmooth)]
        self.flat = not smooth
        """Whether all constraints are linear."""
        self.linear = self.flat and isinstance(cost, LinearCost)
        self.convex = all(block.convex for block in smooth)
        groups = []
        for block in blocks:
            if isinstance(block, CheckedLinear):
                group = self._linear_group(block)
                count = len(block.A)
            else:
                group = Group(
                    SmoothPart, replace(block, data=()), self.m, x0, box, *block.data, keep_dtype=True
                )
                with run.team.together(), np.errstate(all="ignore"):
                    count = len(block.data[0] if block.data else block.values(x0, ()))
            groups += [group] if count else []
            self.m += count
        self.shards = self._shard(groups, work=1 + self.n // 8)
        sides, equations = self.shards.reduce(Part.census, into=(Sum(), Sum()), is_pass=False)
        self.walls = int(sides + np.isfinite(box[:, box[0] < box[1]]).sum())
        """How many inequalities there are, counting each finite side of a row or bound."""
        if equations * self.n > _MOST_EQUATION_ENTRIES:
            raise InputError(
                f"minimize keeps the equations as a dense matrix, and {equations:.0f} of them in {self.n} "
                "unknowns are too many; drop the redundant ones"
            )
        self.equations = self.shards.collect(Part.equations)[0] if equations else np.empty(0, dtype=np.intp)
        self.units = choose_units(self.shards, box, self.m) if self.linear else np.ones(self.n)

    def _linear_group(self, block: CheckedLinear) -> Group:
        return Group(LinearPart, block.name, self.m, block.A, block.lower, block.upper)

    def _shard(self, groups: Sequence[Group], work: int) -> Shards:
        return self.run.shard_groups(groups, work)

    def given_point(self, x: np.ndarray) -> np.ndarray:
        """x in the caller's unknowns."""
        return x

    def given_direction(self, d: np.ndarray) -> np.ndarray:
        return d

    def given_bound_multipliers(self, of_added_rows: np.ndarray, of_bounds: np.ndarray) -> np.ndarray:
        return of_bounds

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """How large each unknown is taken to be."""
        return np.maximum(self.units, np.abs(x))

    def clearance(self, x: np.ndarray) -> float:
        return float(self.shards.reduce(Part.clearance, x, into=(Min(),))[0])

    def barrier(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.shards.reduce(Part.barrier, z, into=(Sum(len(z)), Sum(len(z), len(z))))

    def reach(self, z: np.ndarray, d: np.ndarray) -> float:
        return float(self.shards.reduce(Part.reach, z, d, into=(Max(),))[0])

    def trials(self, z: np.ndarray, directions: np.ndarray, mixes: np.ndarray, sums: bool) -> tuple[Any, ...]:
        fields = Min(len(mixes)), Sum(len(mixes))
        return self.shards.reduce(Part.trials, z, directions, mixes, sums, into=fields)

    def bow(self, z: np.ndarray, d: np.ndarray) -> np.ndarray:
        return self.shards.reduce(_bow, z, d, into=(Sum(len(z)),))[0]

    def multipliers(self, z: np.ndarray, d: np.ndarray, base: float) -> np.ndarray:
        return self.shards.collect(Part.multipliers, z, d, base, is_pass=True)[0] if self.m else np.empty(0)

    def closing(self, z: np.ndarray, d: np.ndarray) -> np.ndarray:
        return self.shards.collect(Part.closing, z, d, is_pass=True)[0] if self.m else np.empty(0)

    def linearize(self, x: np.ndarray, rows: np.ndarray) -> Linearized:
        if not len(rows):
            return Linearized(np.empty(0), np.empty((0, self.n)), *np.empty((3, 0)))
        return Linearized(*self.shards.collect(Part.linearize, x, rows, is_pass=not self.flat))

    def curvature(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Σ yᵢ·∇²(row i)."""
        if self.flat:
            return np.zeros((self.n, self.n))
        return self.shards.reduce(Part.lagrangian, x, y, into=(Sum(self.n, self.n),))[0]

    def obstacles(self, ray: np.ndarray, near: float) -> tuple[np.ndarray, ...]:
        return self.shards.reduce(
            LinearPart.obstacles, ray, near, into=(Sum(), Sum(self.n, self.n), Sum(self.n))
        )

    def audit(self, x: np.ndarray, y: np.ndarray | None = None) -> Audit:
        y = np.zeros(self.m) if y is None else y
        fields = Max(), Max(), Max(), Sum(self.n), Sum(self.n), Sum(), Sum(), Sum(), Sum()
        audit = Audit(*self.shards.reduce(Part.audit, x, y, into=fields))
        return audit if self.m else audit._replace(violation=0.0, relative_violation=0.0, distance=0.0)

    def probe(self, x: np.ndarray) -> list[float]:
        """A few values of the caller's functions, which tie a checkpoint to them."""
        audit = self.audit(x, np.ones(self.m))
        return [self.cost.value(x), np.abs(self.cost.gradient(x)).sum(), audit.terms.sum(), self.clearance(x)]


def _bow(part: Part, z: np.ndarray, d: np.ndarray) -> tuple[np.ndarray]:
    return part.bow(z, d) if isinstance(part, SmoothPart) else (np.zeros(len(z)),)
