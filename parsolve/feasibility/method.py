"""A feasibility method as the shared loop runs it: its stages in turn, and the verdicts.

Every stage lowers the proximity function ½·Σ w·e², where e is a row's excess beyond its sides and w is the
row's weight over its squared norm. Its minimum over the bounds is zero if a feasible point exists. If not,
the weighted excesses w·e at the minimizer are a Farkas certificate. `auto` has these stages:

    superiorized    PPSA, for as long as superiorization perturbs it
    sweeps          projections on one row after another, for matrices on few shards
    quasi-Newton    one pass an iteration; it settles most problems
    Newton          a Gram matrix an iteration, once that is the cheaper way
    refinement      quasi-Newton again, for the last digits
    subgradient     PPSA, for functions with kinks
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsolve.backends import Space, Spread
from parsolve.feasibility.newton import Newton
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.projections import PUBLISHED, Subgradient, Superiorized
from parsolve.feasibility.quasi_newton import QuasiNewton
from parsolve.feasibility.stage import Stage
from parsolve.feasibility.state import STORED_AS, Proximity, Search
from parsolve.feasibility.superiorization import Superiorization
from parsolve.feasibility.sweeps import Sweeps
from parsolve.feasibility.verdicts import prove_at, prove_by_row
from parsolve.run import Method, Status

METHODS = ("auto", *PUBLISHED)
_NEWTON_STEPS = 25  # what the Newton stage is expected to take
_NEWTON_PASSES = 4  # that a Newton step makes beside forming the Gram matrix
_FORESIGHT = 4  # a forecast of the iterations still needed is trusted up to this multiple of those done


@dataclass
class Feasibility(Method[Search]):
    problem: Problem
    name: str
    tol: float
    relaxation: float
    superiorization: Superiorization | None
    discrepancy: float | None

    state_type = Search

    def __post_init__(self) -> None:
        problem = self.problem
        self.stages: dict[str, Stage[Any]] = {}
        if self.name != "auto":
            self.max_iter = 10_000
            self.stages[self.name] = PUBLISHED[self.name](problem, self.relaxation, self.superiorization)
            return
        self.max_iter = 100_000
        if self.superiorization:
            self.stages["superiorized"] = Superiorized(problem, self.relaxation, self.superiorization)
        # Noisy data rely on the smoothing of early first-order iterates, so they wait for a plateau.
        leave = self._newton_is_cheaper if self.discrepancy is None else None
        if leave and not self.superiorization:
            self.stages["sweeps"] = Sweeps(problem, self.tol, leave)
        self.stages["quasi-Newton"] = QuasiNewton(problem, self.tol, self.relaxation, leave)
        self.stages["Newton"] = Newton(problem)
        self.stages["refinement"] = QuasiNewton(problem, self.tol, self.relaxation, None)
        if problem.functions:
            self.stages["subgradient"] = Subgradient(problem, 1.0, None)

    def _newton_is_cheaper(self, done: int, needed: float) -> bool:
        """Judged by counted work and not by the clock, so that all ranks and all reruns decide alike."""
        passes_for_a_step = min(needed, _FORESIGHT * done) / _NEWTON_STEPS - _NEWTON_PASSES
        return self.problem.gram.costs_at_most(passes_for_a_step * self.problem.pass_cost)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.problem.space

    def start(self) -> Search:
        problem, x0 = self.problem, self.problem.space.own(self.problem.x0)
        state = Search(x=x0, best_x=x0, at_x=Proximity(x0, np.inf, np.inf, np.inf))
        if self.name == "auto" and self.discrepancy is None and not self.superiorization:
            state.metric = problem.even_metric()
        self._weigh_rows(state)
        self._enter_next(state)
        self._judge(state, can_go_on=state.at_x.worst < np.inf)
        return state

    def _weigh_rows(self, state: Search) -> None:
        self.problem.normalize(state.metric)
        if self.name == "auto" and self.discrepancy is not None:  # it is measured in the caller's units
            self.problem.ignore_norms()
        self.zero_row, self.zero_row_excess = self.problem.broken_zero_row()

    def save(self, state: Search) -> dict[str, Any]:
        stage, saved = self.stages[state.stage], replace(state)
        memory = vars(stage.save(state.memory)) if state.status is None else {}
        spread = {name: Spread(memory[name]) for name in stage.vector_fields if memory.get(name) is not None}
        saved.convert_vectors(Spread)  # type: ignore[arg-type]
        fields = vars(saved) | {"memory": memory | spread}
        return {STORED_AS.get(name, name): value for name, value in fields.items()}

    def restore(self, saved: dict[str, Any]) -> Search:
        at_x, memory = saved.pop(STORED_AS["at_x"]), saved.pop(STORED_AS["memory"])
        state, own = Search(**saved, at_x=Proximity(*at_x)), self.space.own
        state.convert_vectors(own)
        self._weigh_rows(state)
        if state.status is None:
            stage = self.stages[state.stage]
            owned = {name: own(memory[name]) for name in stage.vector_fields if memory.get(name) is not None}
            self.problem.spread(state, stage.spreads)
            state.memory = stage.memory_type(**memory | owned)
            stage.restore(state, state.memory)
        return state

    @contextmanager
    def _with_whole_vectors(self, state: Search) -> Iterator[None]:
        """For a proof."""
        self.problem.spread(state, False)
        try:
            yield
        finally:
            self.problem.spread(state, self.stages[state.stage].spreads)

    def step(self, state: Search) -> Search:
        stage = self.stages[state.stage]
        with np.errstate(all="ignore"):  # the stages test what they compute
            if not state.proof_due:  # otherwise a stop cut the last step's proof short
                state.exhausted = not stage.step(state, state.memory)
                state.steps += 1
            if state.proof_due and state.at_x.worst < np.inf:
                with self._with_whole_vectors(state):
                    stage.prepare_proof(state)
                    prove_at(self.problem, state)
            state.proof_due = False
            self._judge(state, can_go_on=True)
            if state.exhausted and state.status is None:
                self._judge(state, can_go_on=self._enter_next(state))
        return state

    def figures(self, state: Search) -> dict[str, object]:
        violation = max(state.at_x.worst, abs(self.zero_row_excess))
        return {"x": Spread(state.x), "max_violation": float(violation), "stage": state.stage}

    def _enter_next(self, state: Search) -> bool:
        names = list(self.stages)
        for name in names[names.index(state.stage) + 1 if state.stage else 0 :]:
            state.stage, state.steps, state.memory = name, 0, None  # two memories may not fit side by side
            self.problem.spread(state, self.stages[name].spreads)
            state.memory = self.stages[name].enter(state)
            if state.memory is not None:
                return True
        return False

    def _judge(self, state: Search, can_go_on: bool) -> None:
        rows_hold = state.at_x.worst <= self.tol
        only_zero_rows_fail = rows_hold and abs(self.zero_row_excess) > self.tol
        if rows_hold and self.problem.holds_at(state.x, self.tol):
            state.status, state.best_x = Status.FEASIBLE, state.x
            state.message = f"Every constraint holds to {self.tol:g}."
        elif self.discrepancy is not None and np.sqrt(state.at_x.squares) <= self.discrepancy:
            state.status, state.best_x = Status.CONVERGED, state.x
            state.message = f"The violations' norm is within the discrepancy {self.discrepancy:g}."
        elif state.certificate is not None or only_zero_rows_fail or not can_go_on:
            state.status, state.message = Status.STALLED, self._why_stalled(state)
            self.conclude(state)

    def conclude(self, state: Search) -> None:
        """Turn the end of a search into "infeasible" if there is a proof.

        A violated zero row is one from the start. It waits until here so that the other rows are still met.
        """
        why = "the certificate proves it"
        if state.certificate is None and abs(self.zero_row_excess) > self.tol:
            with self._with_whole_vectors(state):
                prove_by_row(self.problem, state, self.zero_row, np.sign(self.zero_row_excess))
            why = f"row {self.zero_row} is zero, and its sides exclude zero"
        if state.certificate is not None:
            state.status = Status.INFEASIBLE
            state.message = f"No point meets all constraints: {why}. x is the least violating point found."

    def _why_stalled(self, state: Search) -> str:
        if state.best_violation == np.inf:
            return "The constraints overflow at the start. Give an x0 nearer to them, or scale them."
        if self.name != "auto":
            what = "overflowed" if state.at_x.worst == np.inf else "stopped moving"
            return f'The iterates {what} without a feasible point or a proof. Try method="auto".'
        advice = "Check that the functions are convex and jac is right; finite bounds help a proof."
        if not self.problem.functions:
            advice = "tol may be below the rounding error of the rows: loosen it, or scale them."
        return f"The violation no longer falls, and there is no proof of infeasibility. {advice}"
