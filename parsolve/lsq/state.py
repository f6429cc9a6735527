"""All that changes during a fit. The names of the fields are part of the checkpoint format."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parsolve.run import State

EPS = float(np.finfo(np.float64).eps)

History = list[tuple[np.ndarray, np.ndarray | None]]
"""The latest iterates, each with the step that led to it."""


@dataclass(frozen=True)
class Point:
    """An iterate with its cost and derivatives."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    norms: np.ndarray
    """Of the Jacobian's columns."""
    solver: str
    matrix: np.ndarray | None
    """JᵀJ for "gram", the triangle of [J F] for "tsqr", None for "cg"."""
    stencil: np.ndarray | None

    @property
    def residual_norm(self) -> float:
        return float(np.sqrt(2 * self.cost))

    @cached_property
    def size(self) -> float:
        """How large the terms of F are before they cancel, in the residuals' units."""
        return self.residual_norm + float(np.nansum(self.norms * abs(self.x)))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.norms).all())


@dataclass
class Sampling:
    """How the derivatives are taken at present, and the counts so far."""

    solver: str
    central: bool
    steps: np.ndarray
    """The differences' steps that a search has found; NaN where the usual one serves."""
    calibrated_at: float = np.inf
    """The cost when the steps were last checked."""
    nfev: int = 1
    njev: int = 0
    density: float = 1.0
    """The share of the Jacobian's entries that are stored."""


@dataclass(kw_only=True)
class Fit(State):
    point: Point
    sampling: Sampling
    peaks: np.ndarray
    """The largest norm that each column of J has had; more for an unknown that has been restrained."""
    radius: float = np.inf
    damping: float | None = None
    """λ under a rule; None asks the rule for a fresh guess."""
    failures: int = 0
    """Rejected steps in a row, under a rule that counts them."""
    secant: np.ndarray | None = None
    """The estimate of what Gauss-Newton leaves out of the Hessian."""
    uses_secant: bool = False
    record: tuple[float, float] = (np.inf, np.inf)
    """The cost and the largest scaled gradient at the last iteration that made progress."""
    idle: int = 0
    """Iterations since then."""
    steps: int = 0
    """Iterations so far; since the resume, from a checkpoint that lacks the count."""
    spectral: float | None = None
    """The projected gradient's step length."""
    history: History = field(default_factory=list)
    """On the present face."""
