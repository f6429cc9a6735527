"""The published projection methods: those of Santos (1985), and the diagonal weightings of tomography.

With excesses e, gradients t and weights w = λ/‖t‖², a pass gives v = Σ w·e·t and β = Σ w·e². Every feasible
point z has v·(x − z) ≥ β, so the step β/‖v‖² along −v is the projection on a halfspace that holds them all.
"""

from abc import abstractmethod

import numpy as np

from parsolve.backends import Shard, Spread, Sum
from parsolve.errors import InputError
from parsolve.feasibility.parts import Box, MatrixPart, OperatorPart, Part
from parsolve.feasibility.problem import Problem, Trial
from parsolve.feasibility.stage import Stage
from parsolve.feasibility.state import ProjectionMemory, Search
from parsolve.feasibility.superiorization import Superiorization, is_spent

_AT_REST = 1e-15  # a step below this share of x is rounding
_MARKED_FALL = 0.9  # of the violation, for the subgradient stage
_PATIENCE = 500  # its steps without such a fall, beyond as many as it took to get there


class Projections(Stage[ProjectionMemory]):
    """x ← `target(x)`, a point of the box, after a superiorizing perturbation if there is one."""

    memory_type = ProjectionMemory
    spreads = True

    def __init__(self, problem: Problem, relaxation: float, superiorization: Superiorization | None) -> None:
        super().__init__(problem)
        self.relaxation, self.superiorization = relaxation, superiorization
        self.require_suitable(problem)

    def require_suitable(self, problem: Problem) -> None:
        """Refuse constraints that this method cannot take."""

    @abstractmethod
    def target(self, state: Search) -> Trial: ...

    def enter(self, state: Search) -> ProjectionMemory:
        self.restore(state, memory := ProjectionMemory())
        state.move(state.best_x, self.problem.proximity(state.best_x))
        return memory

    def restore(self, state: Search, memory: ProjectionMemory) -> None:
        self.problem.freeze_functions(None, None)

    def prepare_proof(self, state: Search) -> None:
        self.problem.freeze_functions(None, state.x)

    def step(self, state: Search, memory: ProjectionMemory) -> bool:
        problem, before = self.problem, state.x
        if self.superiorization and (x := self.superiorization.perturb(state, memory)) is not state.x:
            state.move(x, problem.proximity(x))
        x, slope, distance, size = self.target(state)
        if state.x is not before:
            distance = np.abs(x - before).max()
        if not np.isfinite(slope) or distance <= _AT_REST * size:
            state.proof_due = True
            return False
        state.move(x, problem.proximity(x))
        return state.at_x.worst < np.inf

    def extrapolated(self, state: Search, v: np.ndarray, beta: float) -> Trial:
        """With v = 0 and β > 0 there is no step, and no feasible point either: x stays, to be examined."""
        (squared,) = self.problem.space.combine(_squared_norm, v, into=[Sum()])
        return self.problem.descend(
            state, state.x, self.relaxation * (beta / squared) if squared > 0 else 0, v
        )


def _squared_norm(start: int, stop: int, v: np.ndarray) -> tuple[float]:
    return (v[start:stop] @ v[start:stop],)


class Pps(Projections):
    def target(self, state: Search) -> Trial:
        return self.problem.descend(state, state.x, self.relaxation / self.problem.m, state.at_x.v)


class Ppsa(Projections):
    def target(self, state: Search) -> Trial:
        return self.extrapolated(state, state.at_x.v, state.at_x.beta)


class Superiorized(Ppsa):
    """PPSA for as long as superiorization perturbs it, which a method with a memory would not survive."""

    def step(self, state: Search, memory: ProjectionMemory) -> bool:
        return super().step(state, memory) and not is_spent(memory)


class Subgradient(Ppsa):
    """PPSA while it gains. It needs no smoothness, so it passes kinks where the other stages stop."""

    def step(self, state: Search, memory: ProjectionMemory) -> bool:
        if state.best_violation < _MARKED_FALL * memory.record:
            memory.record, memory.record_step = state.best_violation, state.steps
        return super().step(state, memory) and state.steps < _PATIENCE + 2 * memory.record_step


class Pcs(Projections):
    """Each shard cycles through its own rows, and the end points are averaged (Censor et al., 2001)."""

    spreads = False

    def require_suitable(self, problem: Problem) -> None:
        if problem.has_operator:
            raise InputError("a cyclic method needs rows, which a LinearOperator lacks; use auto or ppsa")
        if problem.weights is not None:
            raise InputError("weights belong to the parallel methods; a cyclic method takes none")

    def strings(
        self, x: np.ndarray, relaxation: float, box: Box | None, with_beta: bool
    ) -> tuple[np.ndarray, float]:
        shards = self.problem.shards
        end, beta = shards.reduce(
            _cycle, x, relaxation, box, with_beta, into=(Sum(len(x)), Sum()), as_list=True
        )
        return end / shards.count, beta / shards.count

    def target(self, state: Search) -> Trial:
        box = self.problem.box if self.problem.bounded else None
        end, _ = self.strings(state.x, self.relaxation, box, with_beta=False)
        return self.problem.descend(state, end, 0, end)


class Pcsa(Pcs):
    def target(self, state: Search) -> Trial:
        end, beta = self.strings(state.x, 1.0, None, with_beta=True)
        return self.extrapolated(state, state.x - end, beta)


class Pos(Pcs):
    def require_suitable(self, problem: Problem) -> None:
        super().require_suitable(problem)
        for block in problem.functions:
            if not block.exact:
                raise InputError(f"pos needs exact projections, and {block.name} has none; use pcs or auto")


def _cycle(
    parts: list[Part], x: np.ndarray, relaxation: float, box: Box | None, with_beta: bool
) -> tuple[np.ndarray, float]:
    end = x.copy()
    beta = sum(part.cycle(end, relaxation, box, x if with_beta else None) for part in parts)
    return end, beta


class Diagonal(Projections):
    """x − α·D·AᵀW·e, for diagonal D and W that make every α in (0, 2) converge. Zero columns stay put."""

    vector_fields = ("sums",)
    column_power: int
    """The weightings start from the column sums of |A| to this power."""

    def require_suitable(self, problem: Problem) -> None:
        name = type(self).__name__.lower()
        if problem.functions:
            raise InputError(f"{name} is for Linear constraints alone; use auto or ppsa")
        if problem.has_operator and not isinstance(self, Sirt):
            raise InputError(f"{name} counts nonzeros, which a LinearOperator hides; use sirt, ppsa or auto")

    def restore(self, state: Search, memory: ProjectionMemory) -> None:
        space, sums = self.problem.space, memory.sums
        if sums is None:
            (sums,) = space.reduce(_column_sums, self.column_power, sums=1)
        memory.sums, self.factors = sums, np.divide(1, sums, out=np.zeros(len(sums)), where=sums > 0)
        self.weigh_rows(sums)

    def weigh_rows(self, sums: np.ndarray) -> None:
        """By default W stays 1/‖a‖²."""

    def target(self, state: Search) -> Trial:
        return self.problem.descend(state, state.x, self.relaxation, state.at_x.v, self.factors)


class Sirt(Diagonal):
    """W and D are the inverse sums of |A| by row and by column (Gilbert, 1972; Andersen and Kak, 1984)."""

    column_power = 1

    def weigh_rows(self, sums: np.ndarray) -> None:
        self.problem.space.reduce(_weigh_rows, 1, Spread(np.ones_like(sums)), changes=True)


class Cav(Diagonal):
    """W = 1/Σ s·a², where s counts each column's nonzeros, and D = 1 (Censor, Gordon and Gordon, 2001)."""

    column_power = 0

    def weigh_rows(self, sums: np.ndarray) -> None:
        self.factors = np.ones_like(sums)
        self.problem.space.reduce(_weigh_rows, 2, Spread(sums), changes=True)


class Drop(Diagonal):
    """W = 1/‖a‖², and D = 1/s (Censor, Elfving, Herman and Nikazad, 2008)."""

    column_power = 0


def _column_sums(shard: Shard[MatrixPart | OperatorPart], power: int) -> tuple[()]:
    for part in shard.parts:
        sums = part.matrix.column_sums(power, part.given_weights * np.ones(part.count))
        shard.columns.accumulate(sums, *shard.sums)
    return ()


def _weigh_rows(shard: Shard[MatrixPart | OperatorPart], power: int, factors: np.ndarray) -> tuple[()]:
    for part in shard.parts:
        part.weigh(part.matrix.row_sums(power, factors))
    return ()


PUBLISHED: dict[str, type[Projections]] = {
    kind.__name__.lower(): kind for kind in (Pps, Ppsa, Pcs, Pcsa, Pos, Sirt, Cav, Drop)
}
