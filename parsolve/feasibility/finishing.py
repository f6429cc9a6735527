"""The finishing stage: the elastic program on a working set of rows, for any shape of matrix.

A round asks the shards for the rows that the last point breaks or nearly breaks, and adds them to the set.
The root hands the set to HiGHS (`elastic.py`). If its rows conflict, so do all rows. If they have a common
point, that is tried on all rows, and the next round takes in those that it breaks. Either verdict comes from
the sharded checks.

Every round starts HiGHS afresh, so a checkpoint needs only the numbers of the rows. The stage sees the stored
linear rows alone: functions and operators are left to the other stages.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from parsolve.feasibility.elastic import Answer, Elastic
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.stage import DirectStage
from parsolve.feasibility.state import FinishingMemory, Search
from parsolve.feasibility.verdicts import prove_by_rows
from parsolve.feasibility.working_set import (
    ENTRIES_OF_A_ROW,
    MOST_ENTRIES,
    Candidates,
    fetch,
    on_root,
    sizes_of,
    tightest_rows,
)

# Each is tried when the one before it has neither met the working set nor refuted it.
_APPROACHES = Elastic.presolved, Elastic.polished, Elastic.centred, Elastic.polished
_ROWS_PER_UNKNOWN = 3  # that a round takes in; n + 1 rows decide, but nobody knows which
_FEWEST_ROWS = 2000  # a round with fewer costs no less
# Rows with more entries than this, on average, slow HiGHS so much that the set begins with only a multiple
# of those that are violated, and at most doubles in a round.
_LONG_ROW, _SPARE, _FEWEST_LONG_ROWS = 100, 1.5, 200
_FAR = 1e6  # times the size of x; a row that slack is left out, since a vertex on it would be mostly rounding
_ENTRY_COST = 30_000  # of HiGHS's interior method, in sparse multiplications; measured on real models
_OVERHEAD = 20_000_000  # of a round, likewise
_THINNING_FLOOR = 3e8  # what a shorter certificate is always worth, likewise: a fraction of a second
_THINNING_SHARE = 0.05  # and its worth as a share of the search
_PIVOTS_PER_ROW = 4  # that shortening takes, for each row that is left
_COLUMN_COST = 10  # of a pivot for each unknown, beside the rows' entries and the basis


class Finishing(DirectStage[FinishingMemory]):
    memory_type = FinishingMemory
    foresight = 20  # on real models, a hopeless forecast after 50 iterations has seldom been wrong

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem)
        self.tol, rows = tol, problem.matrix_rows
        self.batch = min(rows, max(_FEWEST_ROWS, _ROWS_PER_UNKNOWN * problem.n))
        size = self.batch * (problem.entries / max(1, rows) + ENTRIES_OF_A_ROW)
        self._fits, self._size = 0 < size <= MOST_ENTRIES, size

    @property
    def cost(self) -> float:
        """Of one round, which is often all that it takes."""
        return _ENTRY_COST * self._size + _OVERHEAD if self._fits else np.inf

    def enter(self, state: Search) -> FinishingMemory | None:
        if self.cost == np.inf or state.best_violation == np.inf:
            return None
        spared = self.problem.spared_rows(state.x)
        return FinishingMemory(x=state.x, rows=np.empty(0, np.int64), spared=spared)

    def restore(self, state: Search, memory: FinishingMemory) -> None:
        """The shards keep nothing for this stage."""

    def step(self, state: Search, memory: FinishingMemory) -> bool:
        problem, rows, size = self.problem, memory.rows, memory.size
        if memory.approach == 0:
            new = self._next_rows(state, memory)
            if not (new.distances > 0).any():
                return False
            rows, size = np.union1d(rows, new.rows), size + int(new.sizes.sum())
        answer = _ask(problem, state, rows, memory.x, self.tol, _APPROACHES[memory.approach])
        if answer is None:
            return False
        if answer.x is not None:
            at_x = problem.proximity(answer.x)
            if answer.is_met:  # the kernel sums in another order than the final check, to which x is polished
                checked = problem.worst_rows(answer.x).violations.max(initial=0)
                at_x = at_x._replace(worst=min(at_x.worst, checked))
            state.move(answer.x, at_x)
        needs_allowance = answer.y is not None and problem.is_optional(rows[answer.y != 0]).any()
        if answer.y is not None and not needs_allowance:
            prove_by_rows(problem, state, rows, answer.y)
        memory.rows, memory.size = rows, size
        if answer.is_nearer:
            memory.x = state.x
        if needs_allowance:
            # With these rows spared there is no point. That proves nothing, so ask the other blocks alone.
            memory.spared = np.flatnonzero(problem.is_optional(np.arange(problem.m)))
            memory.rows, memory.size, memory.approach = rows[:0], 0, 0
        else:
            memory.approach = 0 if answer.is_met else memory.approach + 1
        return memory.approach < len(_APPROACHES)

    def _next_rows(self, state: Search, memory: FinishingMemory) -> Candidates:
        new = tightest_rows(self.problem, memory.x, self.batch, np.union1d(memory.rows, memory.spared))
        scale = new.distances.max(initial=0) + np.linalg.norm(memory.x / state.units())
        fits, is_near = memory.size + new.sizes.cumsum() <= MOST_ENTRIES, new.distances >= -_FAR * scale
        count = int(np.sum(fits & is_near))
        if new.sizes.sum() > _LONG_ROW * len(new.rows):
            wanted = len(memory.rows) or int(_SPARE * np.count_nonzero(new.distances > 0))
            count = min(count, max(wanted, _FEWEST_LONG_ROWS))
        return Candidates(*(column[:count] for column in new))


def shorten_certificate(problem: Problem, state: Search, tol: float, spent: float) -> None:
    """Replace the certificate by an irreducible one, if that costs little beside what was `spent` on it."""
    y, (lo, hi) = state.certificate, problem.box
    if y is None or problem.functions or problem.has_operator:
        return
    rows, budget = np.flatnonzero(y), max(_THINNING_FLOOR, _THINNING_SHARE * spent)
    most = min(len(rows), 1 + int(np.sum((lo < state.x) & (state.x < hi))))  # that a vertex has
    if len(rows) <= 2 or _PIVOTS_PER_ROW * most * (most**2 + _COLUMN_COST * problem.n) > budget:
        return
    sizes = sizes_of(problem, rows)
    order = np.argsort(-np.abs(y[rows]), kind="stable")
    first, rows = 2 * most, np.sort(rows[order[sizes[order].cumsum() <= MOST_ENTRIES]])
    pivots = budget / (sizes[order[:first]].sum() + most**2 + _COLUMN_COST * problem.n)
    if pivots < _PIVOTS_PER_ROW * most or not len(rows):
        return
    approach = partial(Elastic.fewer_rows, y=y[rows], first=first, most_pivots=int(pivots))
    answer = _ask(problem, state, rows, state.x, tol, approach)
    if answer is not None and answer.y is not None and np.count_nonzero(answer.y) < np.count_nonzero(y):
        prove_by_rows(problem, state, rows, answer.y)


def _ask(
    problem: Problem,
    state: Search,
    rows: np.ndarray,
    x: np.ndarray,
    tol: float,
    approach: Callable[[Elastic], Answer],
) -> Answer | None:
    held = fetch(problem, rows)

    def work(should_stop: Callable[[], bool]) -> Answer:
        try:
            with np.errstate(all="ignore"):
                return approach(Elastic(held, x, state.units(), tol, should_stop))
        except FloatingPointError:
            return Answer()

    return on_root(problem, work)
