"""Levenberg-Marquardt in a box: the default step, and the verdict that every method shares."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from parsolve.lsq.damping import LEAST, Rule
from parsolve.lsq.models import MODELS, Model
from parsolve.lsq.objective import Objective, Point, Sampling
from parsolve.run import Method, State, Status

LEAST_RATIO = 1e-4
"""A step succeeds if it gains this share of what the model promised."""
_TRIALS = 60
_PATIENCE = 15  # iterations without progress, at a point that is not stationary
_CHEAP_QR = 1e11  # operations for which a sparse Jacobian may be made dense
_MOST_CHECKED = 1000


@dataclass(kw_only=True)
class Fit(State):
    point: Point
    sampling: Sampling
    peaks: np.ndarray
    """The largest norm that each column of J has had."""
    radius: float = np.inf
    damping: float | None = None
    failures: int = 0
    record: tuple[float, float] = (np.inf, np.inf)
    """The cost and the largest scaled slope at the last iteration that made progress."""
    idle: int = 0
    spectral: float | None = None
    """The projected gradient's step length."""
    history: list[tuple[np.ndarray, np.ndarray | None]] = field(default_factory=list)
    """The latest iterates on this face, each with the step that led to it."""


class Marquardt(Method[Fit]):
    """Each step minimizes the model in the box. Without a `rule`, the damping is fitted to a trust radius."""

    state_type = Fit

    def __init__(
        self, objective: Objective, tol: float, rule: Rule | None, scale: np.ndarray | None, may_switch: bool
    ) -> None:
        self.objective, self.lo, self.hi = objective, objective.lo, objective.hi
        self.tol, self.rule, self._scale, self._may_switch = tol, rule, scale, may_switch

    @np.errstate(all="ignore")
    def start(self) -> Fit:
        point = self.objective.first_point()
        state = Fit(point=point, sampling=self.objective.sampling, peaks=point.norms)
        if self.rule is None:
            reach = float(np.linalg.norm(self.scale(state) * point.x))
            per_residual = float((self.scale(state) / point.norms)[point.norms > 0].min(initial=np.inf))
            state.radius = reach if reach > 1e-3 * per_residual * point.residual_norm else per_residual * point.residual_norm
        self._judge(state, moved=True)
        return state

    @np.errstate(all="ignore")
    def step(self, state: Fit) -> Fit:
        point = self.advance(state)
        if point is not None:
            self.arrive(state, point)
        self._judge(state, moved=point is not None)
        return state

    def figures(self, state: Fit) -> dict[str, Any]:
        point = state.point
        return {"x": point.x, "cost": point.cost, "grad": point.gradient, "optimality": self.optimality(point)}

    def save(self, state: Fit) -> dict[str, Any]:
        return asdict(state)

    def restore(self, saved: dict[str, Any]) -> Fit:
        self.objective.sampling = Sampling(**saved["sampling"])
        return Fit(**saved | {"point": Point(**saved["point"]), "sampling": self.objective.sampling})

    def scale(self, state: Fit) -> np.ndarray:
        """D, which makes the unknowns comparable: by default, it measures each by its effect on F."""
        return np.where(state.peaks > 0, state.peaks, 1.0) if self._scale is None else self._scale

    def model(self, state: Fit, damping: float, radius: float = np.inf) -> Model:
        return MODELS[state.point.solver](self.objective, state.point, self.scale(state), damping, radius)

    def heed(self, model: Model) -> None:
        """Change to TSQR once a model has found the Gram matrix too ill-conditioned."""
        objective = self.objective
        affordable = objective.sampling.density > 0.05 or objective.m * objective.n**2 < _CHEAP_QR
        if model.doubtful and self._may_switch and affordable:
            objective.sampling.solver = "tsqr"

    def damping(self, state: Fit) -> float:
        if self.rule is not None and state.damping is None:
            state.damping = self.rule.guess(state.point, self.scale(state))
        return state.damping or 0.0

    def adapt(self, state: Fit, model: Model, d: np.ndarray, ratio: float) -> None:
        """Update the damping or the radius after a step `d` that gained `ratio` of what `model` promised."""
        rule = self.rule
        if rule is None:
            if not ratio > 0.25:
                state.radius = min(state.radius, model.length(d)) * (0.5 if ratio > 0 else 0.25)
            elif ratio > 0.75 and model.limited:
                state.radius *= 10 if abs(ratio - 1) < 1e-3 else 2
        elif ratio > LEAST_RATIO:
            state.damping = None if rule.shrink is None else model.damping * rule.shrink(ratio)
            state.failures = 0
        else:
            state.damping = max(model.damping * rule.growth * 2.0 ** min(state.failures, 64), LEAST)
            state.failures += rule.escalates

    def advance(self, state: Fit) -> Point | None:
        """The next iterate, or None if no step is found."""
        objective, point = self.objective, state.point
        noise = objective.cost_noise(point)
        for _ in range(_TRIALS):
            model = self.model(state, self.damping(state), state.radius)
            x = model.in_box()
            self.heed(model)
            d = x - point.x
            if not (promised := model.decrease(d)) > 0:
                return None
            cost = objective.cost(x)
            gained, new = point.cost - cost, None
            if hidden := max(promised, abs(gained)) <= noise:  # by rounding; the gradients still show the gain
                new = objective.linearize(x, cost, point)
                gained = -float((point.gradient + new.gradient) @ d) / 2
            ratio = gained / promised
            if ratio > LEAST_RATIO:
                new = new or objective.linearize(x, cost, point)
                ratio = ratio if new.is_finite else -np.inf
            self.adapt(state, model, d, ratio)
            if ratio > LEAST_RATIO:
                return new
            if hidden:
                break
        return None

    def arrive(self, state: Fit, point: Point) -> None:
        state.point, state.peaks = point, np.maximum(state.peaks, point.norms)

    def slopes(self, point: Point) -> np.ndarray:
        """|gⱼ|/‖Jⱼ‖, the part of F along column j; zero where a bound blocks the descent."""
        open_way = np.where(point.gradient > 0, point.x > self.lo, point.x < self.hi) & (point.norms > 0)
        return np.divide(abs(point.gradient), point.norms, out=np.zeros(len(point.x)), where=open_way)

    def optimality(self, point: Point) -> float:
        """The largest cosine between F and a column of J, less what rounding in F explains."""
        excess = float(self.slopes(point).max()) - self.objective.noise(point)
        return excess / point.residual_norm if excess > 0 and point.cost > 0 else 0.0

    def _judge(self, state: Fit, moved: bool) -> None:
        """Give the state a status if it is stationary and as accurate as asked, or if progress has ended."""
        point = state.point
        slope = float((self.slopes(point) * point.norms / np.where(state.peaks, state.peaks, 1)).max())
        if point.cost < state.record[0] - self.objective.cost_noise(point) or slope < 0.95 * state.record[1]:
            state.record, state.idle = (point.cost, slope), 0
        else:
            state.idle += 1
        if state.idle and self._sharpen(state):
            return
        # Differences cannot show that the cosine is less than their own error.
        tol = max(self.tol, self.objective.eps**0.5 / 2) if self.objective.by_differences else self.tol
        if self.optimality(point) <= tol:
            if (state.idle >= 2 or not moved or self._is_accurate(state)) and not self._sharpen(state):
                state.status, state.message = Status.CONVERGED, "No unknown can move to lower the cost."
        elif state.idle >= _PATIENCE and self._is_least_by_costs(point, tol):
            state.status, state.message = Status.CONVERGED, "The cost is least along every unknown."
        elif state.idle >= _PATIENCE:
            cure = "Give an exact jac" if self.objective.by_differences else "Check jac against finite differences"
            state.status = Status.STALLED
            state.message = (
                f"No step lowers the cost, but the optimality is only {self.optimality(point):.1e}. "
                f"{cure}; if fun is noisy or has kinks, loosen tol; or start elsewhere."
            )

    def _is_accurate(self, state: Fit) -> bool:
        """Whether an undamped step would change little. If J is ill-conditioned, small cosines do not tell."""
        point = state.point
        if point.cost == 0:
            return True
        model = self.model(state, 0.0)
        d = model.in_box() - point.x
        self.heed(model)
        is_short = (abs(d) <= self.tol * np.maximum(abs(point.x), 1e-3 * abs(self.objective.x0))).all()
        return bool(is_short or model.decrease(d) <= self.tol**2 * point.cost)

    def _sharpen(self, state: Fit) -> bool:
        """Take the derivatives again if that can be done more accurately: centrally, or by TSQR."""
        objective, point, sampling = self.objective, state.point, state.sampling
        is_rough = self.objective.by_differences and not sampling.central
        if point.residual_norm <= objective.noise(point) or not (is_rough or point.solver != sampling.solver):
            return False
        sampling.central = True
        sharper = objective.linearize(point.x, point.cost, point, calibrate=is_rough)
        if not sharper.is_finite:
            sampling.solver = point.solver
            return False
        self.arrive(state, sharper)
        state.record, state.idle = (np.inf, np.inf), 0
        self._judge(state, moved=True)
        return True

    def _is_least_by_costs(self, point: Point, tol: float) -> bool:
        """Whether a parabola of costs along each unknown that fails the test has its vertex at the point.

        The cosine says nothing where a column of J vanishes at the minimizer, or F is rounding error.
        """
        objective = self.objective
        failing = np.flatnonzero(self.slopes(point) > tol * point.residual_norm + objective.noise(point))
        sizes, noise = np.maximum(abs(point.x), abs(objective.x0)), objective.cost_noise(point)

        def is_least(j: int) -> bool:
            step = np.zeros(objective.n)
            step[j] = h = objective.eps ** (1 / 3) * sizes[j]
            if not self.lo[j] <= point.x[j] - h < point.x[j] + h <= self.hi[j]:
                return False
            above, below = objective.cost(point.x + step), objective.cost(point.x - step)
            rise = above + below - 2 * point.cost
            tilt = max(abs(above - below) / 2, abs(point.gradient[j]) * h)
            return bool(100 * noise < rise < np.inf and tilt <= max(2e-4 * rise, np.sqrt(2 * rise * noise)))

        return len(failing) <= _MOST_CHECKED and all(map(is_least, failing))
