"""`fit_mixture`: the front door, and the two stages as one method."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from parsolve.data import ArrayRows, Rows
from parsolve.errors import InputError, one_of, positive
from parsolve.mixture.centres import WARM_STARTS, Centre, CuttingPlanes, Iterate
from parsolve.mixture.duals import Duals
from parsolve.mixture.families import FAMILIES
from parsolve.mixture.opening import Observations
from parsolve.mixture.polish import Polish, Support
from parsolve.mixture.problem import Sample
from parsolve.run import Method, Options, Result, Run, Status, collective

METHODS = ("auto", "apcc", "thesis")
TOL = 1e-9
_WORK = 50  # products per observation and pass, roughly
_CUT_TOL = 1e-8  # from there on, Newton steps gain more than cuts do


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixture(Result):
    """A mixing distribution. Without a verdict it is the best one found, and `gap` still holds for it."""

    atoms: np.ndarray
    """The means that have weight, in increasing order."""
    weights: np.ndarray
    log_likelihood: float
    """With all constants."""
    gap: float
    """No mixing distribution has a log-likelihood above `log_likelihood + gap`."""
    posterior_means: np.ndarray
    """One for each row of `values`."""
    cuts: int
    """How many cutting planes the oracle supplied."""


@collective
def fit_mixture(
    values: Any,
    family: str = "normal",
    scale: Any = 1.0,
    counts: Any = None,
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
        shards = run.shard(Observations, kind, rows, scales, repeats, names, method == "auto", work=_WORK)
        sample = cut_sample = Sample(shards, kind)
        if method == "auto":
            # The histogram's rounding depends on the layout, so the checkpoint is not tied to it.
            bins = (ArrayRows(column, "bins") for column in sample.bins())
            cut_sample = Sample(team.shard(Duals, kind, *bins, work=10), kind, is_data=False)
        cutting = CuttingPlanes(cut_sample, max(tol, _CUT_TOL), method == "thesis", warm_start)
        settings = {
            "solver": "mixture",
            "family": family,
            "method": method,
            "warm_start": warm_start,
            "tol": tol,
            "scale": None if isinstance(scales, Rows) else scales,
        }
        with cut_sample.shards:
            state = run.iterate(_Stages(cutting, Polish(sample, tol)), settings)
            return _result(run, sample, state)


class _Stages(Method[Any]):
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
        atoms, weights = _held(state)
        means = self.polish.sample.family.means(atoms)
        return {"stage": stage, "cuts": state.cuts, "gap": state.gap, "atoms": means, "weights": weights}

    def save(self, state: Centre | Support) -> dict[str, Any]:
        return vars(state) | ({"duals": self.cutting.save()} if isinstance(state, Centre) else {})

    def restore(self, saved: dict[str, Any]) -> Centre | Support:
        if "duals" not in saved:
            return Support(**saved)
        self.cutting.restore(saved["duals"])
        return Centre(**{name: value for name, value in saved.items() if name != "duals"})


def _held(state: Iterate) -> tuple[np.ndarray, np.ndarray]:
    return state.atoms[state.weights > 0], state.weights[state.weights > 0]


def _result(run: Run, sample: Sample, state: Iterate) -> Mixture:
    atoms, weights = _held(state)
    gap = state.gap if state.status == Status.CONVERGED else sample.certify(atoms, weights)[0]
    means, values = sample.shards.collect(Observations.report, atoms, weights, is_pass=True)
    return Mixture(
        atoms=sample.family.means(atoms),
        weights=weights,
        log_likelihood=float(values.sum()),
        gap=gap,
        posterior_means=means,
        cuts=state.cuts,
        **run.outcome(state),
    )
