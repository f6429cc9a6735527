"""A mixture's log-likelihood, gap and posterior means, from its atoms, its weights and the data alone.

With fitted densities f_i, no mixture gains more than n·log(max G / n), where G(θ) = Σ count_i·l_i(θ) / f_i.
The maximum is over all θ: the range is halved until each term is a polynomial to rounding, or negligible.
A Poisson rate is handled as 2√θ and a binomial chance as 2 arcsin √θ. There a likelihood has a width, its
scale, of about 1 / √exposure or 1 / √trials, wherever its centre is.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammaln, xlogy

from parsolve.data import as_rows
from parsolve.evidence import Finding, row_values, values

Exponent = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Of centres, scales and distances from the centres: the log-likelihood, less its peak."""

_NOISE = {"normal": "scale", "poisson": "exposure", "binomial": "trials"}
_ENTRIES_AT_ONCE = 2**18
_DEGREE, _WIDTH = 31, 4  # that degree interpolates a likelihood to rounding, over that many scales
_REACH = 14  # scales; beyond it a likelihood is under 1e-21 of its peak


class _Model(NamedTuple):
    """Each row's likelihood, and where the atoms lie in the coordinate of its `exponent`."""

    exponent: Exponent
    centres: np.ndarray
    scales: np.ndarray
    peaks: np.ndarray
    """The log-likelihoods at the centres."""
    points: np.ndarray
    """NaN for an atom that the family does not allow."""
    units: np.ndarray
    """What is a large error in each row's mean, if that mean is near 0."""


def _model(family: str, observed: np.ndarray, noise: np.ndarray, atoms: np.ndarray) -> _Model:
    if family == "normal":
        return _Model(_normal, observed, noise, -np.log(np.sqrt(2 * np.pi) * noise), atoms, noise)
    if family == "poisson":
        exponent, peaks = _poisson, _poisson_peaks(observed)
        centres, points = 2 * np.sqrt(observed / noise), 2 * np.sqrt(atoms)
    else:
        exponent, failures = _binomial, noise - observed
        peaks = _poisson_peaks(observed) + _poisson_peaks(failures) - _poisson_peaks(noise)
        centres = 2 * np.arctan2(np.sqrt(observed), np.sqrt(failures))
        points = 2 * np.arctan2(np.sqrt(atoms), np.sqrt(1 - atoms))
    return _Model(exponent, centres, 1 / np.sqrt(noise), peaks, points, 1 / noise)


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    source = as_rows(inputs["values"], "values", ndim=1)
    observed = values(source, 1.0, size := len(source))
    given = inputs.get(_NOISE[inputs["family"]]), inputs["counts"]
    noise, counts = (row_values(column, 1.0, source, inputs["values"]) for column in given)
    atoms, weights = np.asarray(fields["atoms"], float), np.asarray(fields["weights"], float)
    exponent, centres, scales, peaks, points, units = _model(inputs["family"], observed, noise, atoms)
    valid = atoms.shape == weights.shape and np.isfinite(points).all()
    valid = valid and (weights >= 0).all() and abs(weights.sum() - 1) <= 1e-12
    yield Finding(valid, f"the {len(atoms)} atoms and their weights form a distribution")
    if not valid:
        return

    logs, means = np.empty(size), np.empty(size)
    for rows in _pieces(np.arange(size), len(atoms)):
        terms = exponent(centres[rows, None], scales[rows, None], points - centres[rows, None])
        terms = terms.clip(-1e300) + np.log(weights)
        largest = terms.max(axis=1)
        shares = np.exp(terms - largest[:, None])
        logs[rows], means[rows] = largest + np.log(shares.sum(axis=1)), shares @ atoms / shares.sum(axis=1)
    n, seen = counts.sum(), counts > 0
    terms = (counts * (logs + peaks))[seen]
    yield Finding(
        abs(terms.sum() - fields["log_likelihood"]) <= 1e-11 * (n + np.abs(terms).sum()),
        f"the log-likelihood is {terms.sum():.12g}; the result says {fields['log_likelihood']:.12g}",
    )

    y = counts[seen] * np.exp(-logs[seen])
    highest = _highest(exponent, centres[seen], scales[seen], y) if np.isfinite(y).all() else np.inf
    gap = n * np.log(highest / n)
    yield Finding(
        gap <= fields["gap"] * (1 + 1e-6),
        f"no mixture is better by more than {max(gap, 0):.3g}; the result says {fields['gap']:.3g}",
    )
    if fields["status"] == "converged":
        yield Finding(
            gap <= inputs["tol"] * n, f"that is within tol {inputs['tol']:g} for each of {n:g} observations"
        )
    error = np.abs(means - fields["posterior_means"]) / (units + np.abs(means))
    yield Finding(error.max() <= 1e-8, f"the posterior means are right to {error.max():.1e}")


def _normal(centres: np.ndarray, scales: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return -0.5 * (distances / scales) ** 2


def _poisson(centres: np.ndarray, scales: np.ndarray, distances: np.ndarray) -> np.ndarray:
    events = np.where(centres > 0, (centres / scales) ** 2 / 2 * _excess(distances / centres), 0)
    return events - (distances / scales) ** 2 / 4


def _binomial(centres: np.ndarray, scales: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """2·successes·log(sin(u/2) / sin(c/2)), and the same in π - u for the failures, at u = c + distance."""
    turn, sag = np.sin(distances / 2), -2 * np.sin(distances / 4) ** 2
    total = sag  # what the terms that `_excess` leaves out add up to
    for to_end, sign in ((centres, 1), (np.pi - centres, -1)):
        change = np.where(sign * distances > -to_end, sag + sign * turn / np.tan(to_end / 2), -1)
        total = total + np.where(to_end > 0, np.sin(to_end / 2) ** 2 * _excess(change), 0)
    return 2 * total / scales**2


def _excess(r: np.ndarray) -> np.ndarray:
    """log(1 + r) - r, without cancellation."""
    series = np.polyval([1 / 9, -1 / 8, 1 / 7, -1 / 6, 1 / 5, -1 / 4, 1 / 3, -1 / 2, 0, 0], r)
    return np.where(np.abs(r) < 0.01, series, np.log1p(np.maximum(r, -1)) - r)


def _poisson_peaks(v: np.ndarray) -> np.ndarray:
    stirling = -np.log(2 * np.pi * v) / 2 - 1 / (12 * v) + 1 / (360 * v**3)
    return np.where(v < 500, xlogy(v, v) - v - gammaln(v + 1), stirling)


def _pieces(rows: np.ndarray, columns: int) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) * columns // _ENTRIES_AT_ONCE)


def _highest(exponent: Exponent, centres: np.ndarray, scales: np.ndarray, y: np.ndarray) -> float:
    """The maximum of Σ y_i l_i, which lies between the least and the largest centre."""

    def total(offsets: np.ndarray, low: float, rows: np.ndarray) -> np.ndarray:
        columns = ((y[part], centres[part, None], scales[part, None]) for part in _pieces(rows, len(offsets)))
        return sum((t @ np.exp(exponent(c, s, (low - c) + offsets)) for t, c, s in columns), 0 * offsets)

    if (low := centres.min()) == (high := centres.max()):
        return y.sum()
    # A range, the terms that are not yet in its polynomial, and that polynomial with its origin.
    best, ranges = 0.0, [(low, high, np.arange(len(y)), Chebyshev([0.0]), low)]
    while ranges:
        low, high, rows, outer, origin = ranges.pop()
        width, middle = high - low, (low + high) / 2
        rows = rows[np.maximum(low - centres[rows], centres[rows] - high) <= _REACH * scales[rows]]
        smooth = width <= _WIDTH * scales[rows]
        offsets = width * (np.polynomial.chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
        heights = outer((low - origin) + offsets) + total(offsets, low, rows[smooth])
        series, rows = Chebyshev.fit(offsets, heights, _DEGREE, domain=(0, width)), rows[~smooth]
        if len(rows) and low < middle < high:
            ranges += [(low, middle, rows, series, low), (middle, high, rows, series, low)]
            continue
        places = np.array([0, width])
        if not len(rows) and np.abs(series.coef).sum() > best:
            roots = series.trim(1e-15 * np.abs(series.coef).max()).deriv().roots()
            places = np.append(places, roots.real.clip(0, width))
        best = max(best, (series(places) + total(places, low, rows)).max())
    return best
