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
_TINY, _HUGE = 1e-60, 1e60  # beyond them, the fourth powers in Newton's equations could overflow
_MOST_TRIALS = 1e15  # not far beyond it, floating-point numbers skip whole numbers


@collective
def fit_mixture(
    values: RowsLike,
    family: str = "normal",
    scale: RowsLike = 1.0,
    counts: RowsLike = None,
    *,
    exposure: RowsLike = None,
    trials: RowsLike = None,
    method: str = "auto",
    warm_start: str = "shrink",
    tol: float | None = None,
    **options: Unpack[Options],
) -> Mixture:
    """The maximum-likelihood distribution of the means behind `values`, with no grid and no assumed shape.

    Each value is drawn from `family` with a mean of its own. A "normal" value has the standard deviation
    `scale`. A "poisson" value counts the events in its `exposure` (1 if not given), and its mean is the rate
    for a unit of exposure. A "binomial" value counts the successes in its `trials`, and its mean is the
    chance of one. Each of the three is a number, or one for each value. `counts` says how often each row
    occurred.

    `method` "apcc" is Raupp's (1998) cutting planes on every observation, "thesis" is the same with her own
    settings, and "auto" runs "apcc" on a fine histogram. All end with Newton steps on the observations
    themselves. `warm_start`, "shrink" or "gondzio", is how the dual recovers from a cut.

    The status is "converged" once `gap` is at most `tol` (1e-9) times the number of observations.

    >>> fit = ps.fit_mixture([-0.5, 0, 0.5, 10], scale=1)
    >>> fit.status, fit.posterior_means.round(3)[-1].item(), fit.weights.round(3).tolist()
    ('converged', 10.0, [0.75, 0.25])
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
        given = {"scale": None if scales == 1.0 else scales, "exposure": exposure, "trials": trials}
        with team.together():
            _check_noise_arguments(kind, [name for name, value in given.items() if value is not None])
        noise = scales
        if family != "normal" and given[kind.noise] is not None:
            noise = team.numbers(given[kind.noise], kind.noise)
        if not isinstance(noise, Rows):
            positive(noise, kind.noise)
        repeats = 1.0 if counts is None else team.rows(counts, "counts", ndim=1)
        noise, repeats = team.paired(rows, noise, repeats)
        names = (rows.name, getattr(noise, "name", kind.noise), getattr(repeats, "name", "counts"))
        shards = run.shard(_checked_part, kind, names, method == "auto", rows, noise, repeats, work=_WORK)
        problem = cut_problem = Problem(shards, kind)
        if method == "auto":
            # The histogram's rounding depends on the layout, so the checkpoint is not tied to it.
            bins = (ArrayRows(column, "bins") for column in problem.bins())
            cut_problem = Problem(team.shard(DualPart, kind, *bins, work=10), kind, is_data=False)
        cutting = CuttingPlanes(cut_problem, max(tol, _CUT_TOL), method == "thesis", warm_start)
        settings: dict[str, object] = {
            "solver": "mixture",
            "family": family,
            "method": method,
            "warm_start": warm_start,
            "tol": tol,
            "scale": 1.0,
        }
        if given[kind.noise] is not None:
            settings[kind.noise] = None if isinstance(noise, Rows) else noise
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


def _check_noise_arguments(family: Family, given: list[str]) -> None:
    for owner in FAMILIES.values():
        if owner is not family and owner.noise in given:
            raise InputError(
                f"{owner.noise} is for the {owner.name} family; leave it out for {family.name}, "
                f"or choose the family {owner.name}"
            )
    if family.name == "binomial" and not given:
        raise InputError("the binomial family needs trials: a number, or one for each value")


def _checked_part(
    start: int, family: Family, names: tuple[str, str, str], merge_ties: bool, *columns: np.ndarray | float
) -> DualPart:
    """The part for the values, noise and counts from row `start` on, if they have a likelihood."""
    values, noise, counts = np.broadcast_arrays(*(np.asarray(column, float) for column in columns))
    values_name, noise_name, counts_name = names

    def refuse(wrong: np.ndarray, column: np.ndarray, name: str, cure: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{name} has {column[row]:.15g} in row {start + row} (counting from 0); {cure}")

    for column, name in zip((values, noise, counts), names, strict=True):
        require_finite(column, name, start)
        refuse(np.abs(column) > _HUGE, column, name, f"rescale the data to below {_HUGE:g}")
    refuse(counts < 0, counts, counts_name, "a count must be zero or positive")
    if family.name == "normal":
        refuse(noise <= 0, noise, noise_name, "a scale is a standard deviation and must be positive")
    else:
        refuse(noise <= 0, noise, noise_name, f"{family.noise} must be positive, so leave out rows with none")
        wrong = (values < 0) | (values != np.floor(values))
        events = "successes" if family.name == "binomial" else "events"
        refuse(
            wrong, values, values_name, f"a value counts {events} and must be a whole number, zero or more"
        )
    if family.name == "binomial":
        wrong = (noise != np.floor(noise)) | (noise > _MOST_TRIALS)
        refuse(wrong, noise, noise_name, f"trials must be a whole number, at most {_MOST_TRIALS:g}")
        refuse(values > noise, values, values_name, "the successes cannot outnumber the trials")
    refuse(noise < _TINY, noise, noise_name, f"rescale the data to above {_TINY:g}")
    return DualPart(start, family, *family.bumps(values, noise), counts, merge_ties)
