"""All that changes during a search for a feasible point. Field names are part of the checkpoint format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parsolve.run import State


class Proximity(NamedTuple):
    """What one pass finds at x, for the rows' excesses e, gradients t and weights w."""

    v: np.ndarray
    """Σ w·e·t, the gradient of the proximity function."""
    beta: float
    """Σ w·e², twice its value."""
    worst: float
    """The largest |e|; infinite if anything is not finite."""
    squares: float
    """Σ e²."""


@dataclass(kw_only=True)
class ProjectionMemory:
    sums: np.ndarray | None = None
    """The column sums of a diagonal weighting."""
    length: float | None = None
    """Of the first superiorizing step."""
    shrunk: float = 1.0
    """The share of that length which is left."""
    record: float = np.inf
    """The violation when it last fell markedly, which was at `record_step`."""
    record_step: int = 0


@dataclass(kw_only=True)
class SweepMemory:
    x: np.ndarray
    """The iterate, which may lie outside the bounds."""
    normals: np.ndarray
    """A ring of the last cuts' normals, with their `gram` matrix and how far x lies beyond each, `depths`."""
    gram: np.ndarray
    depths: np.ndarray
    kept: int = 0
    """How many cuts have entered the ring."""
    earlier_worst: float = 0.0
    """The largest excess of the sweep before the last."""
    record: float = np.inf
    """A sweep's gain when it last fell markedly, which was at `record_step`."""
    record_step: int = 0
    window_beta: float = np.inf
    """The gain when the progress was last judged."""


@dataclass(kw_only=True)
class QuasiNewtonMemory:
    steps: np.ndarray
    """Two rings of vectors: the last steps of x, and the changes of v along them."""
    kept: int = 0
    """How many pairs have entered the rings since they were emptied."""
    anchor: np.ndarray
    """Where the functions' weights were frozen, and β was `anchor_beta`."""
    anchor_beta: float
    window_beta: float
    """β when the progress was last judged."""
    next_proof: int = 0
    """No proof is tried before this step."""


@dataclass(kw_only=True)
class NewtonMemory:
    x: np.ndarray
    """The interior method's iterate, which may lie outside the bounds."""
    anchor: np.ndarray
    """Where the functions' weights were frozen."""
    next_proof: float
    """The relative gap at which the next proof is tried."""
    rows: np.ndarray | None = None
    """In a checkpoint only, the slacks and multipliers that the shards keep; `bounds` has the bounds'."""
    bounds: np.ndarray | None = None


@dataclass(kw_only=True)
class FinishingMemory:
    x: np.ndarray
    """The point by which the next rows are chosen, or which is to be polished."""
    rows: np.ndarray
    """The working set, sorted. It counts as `size` entries."""
    size: int = 0
    spared: np.ndarray
    """Rows that may fail, and are kept out of the set."""
    approach: int = 0
    """How many approaches have failed on this set."""


Memory = ProjectionMemory | SweepMemory | QuasiNewtonMemory | NewtonMemory | FinishingMemory


@dataclass(kw_only=True)
class Search(State):
    """Each vector of unknowns is the slice that this driver owns, in the space of the present stage."""

    x: np.ndarray
    """The iterate, inside the bounds."""
    at_x: Proximity
    best_x: np.ndarray
    best_violation: float = np.inf
    metric: np.ndarray | None = None
    """Squared column scales, if the method scales columns."""
    stage: str = ""
    steps: int = 0
    """Iterations of this stage."""
    memory: Memory | None = None
    """What this stage remembers."""
    proof_due: bool = False
    """The stage's last step asks for a try at a proof at x."""
    exhausted: bool = False
    """The stage can do no more."""
    certificate: np.ndarray | None = None
    proof_gap: float = 0.0
    """By how much the certificate's inequality fails."""
    linearizations: tuple[np.ndarray, np.ndarray] | None = None
    """If the proof involves functions: where they were linearized, and the multipliers there."""
    norms: list[float] = field(default_factory=list)
    """With a discrepancy: the violations' norm after each quasi-Newton iteration."""

    def move(self, x: np.ndarray, at_x: Proximity) -> None:
        self.x, self.at_x = x, at_x
        if at_x.worst < self.best_violation:
            self.best_x, self.best_violation = x, at_x.worst

    def convert_vectors(self, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        """Replace each vector of unknowns, but for those in `memory`."""
        x = convert(self.x)
        self.x, self.best_x = x, x if self.best_x is self.x else convert(self.best_x)
        self.at_x = self.at_x._replace(v=convert(self.at_x.v))
        self.metric = None if self.metric is None else convert(self.metric)

    @property
    def kernel_metric(self) -> np.ndarray:
        """`metric` as the kernels take it: empty if there is none."""
        return np.empty(0) if self.metric is None else self.metric

    def units(self) -> np.ndarray:
        """The scale of each unknown."""
        return np.ones(len(self.x)) if self.metric is None else np.sqrt(self.metric)


STORED_AS = {"at_x": "pull", "memory": "work"}
"""The fields of `Search` that a checkpoint knows by another name."""
