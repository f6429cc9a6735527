"""Levenberg-Marquardt on the box's faces, which it leaves by spectral projected gradients (Medeiros, 2008).

The outer loop is that of GENCAN (Birgin and Martínez, 2002). Lengths and angles are those of the scaled
unknowns, so `x_scale=1` gives the published iterates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parsolve.lsq.acceleration import DEPTH, Acceleration
from parsolve.lsq.box import advanced, step_limits
from parsolve.lsq.damping import LEAST
from parsolve.lsq.marquardt import LEAST_RATIO, TRIALS, Marquardt
from parsolve.lsq.models import Model
from parsolve.lsq.state import Fit, Point

_FACE_SHARE = 0.1  # of the projected gradient that must lie in the face, to stay on it
_ARMIJO = 1e-4
_ANGLE = 1e-6  # the least cosine between a direction and steepest descent
_LONGEST = 1e10  # spectral step
_STEEP = 0.5  # the share of the first slope that must remain, to extrapolate
_DOUBLINGS = 200  # of the damping, in search of a direction of descent
_STILL = 1e-10  # a relative change of x that ends an extrapolation


class Trial(NamedTuple):
    """The point at `alpha` along `d`, which stays in the box up to `limit`."""

    d: np.ndarray
    alpha: float
    limit: float
    x: np.ndarray
    cost: float


@dataclass
class OnFaces(Marquardt):
    """A step stays on the current face, unless most of the projected gradient points away from it."""

    acceleration: Acceleration | None

    def __post_init__(self) -> None:
        self.lo, self.hi = self.problem.lo, self.problem.hi

    def advance(self, state: Fit) -> Point | None:
        point, scale = state.point, self.scale(state)
        free = (self.problem.face(point.x) == 0) & (point.norms > 0)
        projected = scale * self._projected(point, 1 / scale**2)
        new = None
        if free.any() and np.linalg.norm(projected[free]) >= _FACE_SHARE * np.linalg.norm(projected):
            new = self._within_face(state, free)
        if new is None and (new := self._leave_face(state, projected)) is not None:
            state.damping = None
        # Line searches end where rounding hides the cost's decrease. The default step goes on from there.
        return new or super().advance(state)

    def arrive(self, state: Fit, point: Point) -> None:
        before = state.point
        super().arrive(state, point)
        s = point.x - before.x
        curvature = s @ (point.gradient - before.gradient)
        spectral = np.clip(np.linalg.norm(self.scale(state) * s) ** 2 / curvature, 1 / _LONGEST, _LONGEST)
        state.spectral = float(spectral) if curvature > 0 else None
        if self.acceleration is not None:
            same_face = np.array_equal(self.problem.face(point.x), self.problem.face(before.x))
            earlier = (state.history or [(before.x, None)]) if same_face else []
            depth = min(DEPTH, max(self.problem.n, 2))  # the next trial is one of these points
            state.history = [*earlier, (point.x, s)][1 - depth :]

    def _projected(self, point: Point, steps: np.ndarray) -> np.ndarray:
        return np.clip(-steps * point.gradient, self.lo - point.x, self.hi - point.x)

    def _leave_face(self, state: Fit, projected: np.ndarray) -> Point | None:
        point, scale = state.point, self.scale(state)
        first_guess = np.clip(np.linalg.norm(scale * point.x) / np.linalg.norm(projected), 1, _LONGEST)
        d = self._projected(point, (state.spectral or first_guess) / scale**2)
        if not -point.gradient @ d > self.problem.cost_noise(point):
            return None
        return self._backtrack(point, self._trial(point, d))

    def _within_face(self, state: Fit, free: np.ndarray) -> Point | None:
        point = state.point
        model, d = self._direction(state, free)
        if not model.decrease(d) > self.problem.cost_noise(point):
            return None
        trial = self._trial(point, d)
        promised = model.decrease(trial.alpha * d)
        ratio = (point.cost - trial.cost) / promised if promised > 0 else -np.inf
        self.adapt(state, model, d, ratio)
        good = ratio > LEAST_RATIO or (trial.limit <= 1 and trial.cost < point.cost)
        if self.acceleration and (better := self._accelerated(state, model, free, trial, good)):
            trial, good = better, True
        if not good:
            return self._backtrack(point, trial)
        new = None
        if trial.limit > 1:
            new = self._linearized(point, trial)
            if new is None or new.gradient @ trial.d >= _STEEP * (point.gradient @ trial.d):
                return new
        if (further := self._extrapolated(point, trial)) is not trial:
            new = self._linearized(point, further) or new
        return new or self._linearized(point, trial)

    def _direction(self, state: Fit, free: np.ndarray) -> tuple[Model, np.ndarray]:
        damping = self.damping(state)
        for _ in range(_DOUBLINGS):
            model = self.model(state, damping)
            d = model.on_face(free, np.zeros(len(free)))
            if self._descends(model, free, d):
                break
            damping = max(2 * damping, LEAST)
        self.heed(state, model)
        return model, d

    def _descends(self, model: Model, free: np.ndarray, d: np.ndarray) -> bool:
        gradient = model.point.gradient
        return bool(gradient @ d < -_ANGLE * np.linalg.norm((gradient / model.scale)[free]) * model.length(d))

    def _trial(self, point: Point, d: np.ndarray, alpha: float | None = None) -> Trial:
        limit = float(step_limits(point.x, d, self.lo, self.hi).min())
        alpha = min(1.0, limit) if alpha is None else alpha
        x = advanced(point.x, d, alpha, self.lo, self.hi)
        return Trial(d, alpha, limit, x, self.problem.cost(x))

    def _linearized(self, point: Point, trial: Trial) -> Point | None:
        new = self.problem.linearize(trial.x, trial.cost, point)
        return new if new.is_finite else None

    def _accelerated(
        self, state: Fit, model: Model, free: np.ndarray, trial: Trial, good: bool
    ) -> Trial | None:
        """A better trial in the affine hull of the latest iterates and this trial, if there is one."""
        assert self.acceleration is not None
        point = state.point
        history = [*(state.history or [(point.x, None)]), (trial.x, trial.x - point.x)]
        scaled = [(x, None if s is None else model.scale * s * free) for x, s in history]
        if trial.cost == np.inf or (shift := self.acceleration(self.problem, scaled)) is None:
            return None
        d = (trial.x - point.x + shift) * free
        if not self._descends(model, free, d):
            return None
        new = self._trial(point, d)
        if good or new.limit <= 1:
            return new if new.cost < min(point.cost, trial.cost) else None
        return new if self._suffices(point, new) else None

    def _suffices(self, point: Point, trial: Trial) -> bool:
        return bool(trial.cost <= point.cost + _ARMIJO * trial.alpha * (point.gradient @ trial.d))

    def _backtrack(self, point: Point, trial: Trial) -> Point | None:
        slope, noise = float(point.gradient @ trial.d), self.problem.cost_noise(point)
        for _ in range(TRIALS):
            if self._suffices(point, trial) and (new := self._linearized(point, trial)):
                return new
            alpha = trial.alpha
            if not -alpha * slope > noise:
                break
            vertex = np.divide(-(alpha**2) * slope, 2 * (trial.cost - point.cost - alpha * slope))
            trial = self._trial(point, trial.d, vertex if 0.1 <= vertex / alpha <= 0.9 else alpha / 2)
        return None

    def _extrapolated(self, point: Point, trial: Trial) -> Trial:
        """Double the step, projected onto the box, while the cost falls. Many bounds may be met at once."""
        for _ in range(TRIALS):
            alpha = min(2 * trial.alpha, trial.limit) if trial.alpha < trial.limit else 2 * trial.alpha
            x = advanced(point.x, trial.d, alpha, self.lo, self.hi)
            if trial.alpha >= trial.limit and (abs(x - trial.x) <= _STILL * abs(trial.x)).all():
                break
            if not (further := self._trial(point, trial.d, alpha)).cost < trial.cost:
                break
            trial = further
        return trial
