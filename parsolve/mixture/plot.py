"""A fit over its data, above the gradient function that certifies it."""

from typing import TYPE_CHECKING

import numpy as np

from parsolve.data import Named, RowsLike, as_rows, in_row_order, vector
from parsolve.mixture import kernels
from parsolve.mixture.families import FAMILIES
from parsolve.mixture.parts import Part
from parsolve.mixture.results import Mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BARS, _POINTS = 80, 600
_LEVELS = 400  # quantiles of the noise that stand for all rows; fewer would make a density of events jagged


def draw(
    figure: "Figure", fit: Mixture, values: RowsLike, family: str, noise: RowsLike, counts: RowsLike
) -> None:
    """Fill a Matplotlib figure. `fit` came from the rest, with `noise` as its scale, exposure or trials."""
    rows, kind = as_rows(values, "values", ndim=1), FAMILIES[family]
    named, values = Named(rows.name, rows.row_names()), vector(rows, "values")
    noise = vector(in_row_order(named, 1.0 if noise is None else noise, kind.noise), kind.noise, len(values))
    counts = vector(1.0 if counts is None else in_row_order(named, counts, "counts"), "counts", len(values))
    typical = np.quantile(noise, (np.arange(_LEVELS) + 0.5) / _LEVELS, weights=counts, method="inverted_cdf")
    median = typical[_LEVELS // 2]
    if family == "normal":
        estimates, label = values, "value, or mean"
        low, high = _view(estimates, counts, median)
        edges = np.linspace(low, high, _BARS + 1)
    else:
        estimates = values / noise
        label = "value / exposure, or rate" if family == "poisson" else "value / trials, or chance"
        low, high = _view(estimates, counts, 1 / median)
        low, high = max(low, 0), min(high, 1 if family == "binomial" else np.inf)
        step = np.ceil((high - low) * median / _BARS)  # a bar holds whole values of a typical row
        edges = (np.arange(np.floor(low * median), high * median + step + 0.5, step) - 0.5) / median
    levels, repeats = np.unique(typical, return_counts=True)
    below = (
        repeats / _LEVELS @ [kind.below(edges[:, None], fit.atoms, level) @ fit.weights for level in levels]
    )

    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    observed, _ = np.histogram(estimates, edges, weights=counts / counts.sum())
    top.stairs(observed / np.diff(edges), edges, fill=True, color="0.8", label="data")
    top.plot((edges[1:] + edges[:-1]) / 2, np.diff(below) / np.diff(edges), label="fitted density")
    top.set_title(f"{fit.status}: log-likelihood {fit.log_likelihood:.4f}, gap {fit.gap:.2g}")
    top.set_ylabel("density")
    top.legend()
    stems = top.twinx()
    stems.vlines(fit.atoms, 0, fit.weights, color="C3")
    stems.set_ylim(bottom=0)
    stems.set_ylabel("weight of atom", color="C3")

    means = np.union1d(np.linspace(low, high, _POINTS), fit.atoms.clip(low, high))
    part = Part(0, kind, *kind.bumps(values, noise), counts, merge_ties=True)
    fitted = kernels.times(part.tiles, kind.coordinates(fit.atoms), fit.weights)
    heights = kernels.transposed(
        part.tiles, kind.coordinates(means), part.counts / np.maximum(fitted, 1e-100)
    )
    bottom.axhline(0, color="0.6", linewidth=0.8)
    bottom.plot(means, heights - counts.sum())
    bottom.plot(fit.atoms, np.zeros(len(fit.atoms)), ".", color="C3")
    bottom.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(1e-4 * counts.sum())), linscale=2)
    bottom.set(xlabel=label, ylabel="gradient function", xlim=(edges[0], edges[-1]))


def _view(values: np.ndarray, counts: np.ndarray, scale: float) -> tuple[float, float]:
    """The range of the values, without outliers so far off that they would hide the rest."""
    low, high = np.quantile(values, (0.05, 0.95), weights=counts, method="inverted_cdf")
    spread = max(high - low, 3 * scale, 1e-9 * abs(high))
    near = values[(counts > 0) & (values >= low - 3 * spread) & (values <= high + 3 * spread)]
    margin = max(scale, spread / 20)
    return near.min() - margin, near.max() + margin
