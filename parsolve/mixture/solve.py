"""`fit_mixture`: the front door, and the two stages as one method."""

from typing import Any, Unpack

import numpy as np

from parsolve.data import ArrayRows, Rows, RowsLike, require_finite
from parsolve.errors import InputError, one_of, positive
from parsolve.mixture.cutting_planes import WARM_STARTS, CuttingPlanes
from parsolve.mixture.duals import DualPart
from parsolve.mixture.families import FAMILIES, Family
from parsolve.mixture.polish import Polish
from parsolve.mixture.problem import Problem
from parsolve.mixture.results import Mixture
from parsolve.mixture.state import Centre, Iterate, Support
from parsolve.run import Method, Options, Run, Status, collective

METHODS = ("auto", "apcc", "thesis")
TOL = 1e-9
_WORK = 50  # products per observation and pass, roughly
_CUT_TOL = 1e-8  # from there on, Newton steps gain more than cuts do
_HUGE = 1e60  # beyond it, the fourth powers in Newton's equations could overflow


@collective
def fit_mixture(
    values: RowsLike,
    family: str = "normal",
    scale: RowsLike = 1.0,
    counts: RowsLike = None,
    *,
    method: str = "auto",
    warm_start: str = "shrink",
    tol: float | None = None,
    **options: Unpack[Options],
) -> Mixture:
    """The maximum-likelihood distribution of the means behind `values`, with no grid and no assumed shape.

    Each value is drawn from `family`, "normal" or "poisson", around a mean of its own. `scale` is the normal
    standard deviation: a number, or one for each value. `counts` says how often each value occurred.

    `method` "apcc" is Raupp's cutting planes on every observation, "thesis" is the same with the thesis's
    settings, and "auto" runs "apcc" on a fine histogram. All end with Newton steps on the observations
    themselves. `warm_start`, "shrink" or "gondzio", is how the dual recovers from a cut.

    The status is "converged" once `gap` is at most `tol` (1e-9) times the number of observations.
    """
    with Run(**options) as run:
        team = run.team
        with team.together():
            kind = FAMILIES[one_of(family, "family", FAMILIES)]
            method = one_of(method, "method", METHODS)
            warm_start = one_of(warm_start, "warm_start", WARM_STARTS)
            tol = TOL if tol is None else positive(tol, "tol")
        rows = team.rows(values, "values", ndim=1)
        if not len(rows):
            raise InputError(f"{rows.name} is empty; give at least one observation")
        scales = team.numbers(1.0 if scale is None else scale, "scale")
        if not isinstance(scales, Rows):
            positive(scales, "scale")
        if family == "poisson" and scales != 1.0:
            raise InputError("scale is for the normal family; leave it out for poisson")
        repeats = 1.0 if counts is None else team.rows(counts, "counts", ndim=1)
        scales, repeats = team.paired(rows, scales, repeats)
        names = (rows.name, getattr(scales, "name", "scale"), getattr(repeats, "name", "counts"))
        shards = run.shard(_checked_part, kind, names, method == "auto", rows, scales, repeats, work=_WORK)
        problem = cut_problem = Problem(shards, kind)
        if method == "auto":
            # The histogram's rounding depends on the layout, so the checkpoint is not tied to it.
            bins = (ArrayRows(column, "bins") for column in problem.bins())
            cut_problem = Problem(team.shard(DualPart, kind, *bins, work=10), kind, is_data=False)
        cutting = CuttingPlanes(cut_problem, max(tol, _CUT_TOL), method == "thesis", warm_start)
        settings = {
            "solver": "mixture",
            "family": family,
            "method": method,
            "warm_start": warm_start,
            "tol": tol,
            "scale": None if isinstance(scales, Rows) else scales,
        }
        with cut_problem.shards:
            state = run.iterate(_Stages(cutting, Polish(problem, tol)), settings)
            return _result(run, problem, state)


class _Stages(Method[Centre | Support]):
    """Cutting planes while the state is a `Centre`, then the polish of a `Support`."""

    def __init__(self, cutting: CuttingPlanes, polish: Polish) -> None:
        self.cutting, self.polish = cutting, polish

    def start(self) -> Centre:
        return self.cutting.start()

    def step(self, state: Centre | Support) -> Centre | Support:
        if isinstance(state, Support):
            return self.polish.step(state)
        peaks = self.cutting.step(state)
        return state if peaks is None else self.polish.start(state, peaks)

    def figures(self, state: Iterate) -> dict[str, Any]:
        stage = "cuts" if isinstance(state, Centre) else "polish"
        atoms, weights = state.held()
        means = self.polish.problem.family.means(atoms)
        return {"stage": stage, "cuts": state.cuts, "gap": state.gap, "atoms": means, "weights": weights}

    def save(self, state: Centre | Support) -> dict[str, Any]:
        return vars(state) | ({"duals": self.cutting.save()} if isinstance(state, Centre) else {})

    def restore(self, saved: dict[str, Any]) -> Centre | Support:
        if "duals" not in saved:
            return Support(**saved)
        self.cutting.restore(saved["duals"])
        return Centre(**{name: value for name, value in saved.items() if name != "duals"})


def _result(run: Run, problem: Problem, state: Iterate) -> Mixture:
    atoms, weights = state.held()
    gap, _ = (state.gap, None) if state.status == Status.CONVERGED else problem.certify(atoms, weights)
    means, log_likelihood = problem.posterior(atoms, weights)
    return Mixture(
        atoms=problem.family.means(atoms),
        weights=weights,
        log_likelihood=log_likelihood,
        gap=gap,
        posterior_means=means,
        cuts=state.cuts,
        **run.outcome(state),
    )


def _checked_part(
    start: int, family: Family, names: tuple[str, str, str], merge_ties: bool, *columns: np.ndarray | float
) -> DualPart:
    """The part for the values, scales and counts from row `start` on, if they have a likelihood."""
    values, scales, counts = np.broadcast_arrays(*(np.asarray(column, float) for column in columns))
    values_name, scales_name, counts_name = names

    def refuse(wrong: np.ndarray, column: np.ndarray, name: str, cure: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{name} has {column[row]:.15g} in row {start + row} (counting from 0); {cure}")

    for column, name in zip((values, scales, counts), names, strict=True):
        require_finite(column, name, start)
        refuse(np.abs(column) > _HUGE, column, name, f"rescale the data to below {_HUGE:g}")
    refuse(scales <= 0, scales, scales_name, "a scale is a standard deviation and must be positive")
    refuse(scales < 1 / _HUGE, scales, scales_name, f"rescale the data to above {1 / _HUGE:g}")
    refuse(counts < 0, counts, counts_name, "a count must be zero or positive")
    if family.name == "poisson":
        wrong = (values < 0) | (values != np.floor(values))
        refuse(wrong, values, values_name, "a Poisson value must be a whole number, zero or more")
    return DualPart(start, family, family.coordinates(values), scales, counts, merge_ties)
