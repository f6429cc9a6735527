"""From clusters of cuts to a few atoms that their own gradient function certifies.

Newton's method moves the weights w and the atoms together, in the variables w and d = w·(move), in which the
Hessian is a Gram matrix plus the diagonal -G''/w. Atoms whose weight reaches 0 leave, and peaks of G above n
join. The valleys are curved, so a step may lose ground if the next few win it back (the watchdog of
Chamberlain, Powell, Lemaréchal and Pedersen, 1982); if they do not, it is tried again with more damping.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import minimum_filter1d

from parsolve.mixture.banded import Cholesky, product
from parsolve.mixture.centres import Centre, Iterate
from parsolve.mixture.panels import Peaks
from parsolve.mixture.problem import Sample
from parsolve.run import Status

_SAME = 2e-3  # scales; atoms this close are one
_LEAST_DAMPING = 1e-14
_MISSES = 3
_STEPS_PER_CHECK = 12
_IDLE_CHECKS = 4


@dataclass(kw_only=True)
class Support(Iterate):
    """The mixture to try next. Atoms that are about to join have weight 0."""

    trial_atoms: np.ndarray
    trial_weights: np.ndarray
    checked_value: float = -np.inf
    damping: float = _LEAST_DAMPING
    misses: int = 0
    unchecked: int = 0
    idle: int = 0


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
    def __init__(self, sample: Sample, tol: float) -> None:
        self.sample, self.tol, self.n = sample, tol, sample.n

    def start(self, centre: Centre, peaks: Peaks) -> Support:
        """Merge the cuts around each peak, without those that account for no observation."""
        kept = centre.weights >= min(1e-3 * self.sample.rarest, centre.weights.max())
        points, masses = centre.atoms[kept], centre.weights[kept]
        peak = _nearest(peaks.points, points)
        close = np.abs(points - peaks.points[peak]) < peaks.widths[peak] / 8
        atoms, weights = _merged(points, masses, (np.diff(peak) == 0) & close[1:] & close[:-1])
        atoms = self.sample.inside(atoms)
        return Support(
            atoms=atoms, weights=weights, trial_atoms=atoms, trial_weights=weights, cuts=centre.cuts
        )

    def step(self, state: Support) -> Support:
        atoms, weights = state.trial_atoms, state.trial_weights
        value, sums, band = self.sample.newton_terms(atoms, weights)
        noise = 1e-14 * (self.n + abs(value))
        usable = np.isfinite(value) and np.isfinite(band[:, 0]).all()
        state.unchecked += 1
        if usable and value >= state.value - noise:
            state.atoms, state.weights, state.value, state.misses = atoms, weights, float(value), 0
            state.damping = max(state.damping / 10, _LEAST_DAMPING)
            if self._settled(weights, sums) or state.unchecked >= _STEPS_PER_CHECK:
                gap, peaks = self.sample.certify(atoms, weights)
                if peaks is not None:  # else a Poisson atom has yet to leave 0
                    return self._judge(state, gap, peaks, sums, noise)
        elif usable and state.misses < _MISSES:
            state.misses += 1
        elif state.value == -np.inf:  # the cuts left an observation out of reach
            state.trial_atoms, state.trial_weights = self.sample.even_mixture()
            return state
        else:
            state.trial_atoms, state.trial_weights, state.misses = state.atoms, state.weights, 0
            state.damping = min(max(300 * state.damping, 1e-7), 1e6)
            return state
        state.trial_atoms, state.trial_weights = self._newton(atoms, weights, sums, band, state.damping)
        return state

    def _settled(self, weights: np.ndarray, sums: np.ndarray) -> bool:
        """Whether G is flat and equal to n at every atom, to well within the tolerance."""
        heights, slopes, curvatures, _ = sums.T
        small = self.tol * self.n / 10
        level = (np.abs(heights - self.n) <= small).all() and weights.all()
        return bool(level and (slopes**2 <= 2 * small * np.abs(curvatures)).all())

    def _judge(self, state: Support, gap: float, peaks: Peaks, sums: np.ndarray, noise: float) -> Support:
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
                "if the values are huge beside their scale, subtract a typical value first."
            )
        else:
            new = self.sample.inside(peaks.points[peaks.heights > self.n * (1 + self.tol / 2)])
            near = _nearest(atoms, new)
            new = new[np.abs(new - atoms[near]) > _SAME * _scales(sums)[near]]
            at = np.searchsorted(atoms, new)
            state.trial_atoms, state.trial_weights = np.insert(atoms, at, new), np.insert(weights, at, 0.0)
        return state

    def _newton(
        self, atoms: np.ndarray, weights: np.ndarray, sums: np.ndarray, band: np.ndarray, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        heights, slopes, curvatures, sharpness = sums.T
        scales, held = _scales(sums), weights > 0
        band[1::2, 0] += (np.abs(curvatures) + damping * sharpness) / np.where(held, weights, 1)
        gradient = np.column_stack((heights - self.n, slopes)).ravel()
        free = np.column_stack((heights > 0, held & (heights > 0)))
        new, moves = _feasible_step(band, gradient, weights, free, np.zeros(len(atoms)), damping)
        moves = moves.clip(-scales, scales)
        if (np.spacing(np.abs(atoms)) > 1e-12 * scales)[moves != 0].any():
            # Far from 0 an atom cannot land just where it should, so the weights make up for that.
            moves, free[:, 1] = (atoms + moves) - atoms, False
            new, _ = _feasible_step(band, gradient, weights, free, new * moves, damping)
        kept = free[:, 0]
        atoms = atoms + moves
        atoms = np.where(moves > 0, atoms, self.sample.inside(atoms))[kept]  # one may leave the bound slowly
        order = np.argsort(atoms)
        atoms, new, scales = atoms[order], new[kept][order], scales[kept][order]
        return _merged(atoms, new, np.diff(atoms) <= _SAME * np.minimum(scales[1:], scales[:-1]))


def _scales(sums: np.ndarray) -> np.ndarray:
    """The typical scale of the observations that each atom accounts for."""
    return np.sqrt(sums[:, 0] / np.where(sums[:, 3] > 0, sums[:, 3], 1))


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
        step = forced + Cholesky(reduced, damping).solve(mask * (gradient - product(band, forced)))
        new = weights + step[::2]
        if not (leaving := stays & (new <= 0)).any():
            return new, step[1::2] / np.where(stays, new, 1)
        # Of atoms that interact, only the first to reach 0 leaves; that may save the others.
        when = np.full(len(new), np.inf)
        when[leaving] = weights[leaving] / np.maximum(-step[::2][leaving], 1e-300)
        free[leaving & (when == minimum_filter1d(when, band.shape[1] + 1))] = False
