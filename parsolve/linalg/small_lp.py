"""A linear program that fits in one process, handed to HiGHS (Huangfu and Hall, 2018):

    minimize cost·x  subject to  lower ≤ Ax ≤ upper  and  lo ≤ x ≤ hi.

Whatever comes back is a proposal, which the caller checks on its own rows. Multipliers y have the signs of
`farkas.py`: positive ones weigh `upper`, and at an optimum cost + Aᵀy vanishes on the unknowns that are
strictly within their bounds.

HiGHS drops tiny entries, refuses huge ones and has absolute tolerances. So it sees the unknowns in the
caller's `units`, and each row and the cost with a largest entry near 1. All factors are powers of two,
which round nothing.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from enum import Enum, auto
from functools import partial
from threading import Event
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from parsolve.data import Block, canonical

if TYPE_CHECKING:
    from highspy.cb import HighsCallbackInput

T = TypeVar("T")
Algorithm = Literal["dual simplex", "primal simplex", "interior"]

_POLL = 0.05  # seconds between two looks at `should_stop`
_NO_LIMIT = 2**31 - 1
_MAGNIFIED = 2.0**20  # postsolve takes multipliers below its tolerance for zero, which would spoil a ray
_FIXED_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows
    "infinite_bound": np.inf,
}


class Outcome(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNDECIDED = auto()
    """HiGHS reached the iteration limit, or gave up."""
    STOPPED = auto()
    """`should_stop` said so. The program cannot be used again."""


class Proposal(NamedTuple):
    outcome: Outcome
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    """A multiplier for each row, in the order of their adding."""
    iterations: int = 0


class System(NamedTuple):
    """lower ≤ Ax ≤ upper and lo ≤ x ≤ hi."""

    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    lo: np.ndarray
    hi: np.ndarray


class Basis(NamedTuple):
    """The rows that a vertex holds at a side, and as many unknowns, which those rows decide."""

    rows: np.ndarray
    unknowns: np.ndarray


class SmallLP:
    """A program to which rows can be added. The simplex methods go on from the last basis. A context manager.

    `units` is a typical size of each unknown. `should_stop` is asked on the caller's thread while HiGHS
    works, and must not be collective. HiGHS has a thread of its own, so that Python hears signals meanwhile,
    and so that the count of threads, which HiGHS fixes for each calling thread, is not the user's concern.
    """

    def __init__(
        self,
        cost: np.ndarray,
        lo: np.ndarray,
        hi: np.ndarray,
        units: np.ndarray | None = None,
        should_stop: Callable[[], bool] = bool,
    ) -> None:
        import highspy

        self._highs: Any = highspy.Highs()  # its type stubs lack several methods
        self._thread = ThreadPoolExecutor(1, "parsolve-highs")
        self._should_stop, self._abandoned = should_stop, Event()
        self._units = np.ones(len(cost)) if units is None else _power_of_two(units)
        self._row_sizes = np.empty(0)
        self._set(**_FIXED_OPTIONS)
        # HiGHS keeps the function alive, but not the data that it would pass to it.
        self._highs.setCallback(partial(_interrupt_if, self._abandoned), None)
        self._highs.startCallback(highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt)
        self._highs.startCallback(highspy.cb.HighsCallbackType.kCallbackIpmInterrupt)
        self._highs.addVars(len(cost), lo / self._units, hi / self._units)
        self.set_cost(cost)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Let HiGHS's thread end, without waiting for it."""
        self._abandoned.set()
        self._thread.shutdown(wait=False)

    def set_cost(self, cost: np.ndarray, largest: float = 1.0) -> None:
        """HiGHS sees it with its `largest` entry near that size. A larger one makes it heed smaller costs."""
        cost = cost * self._units
        self._cost_size = float(_power_of_two(np.abs(cost).max(initial=0) / largest))
        self._highs.changeColsCost(len(cost), _first(len(cost)), cost / self._cost_size)

    def set_sides(self, lower: np.ndarray, upper: np.ndarray) -> None:
        sizes = self._row_sizes
        self._highs.changeRowsBounds(len(sizes), _first(len(sizes)), lower / sizes, upper / sizes)

    def add_rows(self, A: Block, lower: np.ndarray, upper: np.ndarray) -> None:
        rows, columns, entries = _entries(A)
        entries, sizes = entries * self._units[columns], np.zeros(len(lower))
        np.maximum.at(sizes, rows, np.abs(entries))
        sizes, starts = _power_of_two(sizes), np.searchsorted(rows, np.arange(len(sizes)))
        self._highs.addRows(
            len(sizes), lower / sizes, upper / sizes, len(entries), starts, columns, entries / sizes[rows]
        )
        self._row_sizes = np.concatenate((self._row_sizes, sizes))
        if self._highs.getNumRow() != len(self._row_sizes):
            raise FloatingPointError("HiGHS refused rows whose entries or sides overflow")

    def remove_rows(self, rows: np.ndarray) -> None:
        """The later rows move up. The basis survives if the removed rows were slack."""
        self._highs.deleteRows(len(rows), np.sort(rows).astype(np.int32))
        self._row_sizes = np.delete(self._row_sizes, rows)

    def solve(
        self,
        algorithm: Algorithm = "dual simplex",
        *,
        presolve: bool = False,
        crossover: bool = True,
        tolerance: float = 1e-7,
        most_iterations: int = _NO_LIMIT,
    ) -> Proposal:
        """`tolerance` is in the scaled units, and at least 1e-10.

        Presolve pays on sparse models, and is skipped where there is a basis. Without `crossover`
        the interior method ends inside the optimal face, and leaves no basis.
        """
        self._set(
            solver="ipx" if algorithm == "interior" else "simplex",
            simplex_strategy=4 if algorithm == "primal simplex" else 1,
            presolve="on" if presolve else "off",
            run_crossover="on" if crossover else "off",
            primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=tolerance,
            ipm_optimality_tolerance=tolerance / 10,
            simplex_iteration_limit=min(most_iterations, _NO_LIMIT),
            ipm_iteration_limit=min(most_iterations, _NO_LIMIT),
        )
        if self._unless_stopped(self._highs.run) is None:
            return Proposal(Outcome.STOPPED)
        info = self._highs.getInfo()
        outcome = {
            "kOptimal": Outcome.OPTIMAL,
            "kInfeasible": Outcome.INFEASIBLE,
            "kUnbounded": Outcome.UNBOUNDED,
        }.get(self._highs.getModelStatus().name, Outcome.UNDECIDED)
        return self._proposal(outcome, max(info.simplex_iteration_count, info.ipm_iteration_count, 0))

    def reduced(self) -> System | Outcome:
        """What presolve leaves of a program without a cost, in units of its own; or why it leaves nothing."""
        self._set(presolve="on")
        if self._unless_stopped(self._highs.presolve) is None:
            return Outcome.STOPPED
        status = self._highs.getModelPresolveStatus().name
        if status not in ("kReduced", "kReducedToEmpty"):
            return Outcome.INFEASIBLE if "Infeasible" in status else Outcome.UNDECIDED
        lp = self._highs.getPresolvedLp()
        A, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
        stored = sp.csc_array if A.format_.name == "kColwise" else sp.csr_array
        limits = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
        rows = stored((A.value_, A.index_, A.start_), shape, np.float64) if all(shape) else shape
        return System(sp.csr_array(rows), *limits)

    def restored(self, reduced: System, x: np.ndarray, y: np.ndarray) -> Proposal:
        """A point and multipliers of `reduced`, as those of this program. A Farkas ray stays one."""
        import highspy

        given = highspy.HighsSolution()
        given.col_value, given.row_value = x, reduced.A @ x
        given.col_dual, given.row_dual = _MAGNIFIED * y @ reduced.A, -_MAGNIFIED * y
        given.value_valid = given.dual_valid = True
        if self._unless_stopped(partial(self._highs.postsolve, given)) is None:
            return Proposal(Outcome.STOPPED)
        found = self._proposal(Outcome.UNDECIDED, 0)
        return found if found.y is None else found._replace(y=found.y / _MAGNIFIED)

    def _proposal(self, outcome: Outcome, iterations: int) -> Proposal:
        solution = self._highs.getSolution()
        x = np.array(solution.col_value) * self._units if solution.value_valid else None
        y = np.array(solution.row_dual) * -self._cost_size / self._row_sizes if solution.dual_valid else None
        return Proposal(outcome, x, y, iterations)

    def basis(self) -> Basis | None:
        """That of the last vertex, if there is one."""
        if not self._highs.getNumNz():  # HiGHS solves such a program without a basis
            return Basis(_first(0), _first(0))
        if not self._highs.getBasis().valid:
            return None
        status, basic = self._highs.getBasicVariables()  # row i has the number −1 − i
        if status.name != "kOk":
            return None
        return Basis(np.delete(np.arange(len(basic)), -1 - basic[basic < 0]), np.sort(basic[basic >= 0]))

    def farkas_ray(self) -> np.ndarray | None:
        """After INFEASIBLE: multipliers that may refute the rows."""
        ray = self._ray(self._highs.getDualRay)
        return None if ray is None else -ray / self._row_sizes

    def descent_ray(self) -> np.ndarray | None:
        """After UNBOUNDED: a direction that may lower the cost without end."""
        ray = self._ray(self._highs.getPrimalRay)
        return None if ray is None else ray * self._units

    def _ray(self, ask: Callable[[], tuple[object, bool, np.ndarray]]) -> np.ndarray | None:
        """HiGHS solves again if its last solve left no ray."""
        _, exists, ray = self._unless_stopped(ask) or (None, False, None)
        return np.asarray(ray) if exists else None

    def _set(self, **options: object) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value).name == "kError":
                raise ValueError(f"HiGHS does not take {name}={value!r}")

    def _unless_stopped(self, work: Callable[[], T]) -> T | None:
        """A stop does not wait for HiGHS, whose presolve and factorizations cannot be interrupted."""
        running = self._thread.submit(work)
        while not wait([running], _POLL).done:
            if self._should_stop():
                self.close()
                return None
        return running.result()


def _interrupt_if(
    wanted: Event, kind: int, text: str, news: object, reply: "HighsCallbackInput", _: None
) -> None:
    if wanted.is_set():
        reply.user_interrupt = True


def _entries(A: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values, row by row. For a few dense rows, SciPy would take longer than HiGHS."""
    if isinstance(A, np.ndarray):
        rows, columns = A.nonzero()
        return rows, columns, A[rows, columns]
    A = canonical(A)
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), A.indices, A.data


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The greatest that does not exceed each size; 1 for a size of zero."""
    return np.where(sizes > 0, np.ldexp(0.5, np.frexp(sizes)[1]), 1.0)


def _first(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int32)
