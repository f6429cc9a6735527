"""A working set: stored linear rows that the shards choose, and that one process then holds and works on."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Least
from parsolve.feasibility.gram import row_lengths
from parsolve.feasibility.parts import MatrixPart, Part
from parsolve.feasibility.problem import Problem
from parsolve.linalg.small_lp import System

T = TypeVar("T")

MOST_ENTRIES = 3_000_000  # HiGHS and the copies on the way to it take some 300 bytes for each
ENTRIES_OF_A_ROW = 4  # what a row takes beside its entries
_MOST_BYTES = 1.5e9  # by which the process may grow meanwhile, since the fill of HiGHS's factors is unknown
_POLL = 0.05  # seconds between two looks at the alarms and the memory


class Candidates(NamedTuple):
    rows: np.ndarray
    distances: np.ndarray
    """From x to each row's nearer side: positive if x is beyond it. They fall."""
    sizes: np.ndarray
    """What each row counts towards `MOST_ENTRIES`."""


def tightest_rows(problem: Problem, x: np.ndarray, count: int, without: np.ndarray) -> Candidates:
    """The `count` rows that x breaks most or comes nearest to, other than the sorted rows `without`."""
    (records,) = problem.shards.reduce(_tightest_rows, x, count, without, into=[Least(count, 3)])
    keys, rows, sizes = records[records[:, 0] < np.inf].T
    return Candidates(rows.astype(np.int64), -keys, sizes)


def sizes_of(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """What each of the sorted `rows` counts towards `MOST_ENTRIES`."""
    (sizes,) = problem.shards.collect(_sizes, rows, problem.n)
    return sizes


def fetch(problem: Problem, rows: np.ndarray) -> System:
    """The sorted `rows`, with the bounds."""
    data, indices, lengths, lower, upper = problem.shards.collect(_fetch, rows)
    A = sp.csr_array((data, indices, np.r_[0, lengths.cumsum()]), shape=(len(rows), problem.n))
    return System(A, lower, upper, *problem.box)


def on_root(problem: Problem, work: Callable[[Callable[[], bool]], T]) -> T | None:
    """Run `work(should_stop)` on the root, while all ranks listen for signals and the time limit. Collective.

    Those abandon the step, without waiting for the work. The value is None if it took too much memory.
    """
    import psutil

    team, stop, process = problem.team, Event(), psutil.Process()
    most_bytes, thread = process.memory_info().rss + _MOST_BYTES, ThreadPoolExecutor(1)
    running = thread.submit(lambda: work(stop.is_set) if team.is_root else None)

    def is_over() -> bool:
        return bool(wait([running], _POLL).done) or process.memory_info().rss > most_bytes

    try:
        while not team.once(is_over):
            problem.stop_point()
        return team.once(lambda: running.result() if running.done() else None)
    finally:
        stop.set()
        thread.shutdown(wait=False)


def own_rows(part: Part, rows: np.ndarray) -> slice:
    """Where the part's rows lie among the sorted `rows`."""
    return slice(*np.searchsorted(rows, (part.rows.start, part.rows.stop)))


@np.errstate(all="ignore")
def _tightest_rows(part: Part, x: np.ndarray, count: int, without: np.ndarray) -> tuple[np.ndarray]:
    if not isinstance(part, MatrixPart):
        return (np.empty((0, 3)),)
    products = part.products(x)
    keys = np.minimum(part.upper - products, products - part.lower) * np.sqrt(part.weights)
    keys[(part.weights == 0) | np.isnan(keys)] = np.inf
    keys[without[own_rows(part, without)] - part.rows.start] = np.inf
    rows = np.flatnonzero(keys <= (np.partition(keys, count)[count] if part.count > count else np.inf))
    numbers = part.rows.start + rows
    return (np.column_stack((keys[rows], numbers, *_sizes(part, numbers, len(x)))),)


def _sizes(part: Part, rows: np.ndarray, n: int) -> tuple[np.ndarray]:
    return (row_lengths(n, part)[rows[own_rows(part, rows)] - part.rows.start] + float(ENTRIES_OF_A_ROW),)


def _fetch(part: Part, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    mine = rows[own_rows(part, rows)] - part.rows.start
    A = sp.csr_array(part.matrix.block[mine] if isinstance(part, MatrixPart) else (0, 1), dtype=np.float64)
    return A.data, A.indices, np.diff(A.indptr), part.lower[mine], part.upper[mine]
