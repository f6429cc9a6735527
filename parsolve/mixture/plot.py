"""A fit over its data, above the gradient function that certifies it."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, pdtr

from parsolve.data import Named, RowsLike, as_rows, in_row_order, vector
from parsolve.mixture import kernels
from parsolve.mixture.families import FAMILIES
from parsolve.mixture.parts import Part
from parsolve.mixture.results import Mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BARS, _POINTS, _SCALES = 80, 600, 50


def draw(
    figure: "Figure", fit: Mixture, values: RowsLike, family: str, scale: RowsLike, counts: RowsLike
) -> None:
    """Fill a Matplotlib figure. The other arguments are those that `fit` came from."""
    rows, kind = as_rows(values, "values", ndim=1), FAMILIES[family]
    named, values = Named(rows.name, rows.row_names()), vector(rows, "values")
    scales = vector(in_row_order(named, scale, "scale"), "scale", len(values))
    counts = vector(1.0 if counts is None else in_row_order(named, counts, "counts"), "counts", len(values))
    typical = np.quantile(scales, (np.arange(_SCALES) + 0.5) / _SCALES, weights=counts, method="inverted_cdf")
    low, high = _view(values, counts, np.median(typical))
    if family == "poisson":
        step = np.ceil((high - low) / _BARS)
        edges = np.arange(max(np.floor(low), 0), high + step, step) - 0.5
        below = np.where(edges > 0, pdtr(np.floor(edges[:, None]).clip(0), fit.atoms) @ fit.weights, 0)
    else:
        edges = np.linspace(low, high, _BARS + 1)
        below = np.mean([ndtr((edges[:, None] - fit.atoms) / s) @ fit.weights for s in typical], axis=0)

    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    observed, _ = np.histogram(values, edges, weights=counts / counts.sum())
    top.stairs(observed / np.diff(edges), edges, fill=True, color="0.8", label="data")
    top.plot((edges[1:] + edges[:-1]) / 2, np.diff(below) / np.diff(edges), label="fitted density")
    top.set_title(f"{fit.status}: log-likelihood {fit.log_likelihood:.4f}, gap {fit.gap:.2g}")
    top.set_ylabel("density")
    top.legend()
    stems = top.twinx()
    stems.vlines(fit.atoms, 0, fit.weights, color="C3")
    stems.set_ylim(bottom=0)
    stems.set_ylabel("weight of atom", color="C3")

    means = np.union1d(np.linspace(max(low, kind.lowest), high, _POINTS), fit.atoms.clip(low, high))
    part = Part(0, kind, kind.coordinates(values), scales, counts, merge_ties=True)
    fitted = kernels.times(part.tiles, kind.coordinates(fit.atoms), fit.weights)
    heights = kernels.transposed(
        part.tiles, kind.coordinates(means), part.counts / np.maximum(fitted, 1e-100)
    )
    bottom.axhline(0, color="0.6", linewidth=0.8)
    bottom.plot(means, heights - counts.sum())
    bottom.plot(fit.atoms, np.zeros(len(fit.atoms)), ".", color="C3")
    bottom.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(1e-4 * counts.sum())), linscale=2)
    bottom.set(xlabel="value, or mean", ylabel="gradient function", xlim=(edges[0], edges[-1]))


def _view(values: np.ndarray, counts: np.ndarray, scale: float) -> tuple[float, float]:
    """The range of the values, without outliers so far off that they would hide the rest."""
    low, high = np.quantile(values, (0.05, 0.95), weights=counts, method="inverted_cdf")
    spread = max(high - low, 3 * scale, 1e-9 * abs(high))
    near = values[(counts > 0) & (values >= low - 3 * spread) & (values <= high + 3 * spread)]
    margin = max(scale, spread / 20)
    return near.min() - margin, near.max() + margin
