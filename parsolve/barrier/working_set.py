"""The default method: solve on a few rows, and let a pass over all of them bring those that are violated.

An optimum is decided by at most n rows. The optimum of a random sample of k rows violates only about n·m/k of
all m (Clarkson, 1995), so a few rounds find them. Leaving rows out can only lower the least cost. Hence:

- multipliers that show x to be optimal on the working set show it on all rows, if x meets those;
- a certificate that refutes the working set refutes the whole;
- a ray of the working set is one of the whole, if no other row stops it.

HiGHS solves a linear program's working set, and Newton's method one with a curved cost and linear rows. The
barrier solves any other, and any on which those fail. If it has no verdict either, it goes on with all rows.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parsolve.barrier.basis import choose_basis
from parsolve.barrier.held import Held, linear_rows, matrix_of
from parsolve.barrier.parts import Breach
from parsolve.barrier.path import PathFollowing
from parsolve.barrier.problem import MOST_UNKNOWNS, Problem, inside
from parsolve.barrier.quadratic import newton_optimum
from parsolve.barrier.rebased import Rebased
from parsolve.barrier.scan import joined, sample, scan_point, scan_ray
from parsolve.barrier.state import Candidate, Inner, Minimizer, PathState, WorkingState
from parsolve.barrier.verdicts import (
    Judgement,
    certificate_near,
    is_feasible,
    judge,
    on_all_rows,
    ray_near,
)
from parsolve.barrier.vertex import WIDE, Program, next_start, solve_program
from parsolve.linalg.small_lp import Outcome
from parsolve.run import Status

_SAMPLE, _SAMPLE_EACH = 1000, 20  # the first working set: so many rows, and so many more for each unknown
_WIDE_ENTRIES = 10_000_000  # in the first working set of a program with many unknowns
_LEADING_EACH = 4  # rows for each unknown that HiGHS gets first
_TALL = 10  # rows for each unknown up to which HiGHS gets all at once
_WORTH_HOLDING = 4  # times the sample; on fewer rows, one barrier solve on all is faster than several on some
_NEAR = 100  # times tol: the relative distance from the rows within which a point is worth judging
_MOST_SETBACKS = 3  # rounds without a verdict on the working set, which more rows may mend
_MOST_ROUNDS = 50  # ten times as many as usual; by then the rows that come in are violated only by rounding
_MOST_STEPS = 200  # of the barrier on a working set, which leaves time for its second start
_UNDECIDED = "HiGHS found no evidence that passes the check. Loosen tol, or rescale the rows and unknowns."


class Finding(NamedTuple):
    """What the program of a working set has come to, in the caller's unknowns. Without any field, nothing."""

    x: np.ndarray | None = None
    judge: Callable[[], Judgement] | None = None
    """If x seems optimal, this judges it on the working set. That can wait until x meets the other rows."""
    certificate: np.ndarray | None = None
    ray: np.ndarray | None = None
    is_feasible: bool = False
    """Said only while a ray waits for a feasible point."""
    leading: np.ndarray | None = None


class WorkingSet(Minimizer[Candidate]):
    """Its state is a `WorkingState`, or the `PathState` of the barrier on all rows.

    `guessed` says that x0 is not the caller's. `stack` owns the shards of the problem in another basis.
    """

    def __init__(self, given: Problem, x0: np.ndarray, guessed: bool, tol: float, stack: ExitStack) -> None:
        self.given = self.problem = given
        self.x0, self.guessed, self.tol = x0, guessed, tol
        self._start = inside(x0, given.box, given.units)
        self._batch = _SAMPLE + _SAMPLE_EACH * given.n
        if given.linear and given.n >= WIDE:  # a round costs HiGHS far more than it costs to hold more rows
            entries = sum(matrix_of(block).entries for block in given.blocks)
            self._batch = max(self._batch, given.m * _WIDE_ENTRIES // max(1, entries))
        self._sample = sample(given, self._batch)
        self._on_all_rows = PathFollowing(given, x0, guessed, tol, stack)

    def start(self) -> Candidate:
        given = self.given
        leading = sample(given, _LEADING_EACH * given.n if given.m > _TALL * given.n else given.m)
        rows = joined(self._sample, leading)
        if not given.linear and not self._is_worth_holding(rows):
            return self._following(self._on_all_rows.start())
        return WorkingState(x=self._start, rows=rows, leading=leading, inner=_inner_solvers(given)[0])

    def restore(self, saved: dict[str, Any]) -> Candidate:
        if "rows" not in saved:
            return self._following(self._on_all_rows.restore(saved))
        state = WorkingState(**self._fields(saved))
        # The sample of a wide program is larger if the same rows now come in a sparse matrix.
        return replace(state, inner=Inner(state.inner), rows=joined(state.rows, self._sample))

    def _following(self, state: PathState) -> PathState:
        self.problem = self._on_all_rows.problem
        return state

    def figures(self, state: Candidate) -> dict[str, Any]:
        if isinstance(state, PathState):
            return self._figures(state, gap=state.r * self._on_all_rows.nu)
        return self._figures(state, gap=state.best.gap if state.best else np.inf)

    @np.errstate(all="ignore")
    def step(self, state: Candidate) -> Candidate:
        if isinstance(state, PathState):
            return self._following(self._on_all_rows.step(state))
        assert isinstance(state, WorkingState)
        with ExitStack() as stack:
            held = Held(self.given, state.rows, inside(self.x0, self.given.box, 1.0), stack)
            solve = self._by_barrier if state.inner == Inner.BARRIER else self._by_highs
            found = solve(held, state, stack)
            is_stuck = not self._go_on(held, state, found)
        state.rounds += 1
        if state.status is None and (is_stuck or state.rounds == _MOST_ROUNDS):
            return self._fall_back(state)
        return state

    def _by_highs(self, held: Held, state: WorkingState, stack: ExitStack) -> Finding:
        problem: Problem = held
        if state.inner == Inner.HIGHS_REBASED and (T := choose_basis(held, self._start)) is not None:
            problem = Rebased(held, T, np.zeros(held.n), self._start, stack)
        cost = problem.cost.gradient(self._start) * (state.ray is None)
        A, lower, upper = linear_rows(problem)
        lp = Program(cost, A, lower, upper, problem.box, problem.units)
        leading = np.append(np.searchsorted(held.rows, state.leading), np.arange(held.m, problem.m))
        if state.rounds and problem is held:
            leading = next_start(lp, leading, state.x)
        run = self.given.run
        outcome, u, y, ray, last, is_exact = run.team.once(
            lambda: solve_program(lp, leading, run.should_stop)
        )
        if outcome == Outcome.STOPPED:
            run.stop_point()
        found = Finding(leading=None if last is None else held.rows[last[last < held.m]])
        if ray is not None:
            return found._replace(ray=ray_near(problem, ray))
        if u is None or y is None:
            return found
        found = found._replace(x=problem.given_point(u))
        if outcome == Outcome.INFEASIBLE:
            certificate = certificate_near(problem, u, y)
            return Finding() if certificate is None else found._replace(certificate=certificate)
        if state.ray is not None:
            return found._replace(is_feasible=is_feasible(problem, u, self.tol))
        if state.inner == Inner.HIGHS and not is_exact:
            return found
        return found._replace(judge=partial(judge, problem, u, y, self.tol))

    def _by_barrier(self, held: Held, state: WorkingState, stack: ExitStack) -> Finding:
        method = PathFollowing(held, self.x0, self.guessed, self.tol, stack.enter_context(ExitStack()))
        path = replace(method.start(), ray=state.ray)
        suits_newton = held.polyhedral and not held.linear and held.n < WIDE and path.status is None
        if suits_newton and (found := newton_optimum(method.problem, path.x, self.tol)):
            return Finding(found.solution.x, judge=lambda: found)
        for _ in range(_MOST_STEPS):
            if path.status is not None or path.ray is not state.ray:
                break
            self.given.run.stop_point()
            path = method.step(path)
        x = method.problem.given_point(path.x)
        if path.status == Status.CONVERGED and path.best:
            judgement = Judgement(path.best, path.error, is_final=True)
            return Finding(path.best.x, judge=lambda: judgement)
        if path.ray is not state.ray:
            return Finding(ray=path.ray)
        return Finding(x, certificate=path.certificate, is_feasible=path.status == Status.UNBOUNDED)

    def _go_on(self, held: Held, state: WorkingState, found: Finding) -> bool:
        """Conclude from what was `found`, or enlarge the working set. False if neither can be done."""
        if found.ray is not None:
            if not len(rows := scan_ray(held, found.ray, self._batch)):
                state.ray, state.best, state.error = found.ray, None, np.inf
            self._add(state, rows, found)
            return True
        if found.x is None or not np.isfinite(found.x).all():
            return False
        if found.certificate is not None:
            state.end_infeasible(found.x, held.padded(found.certificate))
            return True
        near = _NEAR * self.tol * (held.sizes(found.x) / held.units).max()
        state.x, scan = found.x, scan_point(held, found.x, self._sample, self._batch, near)
        if scan.breach is not None and not self._conclude(held, state, found, scan.breach):
            return False
        if state.status:
            return True
        state.setbacks += not (found.is_feasible or found.judge)
        self._add(state, scan.rows, found)
        return len(scan.rows) > 0 and state.setbacks <= _MOST_SETBACKS

    def _conclude(self, held: Held, state: WorkingState, found: Finding, breach: Breach) -> bool:
        """Give a verdict if the `breach` of all rows allows it. False if even the working set has none."""
        if found.is_feasible and breach.relative_violation <= self.tol:
            state.end_unbounded()
        if found.judge is None:
            return found.is_feasible
        judgement = found.judge()
        state.keep(self.given, on_all_rows(held, judgement, breach, self.tol), self.tol)
        return judgement.is_final

    def _add(self, state: WorkingState, rows: np.ndarray, found: Finding) -> None:
        state.rows = joined(state.rows, rows)
        if found.leading is not None:
            state.leading = found.leading

    def _fall_back(self, state: WorkingState) -> Candidate:
        """Go on with the next solver of the working set, or with the barrier on all rows."""
        given, inners = self.given, _inner_solvers(self.given)
        following = next(iter(inners[inners.index(state.inner) + 1 :]), None)
        if following and (following != Inner.BARRIER or self._is_worth_holding(state.rows)):
            return replace(state, inner=following, rounds=0, setbacks=0)
        if given.too_large_for_barrier():
            if not state.accept(given, self.tol):
                state.stall(_UNDECIDED)
            return state
        path = self._following(self._on_all_rows.start())
        return path if path.status else replace(path, best=state.best, error=state.error, ray=state.ray)

    def _is_worth_holding(self, rows: np.ndarray) -> bool:
        return _WORTH_HOLDING * len(rows) <= self.given.m


def _inner_solvers(problem: Problem) -> list[Inner]:
    """In the order of trial. Many columns are searched for parallel ones only if HiGHS fails on them."""
    if not problem.linear:
        return [Inner.BARRIER]
    if problem.n > MOST_UNKNOWNS:
        return [Inner.HIGHS]
    highs = [Inner.HIGHS, Inner.HIGHS_REBASED] if problem.n >= WIDE else [Inner.HIGHS_REBASED, Inner.HIGHS]
    return highs if problem.too_large_for_barrier() else [*highs, Inner.BARRIER]
