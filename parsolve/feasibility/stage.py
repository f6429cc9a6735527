"""The stages that a method is made of. The published methods have one; `auto` passes through several."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from parsolve.feasibility.problem import Problem
from parsolve.feasibility.state import Memory, Search

M = TypeVar("M", bound=Memory)


class Stage(ABC, Generic[M]):
    """One way to iterate. What it remembers between steps is an `M`."""

    memory_type: type[M]
    spreads = False
    """Whether the stage works on spread vectors, where the problem has them. If not, it gets whole ones."""
    vector_fields: tuple[str, ...] = ()
    """The fields of its memory that are spread with them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def enter(self, state: Search) -> M | None:
        """Prepare `state` and the shards, and return a fresh memory; or None, to be skipped."""

    @abstractmethod
    def step(self, state: Search, memory: M) -> bool:
        """Move the iterate, or set a certificate. Return False if this stage can do no more."""

    def save(self, memory: M) -> M:
        """`memory`, with whatever the stage keeps on the shards."""
        return memory

    @abstractmethod
    def restore(self, state: Search, memory: M) -> None:
        """Prepare the shards for a `memory` that came from `save`."""

    def prepare_proof(self, state: Search) -> None:
        """Set the rows' weights to those under which `state.x` is least violating."""


class DirectStage(Stage[M]):
    """A stage that factors matrices: dear, but at a price that is known beforehand."""

    foresight: int
    """A forecast of the first-order iterations still needed is trusted up to this multiple of those done."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of the whole stage, in sparse multiplications; infinite if it cannot be used."""

    def is_cheaper(self, done: int, needed: float) -> bool:
        """Judged by counted work and not by the clock, so that all ranks and all reruns decide alike."""
        return self.cost <= min(needed, self.foresight * done) * self.problem.pass_cost
