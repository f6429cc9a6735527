"""Which rows to hold: a sample at first, and then those that a pass over all rows finds violated.

The most violated rows of a fine grid are all neighbours, and say hardly more than one of them. So a pass also
cuts the rows into stretches, and brings the worst of each. Where few rows are violated, those that nearly are
come too, since the next point would violate some of them. No choice depends on how the rows are sharded.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parsolve.barrier.held import Held
from parsolve.barrier.parts import Breach, LinearPart, Part, quietly
from parsolve.barrier.problem import Problem
from parsolve.constraints import CheckedSmooth


class Scan(NamedTuple):
    rows: np.ndarray
    """Rows to add, sorted."""
    breach: Breach | None = None
    """At least that of the rows not held. None if the point is so far outside that it was not measured."""


class _Choice(NamedTuple):
    """The worst `most` of a problem's m rows, and the worst violated one in each of `most` stretches."""

    most: int
    m: int

    def among(self, rows: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the sorted `rows` that are chosen, and their `distances`. Ties go to the lower row."""
        if len(rows) <= self.most:
            return rows, distances
        last = np.partition(distances, -self.most)[-self.most]
        chosen = distances > last
        chosen[np.flatnonzero(distances == last)[: self.most - chosen.sum()]] = True
        stretches, worst = rows * self.most // self.m, np.zeros(self.most)
        np.maximum.at(worst, stretches, distances)
        peaks = np.flatnonzero(distances == worst[stretches])
        chosen[peaks[np.diff(stretches[peaks], prepend=-1) > 0]] = True
        return rows[chosen], distances[chosen]


def sample(problem: Problem, count: int) -> np.ndarray:
    """About `count` rows from all over, sorted; besides, as many equations, and all that cannot be cut.

    Small blocks get more than their share, since they often say what a large one cannot.
    """
    if count >= problem.m:
        return np.arange(problem.m)
    rng, chosen = np.random.default_rng(0), [problem.equations[:: 1 + len(problem.equations) // count]]
    for block, span in zip(problem.blocks, problem.spans, strict=True):
        share = max(count * len(span) // problem.m, count // len(problem.spans), 1)
        if share >= len(span) or (isinstance(block, CheckedSmooth) and not block.data):
            chosen.append(np.arange(span.start, span.stop))
        else:  # at random within even stretches, since a fixed stride may fall in step with the rows' order
            places = (np.arange(share) + rng.random(share)) * (len(span) / share)
            chosen.append(span.start + places.astype(np.intp).clip(max=len(span) - 1))
    return joined(*chosen)


def joined(*rows: np.ndarray) -> np.ndarray:
    """The sorted union. NumPy's own hashes the numbers first, which takes ten times as long."""
    ordered = np.sort(np.concatenate(rows))
    return ordered[np.diff(ordered, prepend=-1) > 0]


def scan_point(held: Held, x: np.ndarray, sampled: np.ndarray, count: int, near: float) -> Scan:
    """Up to 2·`count` rows that x violates, or nearly. The breach is measured up to the distance `near`.

    Those of the held rows that were `sampled` show which slacks are small.
    """
    choice, whole = _Choice(count, held.whole.m), held.whole
    if held.m == whole.m:
        return Scan(held.rows[:0], Breach())
    margins = _margins(held, x, sampled, share=count / whole.m + whole.n / len(sampled))
    rows, distances, breaches = whole.shards.collect(
        _at_point, x, held.rows, choice, margins, near, is_pass=True
    )
    rows, _ = choice.among(rows, distances)
    return Scan(rows, Breach(*breaches.max(axis=0)) if np.isfinite(breaches).all() else None)


def scan_ray(held: Held, ray: np.ndarray, count: int) -> np.ndarray:
    """Up to 2·`count` rows that stop `ray`."""
    choice, whole = _Choice(count, held.whole.m), held.whole
    if held.m == whole.m:
        return held.rows[:0]
    rows, _ = choice.among(*whole.shards.collect(_along_ray, ray, held.rows, choice, is_pass=True))
    return rows


def _margins(held: Held, x: np.ndarray, sampled: np.ndarray, share: float) -> dict[range, float]:
    """For each block, the slack below which that `share` of its rows lie, besides the violated ones."""
    (excess,) = held.shards.collect(_excess, x)
    slacks, margins = -excess[np.searchsorted(held.rows, sampled)], {}
    for span in held.whole.spans:
        own = slacks[slice(*np.searchsorted(sampled, (span.start, span.stop)))]
        own = np.sort(own[(own > 0) & (own < np.inf)])
        margins[span] = own[min(int(share * len(own)), len(own) - 1)] if len(own) else 0.0
    return margins


@quietly
def _excess(part: Part, x: np.ndarray) -> tuple[np.ndarray]:
    return (part.excess(x),)


@quietly
def _at_point(
    part: Part, x: np.ndarray, held: np.ndarray, choice: _Choice, margins: Mapping[range, float], near: float
) -> tuple[np.ndarray, ...]:
    excess, margin = part.excess(x), next(margins[span] for span in margins if part.first in span)
    excess[part.own(held)] = -np.inf
    own = np.flatnonzero(~(excess <= -margin))
    distances = excess[own] / part.scale(own)
    distances[np.isnan(distances)] = np.inf  # x has left the domain of the row's function
    worst, breach = distances.max(initial=0), Breach()
    if worst:
        breach = part.breach(x, part.values(x), part.jacobian(x)) if worst <= near else Breach(np.inf)
    return *choice.among(part.first + own, distances), np.array([breach])


@quietly
def _along_ray(
    part: LinearPart, ray: np.ndarray, held: np.ndarray, choice: _Choice
) -> tuple[np.ndarray, ...]:
    own, rates = part.stopping(ray)
    new = ~np.isin(own, part.own(held))
    return choice.among(part.first + own[new], rates[new] / part.scale(own[new]))
