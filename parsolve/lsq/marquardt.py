"""Levenberg-Marquardt in a box (Moré, 1978): the default step, and the judging that every method shares.

With g = JᵀF and the unknowns' scale D, a step d minimizes g·d + ½‖Jd‖² + ½λ‖Dd‖² within the bounds. The
damping λ follows a rule, or keeps ‖Dd‖ within a trust radius. Either adapts to the ratio of the decrease
that a step gains to the one that the model promised.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from parsolve.lsq import verdicts
from parsolve.lsq.box import minimizer
from parsolve.lsq.damping import LEAST, Rule
from parsolve.lsq.models import MODELS, Model
from parsolve.lsq.problem import Problem
from parsolve.lsq.secant import Secant, learn
from parsolve.lsq.state import EPS, Fit, Point, Sampling
from parsolve.run import Method, Status

LEAST_RATIO = 1e-4
"""A step succeeds if it gains this share of what the model promised."""
TRIALS = 60
"""The most points that one search tries."""
_POOR, _GOOD = 0.25, 0.75  # ratios that shrink and widen the trust region
_TINY = float(np.finfo(np.float64).tiny)
_PATIENCE = 20  # iterations without progress, at a point that is not stationary
_FAR = 10  # times an unknown's size: a step so long is suspect
_FADED = 0.01  # of a column's norm: an unknown that keeps less has lost its effect
_MOST_RESTRAINT = 1e3  # by which one trial shortens an unknown's steps, so that one near zero is not frozen
_SMALL = 1e-3  # a length below this share of its natural measure says nothing about the problem's scale
_EXACT = 1e-3  # a ratio this close to 1 shows that F is linear, and the radius grows tenfold
_VANISHED = 1e-8  # of F's terms at x0; below it, x = 0 is worth a trial
_WORTH_CORRECTING = 0.1  # of the first promise, that a second step must offer
_FLATTER = 0.95  # a scaled gradient that falls to this share is progress
_IDLE, _IDLE_BY_ALLOWANCE = 2, 6  # iterations without progress after which a stationary point is accepted


@dataclass
class Marquardt(Method[Fit]):
    """Each step minimizes the model in the box. Without a `rule`, the damping is fitted to a trust radius."""

    problem: Problem
    tol: float
    rule: Rule | None
    fixed_scale: np.ndarray | None
    may_switch: bool
    """Whether TSQR may take over from the Gram matrix."""

    state_type = Fit

    @np.errstate(all="ignore")
    def start(self) -> Fit:
        point = self.problem.first_point()
        state = Fit(point=point, sampling=self.problem.sampling, peaks=point.norms)
        state.radius = self._first_radius(state)
        self._judge(state)
        return state

    def _first_radius(self, state: Fit) -> float:
        """The length of x; or, if x is all but zero, of a step that could cancel F."""
        point, scale = state.point, self.scale(state)
        if self.rule is not None or not point.norms.any():
            return np.inf
        own = float(np.linalg.norm(scale * point.x))
        needed = point.residual_norm / float((point.norms / scale).max())
        return own if own > _SMALL * needed else needed

    @np.errstate(all="ignore")
    def step(self, state: Fit) -> Fit:
        # A restart may have landed on an exact fit, which is only left to be judged.
        if state.point.cost > 0 and (point := self._origin(state.point) or self.advance(state)):
            self.arrive(state, point)
        state.steps += 1
        if state.steps % _PATIENCE == 0 and not self.problem.is_well_conditioned(state.point):
            self._follows_valley(state)  # damped steps only creep along one
        self._judge(state)
        return state

    def figures(self, state: Fit) -> dict[str, Any]:
        point, cosine = state.point, verdicts.optimality(self.problem, state.point)
        return {"x": point.x, "cost": point.cost, "grad": point.gradient, "optimality": cosine}

    def save(self, state: Fit) -> dict[str, Any]:
        return asdict(state)

    def restore(self, saved: dict[str, Any]) -> Fit:
        sampling = self.problem.sampling = Sampling(**saved["sampling"])
        return super().restore(saved | {"point": Point(**saved["point"]), "sampling": sampling})

    def scale(self, state: Fit) -> np.ndarray:
        """D, which makes the unknowns comparable: by default, it measures each by its effect on F."""
        return np.where(state.peaks > 0, state.peaks, 1.0) if self.fixed_scale is None else self.fixed_scale

    def model(self, state: Fit, damping: float, radius: float = np.inf) -> Model:
        plain = MODELS[state.point.solver](self.problem, state.point, self.scale(state), damping, radius)
        return Secant(plain, state.secant) if state.uses_secant and state.secant is not None else plain

    def heed(self, state: Fit, model: Model) -> None:
        """Change to TSQR once a model has found the Gram matrix too ill-conditioned."""
        if model.doubtful and not state.uses_secant and self.may_switch and self.problem.affords_qr:
            state.sampling.solver = "tsqr"

    def damping(self, state: Fit) -> float:
        if self.rule is not None and state.damping is None:
            state.damping = self.rule.guess(state.point, self.scale(state))
        return state.damping or 0.0

    def adapt(self, state: Fit, model: Model, d: np.ndarray, ratio: float) -> None:
        """Update the damping or the radius after a step `d` that gained `ratio` of what `model` promised."""
        rule = self.rule
        if rule is None:
            if not ratio > _POOR:
                state.radius = max(min(state.radius, model.length(d)) * (0.5 if ratio > 0 else 0.25), _TINY)
            elif ratio > _GOOD and model.limited:
                state.radius *= 10 if abs(ratio - 1) < _EXACT else 2
        elif ratio > LEAST_RATIO:
            state.damping = None if rule.shrink is None else model.damping * rule.shrink(ratio)
            state.failures = 0
        else:
            state.damping = max(model.damping * rule.growth * 2.0 ** min(state.failures, 64), LEAST)
            state.failures += rule.escalates

    def advance(self, state: Fit) -> Point | None:
        """The next iterate, or None if no step is found."""
        problem, point = self.problem, state.point
        for _ in range(TRIALS):
            model = self.model(state, self.damping(state), state.radius)
            x = minimizer(model)
            self.heed(state, model)
            d = x - point.x
            if not (promised := model.decrease(d)) > 0:
                break
            cost, new = problem.cost(x), None
            gained = point.cost - cost
            if is_hidden := max(promised, abs(gained)) <= problem.resolution(point):
                # Rounding may hide the gain from the costs, but the gradients still show it.
                new = problem.linearize(x, cost, point)
                gained = -float((point.gradient + new.gradient) @ d) / 2
            elif model.limited and not state.uses_secant and -np.inf < gained < _POOR * promised:
                new = self._corrected(model, problem.linearize(x, cost, point), promised)
                gained = point.cost - new.cost
            if (ratio := gained / promised) > LEAST_RATIO:
                new = new or problem.linearize(x, cost, point)
                ratio = ratio if new.is_finite and not self._overshoots(state, new) else -np.inf
                if ratio > LEAST_RATIO and self._restrains(state, new):
                    continue
            self.adapt(state, model, d, ratio)
            if new is not None and ratio > LEAST_RATIO:
                return new
            if is_hidden:
                break
        state.uses_secant = False
        return None

    def _overshoots(self, state: Fit, trial: Point) -> bool:
        """Whether a first step, whose radius is only a guess, lands where no unknown has any effect."""
        point = state.point
        is_lost = (trial.norms <= EPS**0.5 * point.norms).all() and trial.cost > _FADED * point.cost
        is_far = (_FAR * abs(trial.x) < abs(point.x)).any()
        return bool(state.steps == 0 and self.rule is None and is_lost and is_far)

    def _restrains(self, state: Fit, trial: Point) -> bool:
        """Whether `trial` sends an unknown far out, to where it loses its effect; if so, shorten its steps.

        The cost may fall, but the way back over that plateau is long (Transtrum and Sethna, 2012).
        """
        point, d = state.point, trial.x - state.point.x
        faded = trial.norms < _FADED * point.norms
        stretch = float(abs(d / point.x)[faded & (point.x != 0)].max(initial=0))
        if self.rule is not None or self.fixed_scale is not None or not stretch > _FAR:
            return False
        state.radius = min(state.radius, float(np.linalg.norm(self.scale(state) * d)))
        state.peaks = np.where(faded, min(stretch, _MOST_RESTRAINT) * state.peaks, state.peaks)
        return True

    def _origin(self, point: Point) -> Point | None:
        """x = 0, if F and x are vanishing together: no relative test would end that before they underflow."""
        problem = self.problem
        if point.size < _VANISHED * (point.norms @ abs(problem.x0)):
            x = np.clip(np.where(point.norms > 0, 0, point.x), problem.lo, problem.hi)
            if problem.cost(x) == 0 and (origin := problem.linearize(x, 0.0, point)).is_finite:
                return origin
        return None

    def _corrected(self, model: Model, trial: Point, promised: float) -> Point:
        """A poor step has often just missed a curved valley's floor. A second step, from there, finds it."""
        if not trial.is_finite:
            return trial
        radius, start = model.length(trial.x - model.point.x), model.point.cost
        second = MODELS[trial.solver](self.problem, trial, model.scale, model.damping, radius)
        x = minimizer(second)
        if not trial.cost - second.decrease(x - trial.x) < start - _WORTH_CORRECTING * promised:
            return trial
        cost = self.problem.cost(x)
        return self.problem.linearize(x, cost, trial) if cost < min(trial.cost, start) else trial

    def arrive(self, state: Fit, point: Point) -> None:
        """Move to `point`, and learn from the step."""
        if self.rule is None and point.matrix is not None:
            state.secant, state.uses_secant = learn(state.secant, state.point, point, self.scale(state))
        state.point, state.peaks = point, np.maximum(state.peaks, point.norms)

    def _judge(self, state: Fit) -> None:
        """Give the state a status if it is stationary and as accurate as asked, or if progress has ended."""
        problem, point = self.problem, state.point
        self._count_idle(state)
        if state.idle and self._sharpen(state):
            return
        # Differences cannot show that a cosine is less than their own error.
        tol = max(self.tol, problem.eps**0.5 / 2) if problem.by_differences else self.tol
        if verdicts.optimality(problem, point) <= tol:
            # The allowance for rounding is the same for all residuals, and may be too kind to the small ones.
            needs_allowance = verdicts.slopes(problem, point).max() > tol * point.residual_norm
            is_spent = state.idle >= (_IDLE_BY_ALLOWANCE if needs_allowance else _IDLE)
            if (is_spent or self._is_accurate(state)) and not self._sharpen(state):
                self._conclude(state, "The gradient vanishes within the bounds.")
        elif state.idle >= _PATIENCE and verdicts.is_least_by_costs(problem, point, tol):
            self._conclude(state, "The cost is least along every unknown.")
        elif state.idle >= _PATIENCE and not self._follows_valley(state):
            state.status, state.message = Status.STALLED, _stalled_message(problem, point)

    def _conclude(self, state: Fit, message: str) -> None:
        """Call the fit converged, unless a valley or unknowns that seem to have no effect lead lower."""
        if self._follows_valley(state):
            return
        problem, point = self.problem, state.point
        flat = verdicts.flat_unknowns(problem, point)
        if verdicts.overstates_rounding(problem, point):
            state.status = Status.STALLED
            state.message = (
                "The Jacobian is far steeper here than fun. Check jac, or give bounds that keep x away from "
                "where fun is not smooth."
            )
        elif (lower := verdicts.lower_nearby(problem, point)) is None:
            warning = f" Unknown {flat.argmax()} has no effect here; if it should, start elsewhere."
            state.status = Status.CONVERGED
            state.message = message + warning if point.cost and flat.any() else message
        elif (new := problem.linearize(*lower, point)).is_finite and new.norms[flat].any():
            self._restart(state, new)
        else:
            state.status = Status.STALLED
            state.message = (
                f"The Jacobian is zero for unknowns {np.flatnonzero(flat)[:5].tolist()}, yet moving them "
                "lowers the cost. Check jac and jac_sparsity, and that fun is smooth; or start elsewhere."
            )

    def _follows_valley(self, state: Fit) -> bool:
        """Go on from a lower point that only an undamped step reaches, if there is one."""
        problem, point = self.problem, state.point
        if problem.by_differences and not problem.is_well_conditioned(point):
            sharper = problem.calibrated(point)  # the terms of F may have grown since the last check
            point = sharper if sharper.is_finite else point
        if (lower := verdicts.lower_along_valley(problem, point, self.tol)) is not None:
            self._restart(state, lower)
        return lower is not None

    def _restart(self, state: Fit, point: Point) -> None:
        state.point, state.peaks, state.history = point, np.maximum(state.peaks, point.norms), []
        state.radius, state.damping, state.failures = self._first_radius(state), None, 0

    def _count_idle(self, state: Fit) -> None:
        """An iteration makes progress if it clearly lowers the cost or the scaled gradient."""
        problem, point, (least_cost, last_slope) = self.problem, state.point, state.record
        slope = float(
            (verdicts.slopes(problem, point) * point.norms / np.where(state.peaks, state.peaks, 1)).max()
        )
        is_lower = point.cost < least_cost - min(problem.cost_noise(point), point.cost / 100)
        if is_lower or EPS * point.residual_norm < slope < _FLATTER * last_slope:
            state.record, state.idle = (min(point.cost, least_cost), slope), 0
        else:
            state.idle += 1

    def _is_accurate(self, state: Fit) -> bool:
        """Whether an undamped step would change little. With an ill-conditioned J, cosines do not tell."""
        point = state.point
        if point.cost == 0:
            return True
        model = self.model(state, 0.0)
        d = minimizer(model) - point.x
        self.heed(state, model)
        is_short = (abs(d) <= self.tol * np.maximum(abs(point.x), _SMALL * abs(self.problem.x0))).all()
        return bool(is_short or model.decrease(d) <= self.tol**2 * point.cost)

    def _sharpen(self, state: Fit) -> bool:
        """Take the derivatives again and judge by those, if they can be better: central, or by TSQR."""
        problem, point, sampling = self.problem, state.point, state.sampling
        is_rough = problem.by_differences and point.cost < sampling.calibrated_at / 2
        if point.residual_norm <= problem.noise(point) or not (is_rough or point.solver != sampling.solver):
            return False
        sharper = problem.calibrated(point) if is_rough else problem.linearize(point.x, point.cost, point)
        if not sharper.is_finite:
            sampling.solver = point.solver
            return False
        state.point, state.peaks = sharper, np.maximum(state.peaks, sharper.norms)
        state.record, state.damping, state.failures = (np.inf, np.inf), None, 0
        state.radius = max(state.radius, _SMALL * float(np.linalg.norm(self.scale(state) * point.x)))
        self._judge(state)
        return True


def _stalled_message(problem: Problem, point: Point) -> str:
    cure = "Give an exact jac" if problem.by_differences else "Check jac against finite differences"
    optimality = verdicts.optimality(problem, point)
    return (
        f"No step lowers the cost, but the optimality is only {optimality:.1e}. {cure}; "
        "give bounds where fun is not defined; loosen tol if it is noisy; or start elsewhere."
    )
