"""A mixture's log-likelihood, gap and posterior means, from its atoms, its weights and the data alone.

With fitted densities f_i, no mixture gains more than n·log(max G / n), where G(θ) = Σ count_i·l_i(θ) / f_i.
The maximum is over all θ: the range is halved until each term is a polynomial to rounding, or negligible.
Poisson means are handled as 2√θ, in which every likelihood has a width of about 1.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammaln, xlogy

from parsolve.data import as_rows
from parsolve.evidence import Finding, row_values, values

Exponent = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Of centres, scales and distances from the centres: the log-likelihood, less its peak."""

_ENTRIES_AT_ONCE = 2**18
_DEGREE, _WIDTH = 31, 4  # that degree interpolates a likelihood to rounding, over that many scales
_REACH = 14  # scales; beyond it a likelihood is under 1e-21 of its peak


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    source = as_rows(inputs["values"], "values", ndim=1)
    observed = values(source, 1.0, size := len(source))
    scales, counts = (row_values(inputs[name], 1.0, source, inputs["values"]) for name in ("scale", "counts"))
    atoms, weights = np.asarray(fields["atoms"], float), np.asarray(fields["weights"], float)
    poisson = inputs["family"] == "poisson"
    valid = atoms.shape == weights.shape and np.isfinite(atoms).all() and not (poisson and (atoms < 0).any())
    valid = valid and (weights >= 0).all() and abs(weights.sum() - 1) <= 1e-12
    yield Finding(valid, f"the {len(atoms)} atoms and their weights form a distribution")
    if not valid:
        return

    exponent = _poisson if poisson else _normal
    centres, points = (2 * np.sqrt(observed), 2 * np.sqrt(atoms)) if poisson else (observed, atoms)
    logs, means = np.empty(size), np.empty(size)
    for rows in _pieces(np.arange(size), len(atoms)):
        terms = exponent(centres[rows, None], scales[rows, None], points - centres[rows, None])
        terms = terms.clip(-1e300) + np.log(weights)
        largest = terms.max(axis=1)
        shares = np.exp(terms - largest[:, None])
        logs[rows], means[rows] = largest + np.log(shares.sum(axis=1)), shares @ atoms / shares.sum(axis=1)
    n, seen = counts.sum(), counts > 0
    peaks = _poisson_peaks(observed) if poisson else -np.log(np.sqrt(2 * np.pi) * scales)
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
    error = np.abs(means - fields["posterior_means"]) / (scales + np.abs(means))
    yield Finding(error.max() <= 1e-8, f"the posterior means are right to {error.max():.1e}")


def _normal(centres: np.ndarray, scales: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return -0.5 * (distances / scales) ** 2


def _poisson(centres: np.ndarray, scales: np.ndarray, distances: np.ndarray) -> np.ndarray:
    r = np.maximum(distances / np.maximum(centres, 1), -1)
    series = np.polyval([1 / 9, -1 / 8, 1 / 7, -1 / 6, 1 / 5, -1 / 4, 1 / 3, -1 / 2, 0, 0], r)
    excess = np.where(np.abs(r) < 0.01, series, np.log1p(r) - r)
    return np.where(centres > 0, centres**2 / 2 * excess, 0) - distances**2 / 4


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
