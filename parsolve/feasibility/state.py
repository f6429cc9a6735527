"""The state of a search for a feasible point, and the stages that a method is made of."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsolve.feasibility.parts import Pull
from parsolve.feasibility.problem import System
from parsolve.run import State


@dataclass(kw_only=True)
class Search(State):
    x: np.ndarray
    """The iterate, inside the bounds."""
    pull: tuple[Any, ...] = ()
    """The `Pull` at x."""
    best_x: np.ndarray
    best_violation: float = np.inf
    metric: np.ndarray | None = None
    """Squared column scales, if the method scales columns."""
    stage: str = ""
    steps: int = 0
    """Iterations of this stage."""
    work: dict[str, Any] = field(default_factory=dict)
    """What this stage remembers."""
    proof_due: bool = False
    """The stage's last step asks for a try at a proof at x."""
    exhausted: bool = False
    """The stage can do no more."""
    certificate: np.ndarray | None = None
    linearizations: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def at_x(self) -> Pull:
        return Pull(*self.pull)

    def move(self, x: np.ndarray, pull: Pull) -> None:
        self.x, self.pull = x, pull
        self.offer(x, pull.worst)

    def offer(self, x: np.ndarray, violation: float) -> None:
        if violation < self.best_violation:
            self.best_x, self.best_violation = x, violation


class Stage(ABC):
    """One way to iterate. The published methods have one stage; `auto` passes through several."""

    def __init__(self, system: System) -> None:
        self.system = system

    def enter(self, state: Search) -> bool:
        """Prepare `state`, whose `work` is empty, and the shards. Return False to be skipped."""
        self.restore(state)
        state.move(state.best_x, self.system.pull(state.best_x))
        return True

    @abstractmethod
    def step(self, state: Search) -> bool:
        """Move the iterate, or set a certificate. Return False if this stage can do no more."""

    def save(self, state: Search) -> dict[str, Any]:
        """`state.work`, with whatever the stage keeps on the shards."""
        return state.work

    def restore(self, state: Search) -> None:  # noqa: B027
        """Prepare the shards for `state`, whose `work` is empty or came from `save`."""
