"""Where a line o + t * d leaves the hull: Newton's method on the distance f(t) from its points to the hull.

f is convex, and zero where the line is inside. The search starts where the line leaves the bounding box, and
projects that point on the hull as working_set.py does, keeping the support throughout. Once a pass shows that
the normal n separates, t moves back to the hyperplane n @ x = max(n @ v). No greater t is in the hull, so the
search ends at the first point that is inside, and the last hyperplane is the proof. It steps only from points
that are clearly outside, so that hyperplane crosses the line even if the line runs along a face.

If n @ d <= 0, or t would fall below the box, the line misses. The search then goes on *sideways*: it measures
distances from the whole line, so that its normals are orthogonal to d.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parsolve.hull.auto.subproblems import Solutions, Subproblems
from parsolve.hull.auto.working_set import NOISE, PATIENCE, SEPARATE, WorkingSet
from parsolve.hull.problem import Problem, Queries
from parsolve.hull.rounding import EPS, Box
from parsolve.hull.scaling import Scaling, lengths
from parsolve.hull.state import INSIDE, OUTSIDE, STALLED, ShootingState, Supports
from parsolve.hull.verdicts import offsets, plane_terms, query_levels, separate

_CLEAR = 0.1  # of the distance: a smaller gap says little about the hull, so the projection goes on first
# A line that starts in a flat column's noise, and moves by no more than so many noises while it crosses the
# box, is taken to stay there. A direction that is the difference of two near points drifts that much.
_DRIFT = 32
_ROUNDINGS = 8  # of the origin's size, by which its line's points are off


class Lines(NamedTuple):
    """A row or entry per line. Its points are `centre + bases + position * headings`."""

    origins: np.ndarray
    bases: np.ndarray
    """Where it leaves the range of `columns`, the column in which it moves fastest."""
    headings: np.ndarray
    """Of length 1 in the scaled columns, without any drift in flat ones."""
    columns: np.ndarray
    floors: np.ndarray
    """The position at which it enters that range."""
    leads: np.ndarray
    """The position of the base, counted from the origin."""
    speeds: np.ndarray
    """The change of position for a unit of t."""

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The lines' points, relative to the centre. A large offset costs them no digits."""
        return self.bases + positions[:, None] * self.headings


class Shooting(WorkingSet[ShootingState]):
    """An item is inside once its last point is found. `normal` and `offset` hold its latest hyperplane."""

    state_type = ShootingState
    takes_shortcuts = False

    def __init__(
        self, problem: Problem, origins: Queries, directions: Queries, tol: float, exclude: np.ndarray | None
    ) -> None:
        count = len(directions) if len(origins) == 1 else len(origins)
        super().__init__(problem, self._starts, count, tol, SEPARATE, exclude=exclude)
        self.origins, self.directions, scaling = origins, directions, self.scaling
        self.centred = Scaling(
            Box(scaling.low - scaling.centre, scaling.high - scaling.centre), scaling.noise
        )

    def start(self) -> ShootingState:
        answers, count = super().start(), self.count
        return ShootingState(
            **vars(answers), positions=np.full(count, np.nan), sideways=np.zeros(count, bool)
        )

    def steps(self, state: ShootingState) -> tuple[np.ndarray, np.ndarray]:
        """Each line's t, and its point there. They are NaN if it misses, or has not been started."""
        everyone = np.arange(self.count)
        lines = self._lines(everyone)
        steps = np.where(state.sideways, np.nan, lines.leads + state.positions) / lines.speeds
        return steps, lines.origins + steps[:, None] * self.directions.take(everyone % len(self.directions))

    def opened(self, state: ShootingState, items: np.ndarray, width: int) -> Supports:
        """The first hyperplane is a side of the box."""
        lines, scaling = self._lines(items), self.scaling
        columns = lines.columns
        signs = np.sign(lines.headings[np.arange(len(items)), columns])
        state.positions[items], state.normal[items] = 0.0, 0.0
        state.normal[items, columns] = signs
        state.offset[items] = np.where(signs > 0, scaling.high[columns], -scaling.low[columns])
        return super().opened(state, items, width)

    def subproblems(self, state: ShootingState, rows: np.ndarray, shares: np.ndarray) -> Subproblems:
        items = state.supports.items
        lines, sideways = self._lines(items), state.sideways[items]
        points, asked = lines.at(state.positions[items]), np.arange(len(items))
        batch = Subproblems(self.centred, self.scale, points, asked, rows, shares, self.accuracy)
        along = lines.headings * self.scale * sideways[:, None] if sideways.any() else None
        return replace(batch, origin=self.scaling.centre, along=along)

    def accept(self, state: ShootingState, found: Solutions) -> None:
        items = state.supports.items
        origins, sideways = self.origins.take(items % len(self.origins)), state.sideways[items]
        blur = _ROUNDINGS * EPS * lengths((origins - self.scaling.centre) * self.scale)
        blurred = (found.distances <= blur) & (found.upper <= self.tol * self.scaling.reach(origins))
        state.verdicts[items[~sideways & (blurred | (found.distances <= self.target))]] = INSIDE
        state.verdicts[items[sideways & (found.distances <= NOISE)]] = STALLED

    def judge(self, state: ShootingState, heights: np.ndarray) -> None:
        judged = state.supports.only(slice(len(heights)))
        items, lines, normals = judged.items, self._lines(judged.items), 0.0 - judged.slopes
        gaps, rates = query_levels(judged.planes) - heights, np.vecdot(normals, lines.headings)
        planes = plane_terms(self.scaling, lines.origins, normals)
        positions, sideways = state.positions[items], state.sideways[items]

        clear = ~sideways & (gaps * judged.gains >= _CLEAR * judged.distances) & (gaps > 0)
        steps = clear & (rates > 0) & (positions > lines.floors)
        with np.errstate(over="ignore"):
            back = positions[steps] - gaps[steps] / rates[steps]
        state.positions[items[steps]] = np.maximum(back, lines.floors[steps])
        state.normal[items[steps]], state.offset[items[steps]] = (
            normals[steps],
            offsets(planes, heights)[steps],
        )
        state.sideways[items[clear & ~steps]] = True
        judged.distances[clear], judged.idle[clear] = np.inf, 0  # these are views of the open items

        # The hyperplane must clear the line wherever that is in the box, though rounding tilts it.
        blur = (self.problem.dimension + 4) * EPS * np.vecdot(abs(normals), abs(lines.headings))
        tilts = (abs(rates) + blur) * np.maximum(abs(lines.leads), abs(lines.leads + lines.floors))
        missed = items[sideways]
        proved = separate(state, missed, planes[sideways], heights[sideways], tilts[sideways])
        state.normal[missed], state.verdicts[missed[proved]] = normals[sideways], OUTSIDE

        spent = judged.idle >= PATIENCE
        near = ~sideways & (state.upper[items] <= self.tol * self.scaling.reach(lines.origins))
        spent &= state.verdicts[items] != OUTSIDE
        state.verdicts[items[spent]] = np.where(near[spent], INSIDE, STALLED)

    def _starts(self, items: np.ndarray) -> np.ndarray:
        return self.scaling.centre + self._lines(items).bases

    def _lines(self, items: np.ndarray) -> Lines:
        origins = self.origins.take(items % len(self.origins))
        headings, each = self.directions.take(items % len(self.directions)), np.arange(len(items))
        sizes = abs(headings).max(axis=1)
        headings /= sizes[:, None]
        speeds = lengths(headings * self.scale)
        headings /= speeds[:, None]
        columns = abs(headings * self.scale).argmax(axis=1)
        rates, low, high = headings[each, columns], self.centred.low[columns], self.centred.high[columns]
        floors = (low - high) / abs(rates)
        if (scaling := self.scaling).any_flat:
            drifts = scaling.flat & (abs(headings * floors[:, None]) <= _DRIFT * scaling.noise)
            headings[drifts & (scaling.to_box(origins) == 0) & ~scaling.flat[columns, None]] = 0.0
            speeds *= (rest := lengths(headings * self.scale))
            headings, rates, floors = headings / rest[:, None], rates / rest, floors * rest
        bases, sides = origins - self.scaling.centre, np.where(rates > 0, high, low)
        leads = (sides - bases[each, columns]) / rates
        bases += leads[:, None] * headings
        bases[each, columns] = sides
        return Lines(origins, bases, headings, columns, floors, leads, sizes * speeds)
