"""A feasibility method as the shared loop runs it: its stages in turn, and the verdicts.

Every stage lowers the proximity function ½·Σ w·e², where e is a row's excess beyond its sides and w is the
row's weight over its squared norm. Its minimum over the bounds is zero if a feasible point exists. If not,
the weighted excesses w·e at the minimizer are a Farkas certificate. `auto` has these stages:

    superiorized    PPSA, for as long as superiorization perturbs it
    sweeps          projections on one row after another, for matrices on few shards
    quasi-Newton    one pass an iteration; it settles most problems
    Newton          a Gram matrix an iteration, for few unknowns       } once they are the cheaper way,
    finishing       a linear program on a working set, for any shape   } the cheaper of them first
    refinement      quasi-Newton again, for the last digits
    subgradient     PPSA, for functions with kinks
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsolve.backends import Space, Spread
from parsolve.feasibility.finishing import Finishing, shorten_certificate
from parsolve.feasibility.newton import Newton
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.projections import PUBLISHED, Subgradient, Superiorized
from parsolve.feasibility.quasi_newton import QuasiNewton
from parsolve.feasibility.stage import DirectStage, Stage
from parsolve.feasibility.state import STORED_AS, Proximity, Search
from parsolve.feasibility.superiorization import Superiorization
from parsolve.feasibility.sweeps import Sweeps
from parsolve.feasibility.verdicts import prove_at, prove_by_rows
from parsolve.run import Method, Status

METHODS = ("auto", *PUBLISHED)
_FAILED_PROOF = 2000  # passes: all rounds of the clean-up, by conjugate gradients
_FEWEST_NORMS = 40  # iterations before the violations' norm may be said to have levelled off
_DOUBLINGS = 2  # it has if so many doublings of the iterations, each gaining as much as the last, fall short
_LEVEL = 0.1  # and if the last gained less than this share of the norm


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
        self.direct: dict[str, DirectStage[Any]] = {}
        if self.name != "auto":
            self.max_iter = 10_000
            self.stages[self.name] = PUBLISHED[self.name](problem, self.relaxation, self.superiorization)
            return
        self.max_iter = 100_000
        if self.superiorization:
            self.stages["superiorized"] = Superiorized(problem, self.relaxation, self.superiorization)
        # Noisy data rely on the smoothing of early first-order iterates, so they wait until it levels off.
        leave = self._direct_is_cheaper if self.discrepancy is None else None
        if leave and not self.superiorization and not problem.allowances:
            self.stages["sweeps"] = Sweeps(problem, self.tol, leave)
        self.stages["quasi-Newton"] = QuasiNewton(problem, self.tol, self.relaxation, leave)
        self.direct = self._direct_stages()
        self.stages |= self.direct
        self.stages["refinement"] = QuasiNewton(problem, self.tol, self.relaxation, None)
        if problem.functions:
            self.stages["subgradient"] = Subgradient(problem, 1.0, None)

    def _direct_stages(self) -> dict[str, DirectStage[Any]]:
        """The cheaper comes first. Only Newton's stage sees functions, and it is skipped if out of reach."""
        newton, finishing = Newton(self.problem), Finishing(self.problem, self.tol)
        if self.problem.functions or not finishing.cost < newton.cost < np.inf:
            return {"Newton": newton, "finishing": finishing}
        return {"finishing": finishing, "Newton": newton}

    def _direct_is_cheaper(self, done: int, needed: float) -> bool:
        first = next((stage for stage in self.direct.values() if stage.cost < np.inf), None)
        return first is not None and not self.problem.has_operator and first.is_cheaper(done, needed)

    def _finishing_beats_proof(self) -> bool:
        """Whether finishing comes next, sees all rows, and costs less than a failed try at a proof."""
        problem, cost = self.problem, self.direct["finishing"].cost
        if not problem.has_plain_matrices or self.discrepancy is not None:
            return False
        return cost <= _FAILED_PROOF * problem.pass_cost and cost < self.direct["Newton"].cost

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
            if not state.proof_due and state.certificate is None:  # or else a stop cut a proof short
                state.exhausted = not stage.step(state, state.memory)
                state.steps += 1
            if state.proof_due and state.stage == "quasi-Newton" and self._finishing_beats_proof():
                state.proof_due, state.exhausted = False, True
            if state.proof_due and state.at_x.worst < np.inf:
                with self._with_whole_vectors(state):
                    stage.prepare_proof(state)
                    prove_at(self.problem, state)
            state.proof_due = False
            if state.certificate is not None:
                spent = stage.cost if isinstance(stage, DirectStage) else state.steps * self.problem.pass_cost
                with self._with_whole_vectors(state):
                    shorten_certificate(self.problem, state, self.tol, spent)
            self._judge(state, can_go_on=True)
            if self.discrepancy is not None and state.stage == "quasi-Newton" and state.status is None:
                self._watch_norm(state, self.discrepancy)
            if state.exhausted and state.status is None:
                self._judge(state, can_go_on=self._enter_next(state))
        return state

    def _watch_norm(self, state: Search, discrepancy: float) -> None:
        """Stop when the violations' norm levels off above the discrepancy: more steps would fit the noise.

        On a small problem a direct stage then costs little, and tells noise from slow convergence.
        """
        norms = state.norms
        norms.append(float(np.sqrt(state.at_x.squares)))
        gain = norms[len(norms) // 2] - norms[-1]
        is_level = len(norms) >= _FEWEST_NORMS and _DOUBLINGS * gain < norms[-1] - discrepancy
        if is_level and gain < _LEVEL * norms[-1]:
            state.exhausted = True
            if not self._direct_is_cheaper(state.steps, np.inf):
                state.status, state.best_x = Status.STALLED, state.x
                state.message = (
                    f"The violations' norm has levelled off at {norms[-1]:.4g}, above the discrepancy "
                    f"{discrepancy:g}. The data hold more noise than that, or the model does not fit them: "
                    "x is the last iterate, and a larger discrepancy gives a smoother one."
                )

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
                prove_by_rows(self.problem, state, np.array([self.zero_row]), np.sign([self.zero_row_excess]))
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
        if self.problem.allowances:
            return (
                "The violation no longer falls. With may_fail the set is not convex, so there may still be a "
                "point: try another x0, or ease the blocks that are missed."
            )
        advice = "Check that the functions are convex and jac is right; finite bounds help a proof."
        if not self.problem.functions:
            advice = "tol may be below the rounding error of the rows: loosen it, or scale them."
        return f"The violation no longer falls, and there is no proof of infeasibility. {advice}"
