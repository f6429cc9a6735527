"""The published projection methods: those of Santos (1985), and the diagonal weightings of tomography.

With excesses e, gradients t and weights w = λ/‖t‖², a pass gives v = Σ w·e·t and β = Σ w·e². Every feasible
point z has v·(x − z) ≥ β, so the step β/‖v‖² along −v is the projection on a halfspace that holds them all.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from parsolve.backends import Sum
from parsolve.errors import InputError
from parsolve.feasibility.parts import Box, Part
from parsolve.feasibility.problem import System
from parsolve.feasibility.state import Search, Stage
from parsolve.feasibility.superiorization import Superiorization


class Projections(Stage):
    """x ← the projection on the box of `target(x)`, after a superiorizing perturbation if there is one."""

    def __init__(self, system: System, relaxation: float, superiorization: Superiorization | None) -> None:
        super().__init__(system)
        self.relaxation, self.superiorization = relaxation, superiorization

    @abstractmethod
    def target(self, state: Search) -> np.ndarray: ...

    def restore(self, state: Search) -> None:
        self.system.freeze_functions(None, None)

    def step(self, state: Search) -> bool:
        system, before = self.system, state.x
        if self.superiorization and (x := self.superiorization.perturb(state)) is not state.x:
            state.move(x, system.pull(x))
        x = system.clip(self.target(state))
        if not np.isfinite(x).all() or np.abs(x - before).max() <= 1e-15 * np.abs(x).max():
            state.proof_due = True
            return False
        state.move(x, system.pull(x))
        return state.at_x.worst < np.inf

    def extrapolated(self, x: np.ndarray, v: np.ndarray, beta: float) -> np.ndarray:
        """With v = 0 and β > 0 there is no step, and no feasible point either: x stays, to be examined."""
        squared = v @ v
        return x - self.relaxation * (beta / squared) * v if squared > 0 else x


class Pps(Projections):
    def target(self, state: Search) -> np.ndarray:
        return state.x - self.relaxation / self.system.m * state.at_x.v


class Ppsa(Projections):
    def target(self, state: Search) -> np.ndarray:
        return self.extrapolated(state.x, state.at_x.v, state.at_x.beta)


class Pcs(Projections):
    """Each shard cycles through its own rows, and the end points are averaged (Censor et al., 2001)."""

    def __init__(self, system: System, relaxation: float, superiorization: Superiorization | None) -> None:
        super().__init__(system, relaxation, superiorization)
        if system.has_operator:
            raise InputError("a cyclic method needs rows, which a LinearOperator lacks; use auto or ppsa")
        if system.weights is not None:
            raise InputError("weights belong to the parallel methods; a cyclic method takes none")

    def strings(self, x: np.ndarray, relaxation: float, box: Box | None, with_beta: bool) -> tuple[Any, ...]:
        shards = self.system.shards
        sums = shards.reduce(_cycle, x, relaxation, box, with_beta, into=(Sum(len(x)), Sum()), as_list=True)
        return tuple(total / shards.count for total in sums)

    def target(self, state: Search) -> np.ndarray:
        box = self.system.box if self.system.bounded else None
        return self.strings(state.x, self.relaxation, box, with_beta=False)[0]


class Pcsa(Pcs):
    def target(self, state: Search) -> np.ndarray:
        end, beta = self.strings(state.x, 1.0, None, with_beta=True)
        return self.extrapolated(state.x, state.x - end, beta)


class Pos(Pcs):
    def __init__(self, system: System, relaxation: float, superiorization: Superiorization | None) -> None:
        super().__init__(system, relaxation, superiorization)
        for block in system.functions:
            if not block.exact:
                raise InputError(f"pos needs exact projections, and {block.name} has none; use pcs or auto")


def _cycle(parts: list[Part], x: np.ndarray, relaxation: float, box: Box | None, with_beta: bool) -> Any:
    end = x.copy()
    beta = sum(part.cycle(end, relaxation, box, x if with_beta else None) for part in parts)
    return end, beta


class Diagonal(Projections):
    """x − α·D·AᵀW·e, for diagonal D and W that make every α in (0, 2) converge. Zero columns stay put."""

    column_power: int
    """The weightings start from the column sums of |A| to this power."""

    def __init__(self, system: System, relaxation: float, superiorization: Superiorization | None) -> None:
        super().__init__(system, relaxation, superiorization)
        name = type(self).__name__.lower()
        if system.functions:
            raise InputError(f"{name} is for Linear constraints alone; use auto or ppsa")
        if system.has_operator and not isinstance(self, Sirt):
            raise InputError(f"{name} counts nonzeros, which a LinearOperator hides; use sirt, ppsa or auto")

    def restore(self, state: Search) -> None:
        system = self.system
        if "sums" not in state.work:
            (sums,) = system.shards.reduce(_column_sums, self.column_power, into=[Sum(system.n)])
            state.work["sums"] = sums
        sums = state.work["sums"]
        self.factors = np.divide(1, sums, out=np.zeros(system.n), where=sums > 0)
        self.weigh_rows(sums)

    def weigh_rows(self, sums: np.ndarray) -> None:
        """By default W stays 1/‖a‖²."""

    def target(self, state: Search) -> np.ndarray:
        return state.x - self.relaxation * self.factors * state.at_x.v


class Sirt(Diagonal):
    """W and D are the inverse sums of |A| by row and by column (Gilbert, 1972; Andersen and Kak, 1984)."""

    column_power = 1

    def weigh_rows(self, sums: np.ndarray) -> None:
        self.system.shards.reduce(_weigh_rows, 1, np.ones_like(sums), into=(), changes=True)


class Cav(Diagonal):
    """W = 1/Σ s·a², where s counts each column's nonzeros, and D = 1 (Censor, Gordon and Gordon, 2001)."""

    column_power = 0

    def weigh_rows(self, sums: np.ndarray) -> None:
        self.factors = np.ones_like(sums)
        self.system.shards.reduce(_weigh_rows, 2, sums, into=(), changes=True)


class Drop(Diagonal):
    """W = 1/‖a‖², and D = 1/s (Censor, Elfving, Herman and Nikazad, 2008)."""

    column_power = 0


def _column_sums(part: Any, power: int) -> tuple[np.ndarray]:
    return (part.matrix.column_sums(power, part.given * np.ones(part.count)),)


def _weigh_rows(part: Any, power: int, factors: np.ndarray) -> tuple[()]:
    part.weigh(part.matrix.row_sums(power, factors))
    return ()


PUBLISHED: dict[str, type[Projections]] = {
    kind.__name__.lower(): kind for kind in (Pps, Ppsa, Pcs, Pcsa, Pos, Sirt, Cav, Drop)
}
