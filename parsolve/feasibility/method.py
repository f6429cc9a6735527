"""A feasibility method as the shared loop runs it: stages in turn, and the verdicts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsolve.feasibility.newton import Newton
from parsolve.feasibility.problem import System
from parsolve.feasibility.projections import PUBLISHED, Ppsa
from parsolve.feasibility.proof import prove_at, prove_by_row
from parsolve.feasibility.quasi_newton import QuasiNewton
from parsolve.feasibility.state import Search, Stage
from parsolve.feasibility.superiorization import Superiorization
from parsolve.run import Method, Status

METHODS = ("auto", *PUBLISHED)
_NEWTON_STEPS = 25  # what the Newton stage is expected to take


class Steered(Ppsa):
    """PPSA for as long as superiorization perturbs it, which a method with a memory would not survive."""

    def step(self, state: Search) -> bool:
        assert self.superiorization
        return super().step(state) and not self.superiorization.is_spent(state)


class LastResort(Ppsa):
    """PPSA while it gains. It needs no smoothness, so it passes kinks where the other stages stop."""

    def step(self, state: Search) -> bool:
        if state.best_violation < 0.9 * state.work.get("record", np.inf):
            state.work |= {"record": state.best_violation, "record_step": state.steps}
        return super().step(state) and state.steps < 500 + 2 * state.work["record_step"]


@dataclass
class Feasibility(Method[Search]):
    system: System
    name: str
    tol: float
    relaxation: float
    superiorization: Superiorization | None
    discrepancy: float | None

    state_type = Search

    def __post_init__(self) -> None:
        system = self.system
        self.stages: dict[str, Stage] = {}
        if self.name != "auto":
            self.max_iter = 10_000
            self.stages[self.name] = PUBLISHED[self.name](system, self.relaxation, self.superiorization)
            return
        self.max_iter = 100_000
        if self.superiorization:
            self.stages["superiorized"] = Steered(system, self.relaxation, self.superiorization)
        # Noisy data rely on the smoothing of early first-order iterates, so they wait for a plateau.
        leave = self._newton_is_cheaper if self.discrepancy is None else None
        self.stages["quasi-Newton"] = QuasiNewton(system, self.tol, self.relaxation, leave)
        self.stages["Newton"] = Newton(system)
        self.stages["refinement"] = QuasiNewton(system, self.tol, self.relaxation, None)
        if system.functions:
            self.stages["subgradient"] = LastResort(system, 1.0, None)

    def _newton_is_cheaper(self, done: int, needed: float) -> bool:
        """Judged by counted work and not by the clock, so that all ranks and all reruns decide alike."""
        gram, passes = self.system.gram, min(needed, 4 * done) / _NEWTON_STEPS - 4
        return gram.least_cost <= passes * self.system.pass_cost >= gram.cost

    def start(self) -> Search:
        system = self.system
        state = Search(x=system.x0, best_x=system.x0)
        system.normalize()
        if self.name == "auto" and self.discrepancy is None and not self.superiorization:
            state.metric = system.balance()
        self._prepare()
        self._enter_next(state)
        self._judge(state, state.at_x.worst < np.inf)
        return state

    def _prepare(self) -> None:
        if self.name == "auto" and self.discrepancy is not None:  # it is measured in the caller's units
            self.system.ignore_norms()
        self.zero_row = self.system.broken_zero_row()

    def save(self, state: Search) -> dict[str, Any]:
        work = self.stages[state.stage].save(state) if state.status is None else {}
        return vars(state) | {"work": work}

    def restore(self, saved: dict[str, Any]) -> Search:
        state = Search(**saved)
        self.system.normalize(state.metric)
        self._prepare()
        if state.status is None:
            self.stages[state.stage].restore(state)
        return state

    def step(self, state: Search) -> Search:
        with np.errstate(all="ignore"):  # the stages test what they compute
            if not state.proof_due:  # otherwise a stop cut the last step's proof short
                state.exhausted = not self.stages[state.stage].step(state)
                state.steps += 1
            if state.proof_due:
                prove_at(self.system, state)
                state.proof_due = False
            self._judge(state, True)
            if state.exhausted and state.status is None:
                self._judge(state, self._enter_next(state))
        return state

    def figures(self, state: Search) -> dict[str, Any]:
        violation = max(state.at_x.worst, abs(self.zero_row[1]))
        return {"x": state.x, "max_violation": float(violation), "stage": state.stage}

    def _enter_next(self, state: Search) -> bool:
        names = list(self.stages)
        for name in names[names.index(state.stage) + 1 if state.stage else 0 :]:
            state.stage, state.steps, state.work = name, 0, {}
            if self.stages[name].enter(state):
                return True
        return False

    def _judge(self, state: Search, going: bool) -> None:
        here = state.at_x
        if here.worst <= self.tol and (self.system.worst_rows(state.x)[1] <= self.tol).all():
            state.status, state.best_x = Status.FEASIBLE, state.x
            state.message = f"Every constraint holds to {self.tol:g}."
        elif self.discrepancy is not None and np.sqrt(here.squares) <= self.discrepancy:
            state.status, state.best_x = Status.CONVERGED, state.x
            state.message = f"The violations' norm is within the discrepancy {self.discrepancy:g}."
        elif state.certificate is not None or not going or (here.worst <= self.tol < abs(self.zero_row[1])):
            state.status, state.message = Status.STALLED, self._why_stalled(state)
            self.conclude(state)

    def conclude(self, state: Search) -> None:
        """Turn the end of a search into "infeasible" if there is a proof.

        A violated zero row is one from the start. It waits until here so that the other rows are still met.
        """
        row, excess = self.zero_row
        by_row = state.certificate is None and abs(excess) > self.tol
        if by_row:
            prove_by_row(self.system, state, row, np.sign(excess))
        if state.certificate is not None:
            why = f"row {row} is zero, and its sides exclude zero" if by_row else "the certificate proves it"
            state.status = Status.INFEASIBLE
            state.message = f"No point meets all constraints: {why}. x is the least violating point found."

    def _why_stalled(self, state: Search) -> str:
        if state.best_violation == np.inf:
            return "The constraints overflow at the start. Give an x0 nearer to them, or scale them."
        if self.name != "auto":
            what = "overflowed" if state.at_x.worst == np.inf else "stopped moving"
            return f'The iterates {what} without a feasible point or a proof. Try method="auto".'
        advice = "Check that the functions are convex and jac is right; finite bounds help a proof."
        if not self.system.functions:
            advice = "tol may be below the rounding error of the rows: loosen it, or scale them."
        return f"The violation no longer falls, and there is no proof of infeasibility. {advice}"
