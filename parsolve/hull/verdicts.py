"""The checks before a verdict of outside: that a hyperplane holds in spite of rounding, and by how much."""

import math
from typing import NamedTuple

import numpy as np

from parsolve.hull.problem import Problem, Queries
from parsolve.hull.rounding import EPS, TOL_FOR_SINGLE_NOISE, named, precision
from parsolve.hull.scaling import Scaling, length, lengths
from parsolve.hull.state import OUTSIDE, STALLED, Answers
from parsolve.jit import kernel

PLANE_TERMS = 4
"""The columns of `plane_terms`."""
_TINY = float(np.finfo(np.float64).smallest_subnormal)
_SAFE = 1e-300  # a normal whose length is not between this and its reciprocal is given up
_COARSEST_TOL = 1e-2  # that is worth advising


def plane_terms(scaling: Scaling, queries: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """For each query and its unit normal, the numbers that `separate` needs.

    In any order, a sum of t products is off by at most t * EPS / 2 times the sum of their sizes. The
    margins allow that once for the sums here and once for those of whoever checks.
    """
    return _plane_terms(queries, normals, scaling.centre, scaling.magnitude, scaling.widths)


@kernel
def _plane_terms(
    queries: np.ndarray, normals: np.ndarray, centre: np.ndarray, magnitude: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    planes = np.empty((len(queries), PLANE_TERMS))
    for i in range(len(queries)):
        terms, level, noise, base, base_size, limit, limit_size = 4.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(len(centre)):
            normal, query = normals[i, j], queries[i, j]
            terms += 1.0 if normal != 0 else 0.0
            level += normal * (query - centre[j])
            noise += abs(normal) * (abs(query - centre[j]) + widths[j])
            base += normal * centre[j]
            base_size += abs(normal) * magnitude[j]
            limit += normal * query
            limit_size += abs(normal * query)
        planes[i, 0], planes[i, 1] = level, terms * EPS * noise
        planes[i, 2], planes[i, 3] = (
            base + terms * (EPS * base_size + _TINY),
            limit - terms * EPS * limit_size,
        )
    return planes


class Measures(NamedTuple):
    """These fields of `subproblems.Solutions`."""

    slopes: np.ndarray
    planes: np.ndarray
    distances: np.ndarray
    gains: np.ndarray
    upper: np.ndarray


def measure(
    scaling: Scaling, scale: np.ndarray, queries: np.ndarray, residuals: np.ndarray, normals: np.ndarray
) -> Measures:
    """From residuals and normals in the scaled columns, of any length. The normals become the slopes."""
    found = _measure(queries, residuals, normals, scale, scaling.centre, scaling.magnitude, scaling.widths)
    return Measures(normals, *found)


@kernel
def _measure(
    queries: np.ndarray,
    residuals: np.ndarray,
    normals: np.ndarray,
    scale: np.ndarray,
    centre: np.ndarray,
    magnitude: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count, d = queries.shape
    distances, gains, upper, ones, units = (
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(d),
        np.empty(d),
    )
    for j in range(d):
        ones[j], units[j] = 1.0, 1 / scale[j]
    for i in range(count):
        scaled, plain = 0.0, 0.0
        for j in range(d):
            scaled += residuals[i, j] ** 2
            plain += (residuals[i, j] * units[j]) ** 2
        distances[i], upper[i] = length(residuals, i, ones, scaled), length(residuals, i, units, plain)
        scaled, plain = 0.0, 0.0
        for j in range(d):
            scaled += normals[i, j] ** 2
            plain += (normals[i, j] * scale[j]) ** 2
        scaled, plain = length(normals, i, ones, scaled), length(normals, i, scale, plain)
        gains[i], inverse = (plain / scaled, 1 / plain) if _SAFE < plain < 1 / _SAFE else (1.0, 0.0)
        for j in range(d):
            normals[i, j] *= scale[j]
        for j in range(d):
            normals[i, j] *= inverse
    planes = _plane_terms(queries, normals, centre, magnitude, widths)
    for i in range(count):
        for j in range(d):
            normals[i, j] = -normals[i, j]
    return planes, distances, gains, upper


def query_levels(planes: np.ndarray) -> np.ndarray:
    """`normal @ (query - centre)`, from `plane_terms`."""
    return planes[:, 0]


def offsets(planes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Bounds on `normal @ v` that hold in spite of rounding, from the greatest `normal @ (v - centre)`."""
    return planes[:, 2] + heights


def separate(
    answers: Answers,
    items: np.ndarray | slice,
    planes: np.ndarray,
    heights: np.ndarray,
    margins: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Enter the items' offsets and lower bounds, and say which queries are outside by more than `margins`.

    `heights` has the computed greatest `normal @ (v - centre)`.
    """
    levels, noise, _, limits = planes.T
    answers.offset[items] = found = offsets(planes, heights)
    answers.lower[items] = np.maximum(0.0, levels - heights - noise)
    return found < limits - margins


def separate_by_box(answers: Answers, item: int, query: np.ndarray, scaling: Scaling, needed: float) -> None:
    """Decide a stalled item by a side of the box that is `needed` away. That takes no margin."""
    beyond = abs(scaling.to_box(query))
    j = beyond.argmax()
    if answers.verdicts[item] == STALLED and beyond[j] > 0 and beyond[j] >= needed:
        sign, side = (1.0, scaling.high[j]) if query[j] > scaling.high[j] else (-1.0, scaling.low[j])
        answers.verdicts[item], answers.lower[item], answers.offset[item] = OUTSIDE, beyond[j], sign * side
        if answers.normal.size:
            answers.normal[item], answers.normal[item, j] = 0.0, sign


class NearMisses:
    """Queries that are outside by no more than the rounding of the input's type, such as means in float32.

    The verdict stands, as its hyperplane holds. The message says how little it means, and which `tol` to use.
    """

    def __init__(self, problem: Problem, queries: Queries) -> None:
        eps = precision(problem.rows.dtype, queries.array.dtype)
        self.problem, self.type = problem, "float64" if eps == EPS else "float32"
        self.rounding = problem.box.rounding(eps)
        self.length = math.hypot(*self.rounding.tolist())

    def unclear(self, lower: np.ndarray, upper: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Which queries' bounds leave it open whether they miss by rounding alone."""
        return self._barely_separated(lower, normals, among=upper > self.length)

    def advice(self, answers: Answers, scaling: Scaling, stretched: bool) -> str:
        """Sentences for the message. `stretched` says whether the solver measured in stretched columns."""
        if not (answers.verdicts == OUTSIDE).any():
            return ""
        notes = self._on_values(answers, scaling, stretched), self._on_narrow_columns(answers, scaling)
        return " ".join(filter(None, notes))

    def _on_values(self, answers: Answers, scaling: Scaling, stretched: bool) -> str:
        close = (answers.verdicts == OUTSIDE) & (answers.upper <= self.length)
        if not answers.normal.size or not close.any():
            return ""
        near = self._barely_separated(answers.lower, answers.normal, among=close)
        if not (count := np.count_nonzero(near)):
            return ""
        who = "It is" if len(near) == 1 else f"{count} of them {'is' if count == 1 else 'are'}"
        miss, cure = answers.upper[near].max() * scaling.stretch.max(), "raise tol"
        if stretched:
            miss = min(miss, lengths((self.rounding * scaling.stretch)[None])[0])
        if 0 < miss < _COARSEST_TOL * scaling.radius:
            cure += f" to {10 ** np.ceil(np.log10(miss / scaling.radius)):.0e}"
        return f"{who} outside by no more than the rounding of {self.type}; to allow that, {cure}."

    def _on_narrow_columns(self, answers: Answers, scaling: Scaling) -> str:
        """Noise of float32 cannot be told from small units, so it counts, and the user has to judge."""
        box, rows = self.problem.box, self.problem.rows
        near = TOL_FOR_SINGLE_NOISE * scaling.radius
        if (
            precision(rows.dtype) == EPS
            or not ((answers.verdicts == OUTSIDE) & (answers.lower <= near)).any()
        ):
            return ""
        allowed = box.single_noise(TOL_FOR_SINGLE_NOISE)
        suspects = box.narrow() & ~(scaling.flat & (scaling.noise >= allowed))
        if not suspects.any():
            return ""
        tol = f"{TOL_FOR_SINGLE_NOISE:.0e}"
        cure = f" or raise tol to {tol}" if (box.widths <= allowed)[suspects].all() else ", whatever tol is"
        return (
            f"A query may be outside only by the rounding of float32 in {named(suspects, rows.columns)}; "
            f"if that is noise, drop it{cure}."
        )

    def _barely_separated(self, lower: np.ndarray, normals: np.ndarray, among: np.ndarray) -> np.ndarray:
        found = among & (lower <= self.length)
        if found.any():
            found[found] = lower[found] <= abs(normals[found]) @ self.rounding
        return found
