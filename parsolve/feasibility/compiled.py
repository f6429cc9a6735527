"""A shard's linear rows with all that makes a pass over them fast: screening, and a numbering of its own."""

from functools import cached_property
from math import gcd

import numpy as np

from parsolve.data import Block
from parsolve.feasibility import kernels
from parsolve.feasibility.kernels import Vector, VectorOrNone
from parsolve.feasibility.numbering import Numbering, find_stride, renumber
from parsolve.linalg.storage import storage

_EPS = np.finfo(float).eps
_SCREENED_ROW_BYTES = 160  # screening keeps 12 bytes a row, which shorter rows do not repay
_SCREENED_FROM = 4  # entries for each unknown; with fewer, measuring x's moves costs more than it saves
_NARROWED_FROM = 100  # entries for each unknown, from which shorter indices alone repay a parallel method
# A sweep takes consecutive rows in runs. Many runs need fewer sweeps, but each starts the memory's streams
# anew, which doubles the time at 16 kB a run and is forgotten at 256 kB.
_RUNS, _FEWEST_RUNS = 768, 256
_RUN_BYTES = np.array([32_768, 262_144])
_GOLDEN = (np.sqrt(5) - 1) / 2  # steps of this share of all runs keep each far from those just before it
_NO_METRIC = np.empty(0)

_Arguments = tuple[
    VectorOrNone, VectorOrNone, VectorOrNone, Vector, Vector, Vector, Vector, Vector, Vector, float
]


def compact(values: np.ndarray) -> np.ndarray:
    """A vector as `kernels.entry` takes it: contiguous, read-only, and one number if it is one for all."""
    found = np.ascontiguousarray(values if values.strides[0] else values[:1]).view()
    found.flags.writeable = False
    return found


class CompiledRows:
    """lower ≤ Ax ≤ upper. What it keeps between calls changes no result."""

    def __init__(self, A: Block, lower: np.ndarray, upper: np.ndarray) -> None:
        self.stored, (self.count, self.n) = storage(A), A.shape
        self.sides = compact(lower), compact(upper)
        self._row_bytes = sum(array.nbytes for array in self.stored if array is not None) / self.count
        screens = self._row_bytes >= _SCREENED_ROW_BYTES and len(self.stored.data) >= _SCREENED_FROM * self.n
        self._reach, self._safe_until = (
            np.empty(self.count * screens, np.float32),
            np.zeros(self.count * screens),
        )
        self._travelled, self._last_x = 0.0, np.empty(0)
        self.metric = _NO_METRIC

    def squared_norms(self, metric: np.ndarray | None, out: np.ndarray) -> None:
        """Σ a²·metric for each row. Sweeps project in that metric from now on."""
        self.metric = _NO_METRIC if metric is None else metric
        self.__dict__.pop("_sweep_metric", None)
        kernels.row_norms(*self.stored, metric, out, self._reach)

    def proximity(self, weights: np.ndarray, x: np.ndarray, v: np.ndarray) -> tuple[float, float, float]:
        """See `kernels.proximity`."""
        if (numbering := self._grid or self._narrow) is None:
            return kernels.proximity(*self._arguments(None, weights, x), x, v)
        x, terms = x.take(numbering.occupants), np.zeros(len(numbering.occupants))
        found = kernels.proximity(*self._arguments(numbering, weights, x), x, terms)
        v += terms.take(numbering.places)
        return found

    def sweep(self, weights: np.ndarray, y: np.ndarray, overshoot: float) -> tuple[float, float]:
        """See `kernels.sweep`. Its passes are too few to repay a numbering, unless there is a grid."""
        numbering = self._grid
        own = y if numbering is None else y.take(numbering.occupants)
        rows = self._arguments(numbering, weights, own)
        found = kernels.sweep(*rows, self._last_x, own, self._sweep_metric, overshoot, *self._order)
        if numbering is not None:
            own.take(numbering.places, out=y, mode="clip")
        return found

    def _arguments(self, numbering: Numbering | None, weights: np.ndarray, x: np.ndarray) -> _Arguments:
        """What both kernels take first, for a pass at x."""
        if len(self._reach):
            if len(self._last_x) != len(x):
                self._last_x = np.zeros(len(x))
            move, size = kernels.distances(x, self._last_x)
            # The last term covers the rounding of a row's product, both here and where it was last taken.
            self._travelled = (self._travelled + move) * (1 + 8 * _EPS) + 2 * _EPS * len(x) * size
        indptr, indices, data = self.stored
        indices, heads = (indices, None) if numbering is None else (numbering.steps, numbering.heads)
        (lower, upper), screen = self.sides, (self._reach, self._safe_until, self._travelled)
        return indptr, indices, heads, data, lower, upper, weights, *screen

    @cached_property
    def _grid(self) -> Numbering | None:
        indptr, indices, _ = self.stored
        if indptr is None or indices is None or (stride := find_stride(indptr, indices, self.n)) is None:
            return None
        return renumber(indptr, indices, self.n, stride)

    @cached_property
    def _narrow(self) -> Numbering | None:
        indptr, indices, _ = self.stored
        if indptr is None or indices is None or len(indices) < max(_NARROWED_FROM * self.n, 2**20):
            return None
        return renumber(indptr, indices, self.n, None)

    @cached_property
    def _sweep_metric(self) -> np.ndarray:
        return self.metric.take(self._grid.occupants) if self._grid and len(self.metric) else self.metric

    @cached_property
    def _order(self) -> tuple[int, int]:
        """The length of a run, and a stride that visits each run once."""
        run = np.clip(self.count / _RUNS, *(_RUN_BYTES / self._row_bytes))
        run = max(1, min(int(run), self.count // _FEWEST_RUNS))
        runs = -(-self.count // run)
        return run, next(stride for stride in range(int(_GOLDEN * runs), runs + 1) if gcd(stride, runs) == 1)
