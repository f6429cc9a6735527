"""The cost ½‖F(x)‖² and its linearization, as the method sees them: each call is a pass over the shards.

Without the user's Jacobian, a column taken by differences with step h has the relative error
max(eps·size / (h‖Jⱼ‖), (bend / ‖Jⱼ‖)²), from rounding and from curvature. Where that is large, h is searched.
"""

import numpy as np
from scipy.linalg import lapack

from parsolve.backends import Max, Shards, Spread, Sum
from parsolve.backends.fields import Triangle
from parsolve.errors import InputError
from parsolve.linalg.differences import central_stencil, forward_stencil
from parsolve.lsq.parts import Part, gram_product
from parsolve.lsq.state import EPS, Point, Sampling
from parsolve.run import Run

Box = tuple[np.ndarray, np.ndarray]

_LEAST_EIGENVALUE = 1e-10  # of JᵀJ for unit columns; below it, errors of 1e-10 in J show in the fit
_FEW_UNKNOWNS = 100  # so few that a matrix-free fit, which cannot tell its condition, assumes the worst
_CHEAP_QR = 1e11  # operations for which a sparse Jacobian may be made dense
_SPARSE = 0.05  # the share of stored entries below which a Jacobian counts as sparse
_REAL_CHANGE = 1e-9  # of the cost; far above the rounding of any reasonable `fun`
_USELESS = 0.1  # a column with this relative error shows nothing about its step
_DECADES = (2, 4, 6, 8, 12, 16, 20, 24, 28, 32)  # by which a difference's step is searched for


class Problem:
    """`jac` is the kind of differences, or None if the user gives the Jacobian. `solver` may change later."""

    def __init__(
        self, run: Run, shards: Shards, x0: np.ndarray, bounds: Box, jac: str | None, solver: str
    ) -> None:
        self.shards, self.x0, self.jac, self.n = shards, x0, jac, len(x0)
        self.lo, self.hi = bounds
        self._stop_point = run.stop_point
        self.by_differences = jac in ("2-point", "3-point")
        count, nonzeros, eps = shards.reduce(Part.survey, into=(Sum(), Sum(), Max()))
        self.space = run.team.space(shards, self.n)
        self.m, self.eps, self._starts_solved = int(count), max(float(eps), EPS), nonzeros == 0
        if self.m == 0:
            raise InputError("there are no residuals: data has no rows, or fun returned an empty array")
        self._fair_error = self.eps**0.45  # of a column by central differences; the best is eps^(2/3)
        self.sampling = Sampling(solver, jac == "3-point", np.full(self.n, np.nan))
        self.typical = np.where(x0, abs(x0), 1.0)
        """All that is known of the unknowns' sizes before the first Jacobian."""

    @property
    def affords_qr(self) -> bool:
        return self.sampling.density > _SPARSE or self.m * self.n**2 < _CHEAP_QR

    def cost(self, x: np.ndarray, *, counted: bool = True) -> float:
        """½‖F(x)‖², or infinity where it is not defined."""
        if not np.isfinite(x).all():
            return np.inf
        self.sampling.nfev += counted
        (cost,) = self.shards.reduce(Part.half_squares, x, into=(Sum(),), is_pass=counted)
        return float(cost) if np.isfinite(cost) else np.inf

    def first_point(self) -> Point:
        cost = self.cost(self.x0, counted=False)
        point = self.linearize(self.x0, cost)
        if not point.is_finite:
            self.shards.reduce(Part.check_jacobian, point.stencil, into=())
        if cost == np.inf or not point.is_finite:
            raise InputError("the squares of the residuals or their derivatives overflow at x0; rescale them")
        if point.size == 0 and not self._starts_solved:
            raise InputError("the squares of the residuals underflow at x0; rescale them")
        return point

    def linearize(self, x: np.ndarray, cost: float, near: Point | None = None) -> Point:
        """The derivatives at `x`. The point before, `near`, helps to choose the differences' steps."""
        point, _ = self._sample(x, cost, near)
        if point.stencil is not None and self.by_differences and cost < np.inf:
            # An unknown at or near zero gives no hint of its units, so its first step may be far off.
            is_first = True if near is None else (near.norms == 0) & (point.norms != 0) & (x == self.x0)
            # Nor does one far from zero, such as a date, whose step may span all that happens in F.
            change = abs(point.stencil[0] - x) * point.norms
            too_long = ~(change < self.eps**0.25 * np.where(x == 0, point.size, point.residual_norm))
            too_short = change < self.eps**0.75 * point.size
            if self._search(point, is_first & (too_long | too_short), self._fair_error):
                point, _ = self._sample(x, cost, point if point.is_finite else near)
        return point

    def _sample(self, x: np.ndarray, cost: float, near: Point | None) -> tuple[Point, np.ndarray]:
        self.sampling.njev += 1
        return self._measure(x, cost, self._stencil(x, near), self.sampling.solver)

    def calibrated(self, point: Point) -> Point:
        """`point` by central differences, whose steps have been checked against rounding and bends."""
        sampling = self.sampling
        sampling.central, sampling.steps, sampling.calibrated_at = True, np.full(self.n, np.nan), point.cost
        new, bends = self._sample(point.x, point.cost, point)
        # Nearly parallel columns need every digit, and long steps give them where F is linear.
        goal = self._fair_error if self.is_well_conditioned(new) else 10 * self.eps
        if self._search(point, self._errors(new, bends, point.size) > goal, goal):
            new, _ = self._sample(point.x, point.cost, point)
        return new

    def is_well_conditioned(self, point: Point) -> bool:
        """Whether errors of the usual size in J's columns leave the space that they span as it is."""
        if point.matrix is None or not point.is_finite:
            return point.solver != "cg" or self.n > _FEW_UNKNOWNS
        live = np.flatnonzero(point.norms)
        columns = point.matrix[:, live] / point.norms[live]
        gram = columns[live] / point.norms[live, None] if point.solver == "gram" else columns.T @ columns
        _, failed = lapack.dpotrf(gram - _LEAST_EIGENVALUE * np.eye(len(live)))
        return not failed

    def for_solver(self, point: Point, solver: str) -> Point:
        """`point`, with the matrix that `solver` needs."""
        if solver != point.solver:
            point, _ = self._measure(point.x, point.cost, point.stencil, solver)
        return point

    def _measure(
        self, x: np.ndarray, cost: float, stencil: np.ndarray | None, solver: str
    ) -> tuple[Point, np.ndarray]:
        """One pass over the Jacobian: the point, and the bends of its differences."""
        n, reduce = self.n, self.shards.reduce
        if solver == "gram":
            fields = (Sum(n), Sum(n, n), Sum(n), Sum())
            gradient, matrix, bends, entries = reduce(Part.gram_sums, x, stencil, into=fields)
            squares, self.sampling.density = matrix.diagonal(), float(entries / (self.m * n))
        elif solver == "tsqr":
            into = (Sum(n), Triangle(n + 1, n + 1), Sum(n))
            gradient, matrix, bends = reduce(Part.triangle_sums, x, stencil, into=into)
            squares = (matrix[:, :n] ** 2).sum(axis=0)
        else:
            gradient, squares, bends = reduce(Part.column_sums, x, stencil, into=[Sum(n)] * 3)
            matrix = None
        return Point(x, cost, gradient, np.sqrt(squares), solver, matrix, stencil), np.sqrt(bends)

    def product(self, point: Point, v: np.ndarray) -> np.ndarray:
        """JᵀJv, for owned slices. A step may take thousands, so a signal or time limit may stop it here."""
        self._stop_point()
        (total,) = self.space.reduce(gram_product, point.x, point.stencil, Spread(v), sums=1)
        return total

    def history_gram(self, points: np.ndarray) -> np.ndarray:
        (gram,) = self.shards.reduce(Part.history_gram, points, into=(Sum(len(points), len(points)),))
        return gram

    def face(self, x: np.ndarray) -> np.ndarray:
        """−1 for an unknown on its lower bound, 1 on its upper bound, and otherwise 0."""
        return np.where(x <= self.lo, -1, x >= self.hi)

    def noise(self, point: Point) -> float:
        """The rounding error to expect in F, as a norm."""
        return 4 * self.eps * point.size

    def cost_noise(self, point: Point) -> float:
        return self.noise(point) * point.residual_norm

    def resolution(self, point: Point) -> float:
        """A change of the cost that is surely real, even if `fun` cancels terms that J does not show."""
        return max(self.cost_noise(point), _REAL_CHANGE * point.cost)

    def probe(self) -> list[float]:
        """A value that tells the user's function from another. At x0 alone, often zero, many would agree."""
        steps = 1e-3 * np.linspace(1, 2, self.n) * self.typical
        points = (self.x0, forward_stencil(self.x0, steps, self.lo, self.hi)[0])
        return [sum(cost for x in points if (cost := self.cost(x, counted=False)) < np.inf)]

    def _stencil(self, x: np.ndarray, near: Point | None) -> np.ndarray | None:
        if not self.by_differences:
            return (x + 1e-30j * np.maximum(abs(x), self.typical))[None] if self.jac else None
        central, found = self.sampling.central, np.maximum(self.sampling.steps, 8 * EPS * abs(x))
        steps = np.where(np.isnan(found), self._usual_steps(x, near, central), found)
        return (central_stencil if central else forward_stencil)(x, steps, self.lo, self.hi)

    def _usual_steps(self, x: np.ndarray, near: Point | None, central: bool) -> np.ndarray:
        influence = np.inf if near is None else near.size / near.norms  # moving so far changes F wholly
        sizes = np.maximum(abs(x), np.fmin(self.typical, influence))
        return sizes * self.eps ** (1 / 3 if central else 1 / 2)

    def _errors(self, point: Point, bends: np.ndarray, size: float) -> np.ndarray:
        """The relative error of each column of a Jacobian by central differences."""
        assert point.stencil is not None
        rounding = self.eps * size / (abs(point.stencil[0] - point.x) * point.norms)
        return np.nan_to_num(np.maximum((bends / point.norms) ** 2, rounding), nan=np.inf, posinf=np.inf)

    def _search(self, point: Point, suspect: np.ndarray, goal: float) -> bool:
        """Try other steps for the `suspect` unknowns, aiming at the error `goal`. Return whether any won."""
        if not suspect.any():
            return False
        x, size = point.x, point.size if point.is_finite else point.residual_norm

        def tried(steps: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            stencil = np.where(which, central_stencil(x, steps, self.lo, self.hi), x)
            sample, bends = self._measure(x, point.cost, stencil, "cg")
            return self._errors(sample, bends, size), sample.norms == 0

        usual = self._usual_steps(x, point if point.is_finite else None, central=True)
        best, is_flat = tried(usual, suspect)
        found, width = usual, self.hi - self.lo
        for sign, searching in ((1, suspect & (usual < width)), (-1, suspect & ~is_flat)):
            for decades in _DECADES:
                if not (searching := searching & (best > goal)).any():
                    break
                steps = usual * 10.0 ** (sign * decades)
                errors, is_flat = tried(steps, searching)
                is_better = searching & (errors < np.minimum(best, _USELESS))
                best, found = np.where(is_better, errors, best), np.where(is_better, steps, found)
                may_go_on = steps < width if sign > 0 else ~is_flat
                # A step of many periods can look good by chance, so useless short ones end no search.
                searching &= may_go_on & (is_better | ((best if sign > 0 else errors) >= _USELESS))
        # Where rounding and bends are both large, only a narrow range of steps serves.
        for factor in (10, 0.1, 3, 1 / 3):
            if (searching := suspect & (self._fair_error < best) & (best < np.inf)).any():
                errors, _ = tried(factor * found, searching)
                is_better = searching & (errors < np.minimum(best, _USELESS))
                best, found = np.where(is_better, errors, best), np.where(is_better, factor * found, found)
        if has_won := bool((found != usual).any()):
            self.sampling.central = True
            self.sampling.steps = np.where(found != usual, found, self.sampling.steps)
        return has_won
