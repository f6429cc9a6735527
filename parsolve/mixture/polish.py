"""From clusters of cuts to a few atoms that their own gradient function certifies.

Newton's method moves the weights w and the atoms together, in the variables w and d = w·(move), in which the
Hessian is a Gram matrix plus the diagonal -G''/w. Atoms whose weight reaches 0 leave, and peaks of G above n
join. The valleys are curved, so a step may lose ground if the next few win it back (the watchdog of
Chamberlain, Powell, Lemaréchal and Pedersen, 1982); if they do not, it is tried again with more damping.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import minimum_filter1d

from parsolve.linalg.cholesky import ROUNDING, BandCholesky, band_product
from parsolve.mixture.panels import Peaks
from parsolve.mixture.problem import NEGLIGIBLE, NewtonTerms, Problem
from parsolve.mixture.state import Centre, Support
from parsolve.run import Status

_SAME = 2e-3  # scales; atoms this close are one
_FIRST_DAMPING, _MOST_DAMPING = (
    1e-7,
    1e6,
)  # after a failure: the least that has an effect, and a bare gradient
_MISSES = 3  # steps in a row that may lose ground
_STEPS_PER_CHECK = 12  # the oracle costs several steps, so an unsettled mixture is seldom shown to it
_IDLE_CHECKS = 4  # without a gain, after which rounding is taken to be the limit
_COARSE = 1e-12  # scales; atoms whose rounding is larger cannot be moved as Newton's method asks


def _merged(points: np.ndarray, weights: np.ndarray, joins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run of points that `joins` ties to the one before, as its total weight at its mean."""
    opens = np.append(True, ~joins)
    firsts, groups = np.flatnonzero(opens), np.cumsum(opens) - 1
    totals = np.add.reduceat(weights, firsts)
    offsets = np.add.reduceat(weights * (points - points[firsts][groups]), firsts)
    return points[firsts] + offsets / totals, totals / totals.sum()


def _nearest(points: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The index of the nearest of the sorted `points` to each of `to`."""
    after = np.searchsorted(points, to).clip(max=len(points) - 1)
    before = (after - 1).clip(min=0)
    return np.where(to - points[before] < points[after] - to, before, after)


class Polish:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol, self.n = problem, tol, problem.n

    def start(self, centre: Centre, peaks: Peaks) -> Support:
        """Merge the cuts around each peak, without those that account for no observation."""
        kept = centre.weights >= min(NEGLIGIBLE * self.problem.rarest, centre.weights.max())
        points, masses = centre.atoms[kept], centre.weights[kept]
        peak = _nearest(peaks.points, points)
        close = np.abs(points - peaks.points[peak]) < peaks.widths[peak] / 8
        atoms, weights = _merged(points, masses, (np.diff(peak) == 0) & close[1:] & close[:-1])
        atoms = self.problem.inside(atoms)
        return Support(
            atoms=atoms, weights=weights, trial_atoms=atoms, trial_weights=weights, cuts=centre.cuts
        )

    def step(self, state: Support) -> Support:
        atoms, weights = state.trial_atoms, state.trial_weights
        terms = self.problem.newton_terms(atoms, weights)
        noise = ROUNDING * (self.n + abs(terms.value))
        usable = np.isfinite(terms.value) and np.isfinite(terms.band[:, 0]).all()
        state.unchecked += 1
        if usable and terms.value >= state.value - noise:
            state.atoms, state.weights, state.value, state.misses = atoms, weights, terms.value, 0
            state.damping = max(state.damping / 10, ROUNDING)
            if self._settled(weights, terms) or state.unchecked >= _STEPS_PER_CHECK:
                gap, peaks = self.problem.certify(atoms, weights)
                if peaks is not None:  # else an atom has yet to leave an end of the range
                    return self._judge(state, gap, peaks, terms, noise)
        elif usable and state.misses < _MISSES:
            state.misses += 1
        elif state.value == -np.inf:  # the cuts left an observation out of reach
            state.trial_atoms, state.trial_weights = self.problem.even_mixture()
            return state
        else:
            state.trial_atoms, state.trial_weights, state.misses = state.atoms, state.weights, 0
            state.damping = min(max(300 * state.damping, _FIRST_DAMPING), _MOST_DAMPING)
            return state
        state.trial_atoms, state.trial_weights = self._newton(atoms, weights, terms, state.damping)
        return state

    def _settled(self, weights: np.ndarray, terms: NewtonTerms) -> bool:
        """Whether G is flat and equal to n at every atom, to well within the tolerance."""
        small = self.tol * self.n / 10
        level = (np.abs(terms.heights - self.n) <= small).all() and weights.all()
        return bool(level and (terms.slopes**2 <= 2 * small * np.abs(terms.curvatures)).all())

    def _judge(self, state: Support, gap: float, peaks: Peaks, terms: NewtonTerms, noise: float) -> Support:
        """Stop on the oracle's answer, or let the peaks that no atom holds join."""
        atoms, weights = state.atoms, state.weights
        gained = state.value > state.checked_value + noise or gap < state.gap / 2
        state.gap, state.checked_value, state.unchecked = gap, state.value, 0
        state.idle = 0 if gained else state.idle + 1
        if gap <= self.tol * self.n:
            state.status = Status.CONVERGED
            state.message = f"No mixture has a log-likelihood more than {gap:.3g} higher."
        elif state.idle == _IDLE_CHECKS:
            state.status = Status.STALLED
            state.message = (
                f"Rounding keeps the gap at {gap / self.n:.3g} per observation. Loosen tol to that; "
                f"{self.problem.family.rounding_cure}."
            )
        else:
            new = self.problem.inside(peaks.points[peaks.heights > self.n * (1 + self.tol / 2)])
            near = _nearest(atoms, new)
            new = new[np.abs(new - atoms[near]) > _SAME * terms.scales[near]]
            at = np.searchsorted(atoms, new)
            state.trial_atoms, state.trial_weights = np.insert(atoms, at, new), np.insert(weights, at, 0.0)
        return state

    def _newton(
        self, atoms: np.ndarray, weights: np.ndarray, terms: NewtonTerms, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        heights, scales, band, held = terms.heights, terms.scales, terms.band, weights > 0
        band[1::2, 0] += (np.abs(terms.curvatures) + damping * terms.sharpness) / np.where(held, weights, 1)
        gradient = np.column_stack((heights - self.n, terms.slopes)).ravel()
        free = np.column_stack((heights > 0, held & (heights > 0)))
        new, moves = _feasible_step(band, gradient, weights, free, np.zeros(len(atoms)), damping)
        moves = moves.clip(-scales, scales)
        family, aims = self.problem.family, atoms + moves
        # An atom leaves an end by steps that start too small to report, so those are not rounded.
        reported = family.as_reported(aims)
        landings = np.where((family.depths(aims) > 0) & (family.depths(reported) > 0), reported, aims)
        if (np.abs(landings - atoms - moves) > _COARSE * scales).any():
            # Far from 0 an atom cannot land just where it should, so the weights make up for that.
            aims, moves, free[:, 1] = landings, landings - atoms, False
            new, _ = _feasible_step(band, gradient, weights, free, new * moves, damping)
        kept = free[:, 0]
        atoms = np.where(family.depths(aims) > family.depths(atoms), aims, self.problem.inside(aims))[kept]
        order = np.argsort(atoms)
        atoms, new, scales = atoms[order], new[kept][order], scales[kept][order]
        return _merged(atoms, new, np.diff(atoms) <= _SAME * np.minimum(scales[1:], scales[:-1]))


def _feasible_step(
    band: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray,
    free: np.ndarray,
    d: np.ndarray,
    damping: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The new weights and the moves. `free` marks each atom's unknowns (w, d); leaving unmarks them.

    A weight that is not free goes to 0, and a d that is not free is the one given.
    """
    while True:
        mask, stays = free.ravel(), free[:, 0]
        forced = np.column_stack((np.where(stays, 0, -weights), stays * d)).ravel()
        partners = sliding_window_view(np.pad(mask, (0, band.shape[1] - 1)), band.shape[1])
        reduced = band * (mask[:, None] & partners)
        reduced[~mask, 0] = 1
        step = forced + BandCholesky(reduced, damping).solve(mask * (gradient - band_product(band, forced)))
        new = weights + step[::2]
        if not (leaving := stays & (new <= 0)).any():
            return new, step[1::2] / np.where(stays, new, 1)
        # Of atoms that interact, only the first to reach 0 leaves; that may save the others.
        when = np.full(len(new), np.inf)
        when[leaving] = weights[leaving] / np.maximum(-step[::2][leaving], 1e-300)
        free[leaving & (when == minimum_filter1d(when, band.shape[1] + 1))] = False
