"""The evidence of `parsolve hull`: convex weights for the upper bounds, hyperplanes for the lower."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data import ArrayRows, Block, File, Named, Rows, as_rows, dense, match_columns, row_order
from parsolve.evidence import Finding, in_blocks

EPS = float(np.finfo(np.float64).eps)
_SINGLE_EPS = float(np.finfo(np.float32).eps)
_PRODUCTS_AT_ONCE = 2**22
_SUM_ERROR = 1e-12  # allowed in the sum of convex weights
_MORE_ROUNDINGS = 64  # that a distance may have had, beside one for each column
_LEAST_UNIT = 1e-100  # of the farthest query, whose square must not overflow
# What makes a column flat, as docs/hull.md states it: roundings of its values, and shares of the widest.
_ROUNDINGS = 8
_NARROW, _SMALL_UNITS, _SINGLE_NARROW = 1e-13, 1e-8, 1e-5
_DRIFT = 32  # noises of a flat column, by which a line may move there while it crosses the box


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    points = as_rows(inputs["points"], "points")
    rows = read_queries(inputs["queries"], points)
    queries = rows.array
    if "directions" in inputs:
        directions = _read_directions(inputs["directions"], points, rows)
        yield from _check_lines(points, dense(queries), directions, inputs["tol"], fields)
        return
    status, weights = fields["status"], fields["weights"]
    inside, outside, tol = status == "inside", status == "outside", inputs["tol"]
    lower, upper, decided = fields["distance_lower"], fields["distance_upper"], inside | outside
    known = np.isin(status, ("inside", "outside", "stalled", "limit", "interrupted"))
    fits = weights.shape == (len(queries), len(points)) and np.array_equal(fields["inside"], inside)
    yield Finding(fits and known.all(), f"the result has {len(status)} queries, its inputs {len(queries)}")
    if not fits:
        return

    residuals = mixed(points, weights, queries)
    distances, radii = norms(residuals), farthest(points, queries)
    noise = distance_noise(points, radii)
    slack = flat_slack(points, tol)
    counted = norms(denoised(residuals, slack))
    yield Finding(is_convex(weights[decided]), "the weights are nonnegative and sum to 1")
    yield every(inside, counted <= tol * radii + noise, f"inside queries are reproduced to {tol:g} R")
    follows = (counted - noise <= upper) & (upper <= distances + noise)
    yield every(decided, follows, "upper bounds follow from the weights")

    normals, offsets = fields["normal"], fields["offset"]
    tops, levels = np.full(len(queries), np.nan), np.vecdot(normals, queries)
    tops[outside] = support(points, normals[outside], np.zeros(points.shape[1]))
    separates = (tops <= offsets) & (offsets < levels)
    yield every(outside, separates, "outside queries have normal @ point <= offset < normal @ query")
    blur = noise + (points.shape[1] + 4) * EPS * np.vecdot(abs(normals), abs(queries))
    proved = np.where(outside, (levels - tops) / norms(normals) + blur, 0.0)
    yield every(decided, (lower >= 0) & (lower <= proved), "lower bounds follow from the hyperplanes")

    if "distance" in fields:
        allowed = tol * radii + 2 * noise
        found = fields["distance"]
        tight = (counted - allowed <= found) & (found <= distances + allowed) & (counted - lower <= allowed)
        yield every(decided, tight, f"distances are right to {tol:g} R")
        near = norms(denoised(fields["point"] - queries - residuals, slack)) <= allowed + EPS * norms(queries)
        yield every(decided, near, "nearest points are those of the weights")


def _check_lines(
    points: Rows, origins: np.ndarray, directions: np.ndarray, tol: float, fields: dict[str, Any]
) -> Iterator[Finding]:
    """Weights put each line's point in the hull, and a hyperplane keeps the rest of the line out."""
    status, weights, normals, offsets = (fields[name] for name in ("status", "weights", "normal", "offset"))
    hits, misses = status == "converged", status == "outside"
    count = len(directions) if len(origins) == 1 else len(origins)
    known = np.isin(status, ("converged", "outside", "stalled", "limit", "interrupted"))
    fits = weights.shape == (count, len(points)) and len(directions) in (1, count)
    yield Finding(fits and known.all(), f"the result has {len(status)} lines, its inputs {count}")
    if not fits:
        return

    origins, directions = np.broadcast_arrays(origins, directions)
    moves, radii = fields["step"][:, None] * directions, farthest(points, origins)
    slack, (low, high) = flat_slack(points, tol), box(points)
    with np.errstate(all="ignore"):
        crossing = ((high - low) / abs(directions)).min(
            axis=1, initial=np.inf, where=(slack == 0) & (directions != 0)
        )
        drifts = abs(directions) * crossing[:, None] <= _DRIFT * slack
    residuals = denoised(mixed(points, weights, origins) - moves * ~(drifts & (slack > 0)), slack)
    reproduced = norms(residuals) <= tol * radii + distance_noise(points, radii)
    yield Finding(is_convex(weights[hits]), "the weights are nonnegative and sum to 1")
    yield every(hits, reproduced, f"points at origin + step * direction are reproduced to {tol:g} R")
    sizes = abs(origins) + abs(moves)
    on_line = (abs(fields["point"] - origins - moves) <= _ROUNDINGS * EPS * sizes).all(axis=1)
    yield every(hits, on_line, "points lie on their lines")

    tops = np.full(count, np.nan)
    tops[hits | misses] = support(points, normals[hits | misses], np.zeros(points.shape[1]))
    yield every(hits | misses, tops <= offsets, "hyperplanes have normal @ point <= offset")
    levels, rates = np.vecdot(normals, origins), np.vecdot(normals, directions)
    blur = (points.shape[1] + _MORE_ROUNDINGS) * EPS * np.vecdot(abs(normals), sizes + np.maximum(-low, high))
    crosses = (rates > 0) & (levels + fields["step"] * rates >= offsets - 2 * blur)
    yield every(hits, crosses, "lines cross their hyperplanes outward at the step")
    with np.errstate(all="ignore"):  # beyond this step, some column is out of the points' range
        spans = np.maximum(abs(low - origins), abs(high - origins)) / abs(directions)
    reach = spans.min(axis=1, initial=np.inf, where=directions != 0)
    yield every(
        misses, offsets < levels - abs(rates) * reach, "lines that miss stay beyond their hyperplanes"
    )


def every(chosen: np.ndarray, holds: np.ndarray, claim: str) -> Finding:
    """A claim about the chosen queries, with the first that fails it."""
    failed = np.flatnonzero(chosen & ~holds)
    tail = f"; not so for {len(failed)}, first query {failed[0]}" if len(failed) else ""
    return Finding(not len(failed), f"{np.count_nonzero(chosen)} {claim}{tail}")


def read_queries(file: File, points: Rows) -> ArrayRows:
    rows = as_rows(file, "queries", ndim=None)
    array = dense(rows.read(0, len(rows)))
    array = array if array.ndim == 2 else array.reshape(-1, points.shape[1])
    queries = ArrayRows(array, rows.name, rows.columns)
    queries.labels, queries.ids = rows.labels, rows.ids
    return match_columns(queries, points)


def _read_directions(given: File | list[float], points: Rows, origins: Rows) -> np.ndarray:
    if not isinstance(given, File):
        return np.reshape(given, (-1, points.shape[1]))
    rows = read_queries(given, points)
    order = row_order(Named(origins.name, origins.ids), Named(rows.name, rows.ids))
    return dense(rows.array if order is None else rows.array[order])


def distance_noise(points: Rows, radii: np.ndarray) -> np.ndarray:
    return (points.shape[1] + _MORE_ROUNDINGS) * EPS * radii


def box(points: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and greatest value."""
    low, high = np.full(points.shape[1], np.inf), np.full(points.shape[1], -np.inf)
    for _, block in in_blocks(points):
        low = np.minimum(low, dense(block.min(axis=0)).ravel())
        high = np.maximum(high, dense(block.max(axis=0)).ravel())
    return low, high


def flat_slack(points: Rows, tol: float) -> np.ndarray:
    """The miss that each column allows: none, unless the column is flat by the rules of the manual."""
    low, high = box(points)
    widths, roundings = high - low, _ROUNDINGS * np.maximum(-low, high)
    widest = widths.max(initial=0, where=widths > EPS * roundings)
    if not widest:
        return np.zeros(len(widths))
    noise = np.maximum(EPS * roundings, _NARROW * widest)
    if points.dtype.kind == "f" and points.dtype.itemsize <= 4 and tol >= _SINGLE_EPS:
        narrow = (widths > 0) & (widths <= _SINGLE_NARROW * widest)
        narrow &= (widths <= noise) | (widths > _SMALL_UNITS * widest)
        single = np.maximum(_SINGLE_EPS * roundings, narrow * _SINGLE_NARROW * widest)
        noise = np.maximum(noise, np.minimum(single, tol * widest / 4))
    return np.where(widths <= noise, widths + noise, 0.0)


def denoised(residuals: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Each entry moved toward zero by its column's slack."""
    return residuals - np.clip(residuals, -slack, slack)


def is_convex(weights: sp.csr_array) -> np.bool_:
    return np.all(weights.data >= 0) & np.all(abs(weights.sum(axis=1) - 1) <= _SUM_ERROR)


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(vectors, axis=1, initial=0.0)


def mixed(points: Rows, weights: sp.csr_array, queries: np.ndarray) -> np.ndarray:
    """`weights @ points - queries` for weights that sum to 1, without cancellation far from the origin."""
    origin, total, columns = first_point(points), np.zeros(queries.shape), weights.tocsc()
    for rows, block in shifted(points, origin):
        total += dense(columns[:, rows] @ block)
    return total - (queries - origin)


def support(
    points: Rows, normals: np.ndarray, origin: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray:
    """For each normal, the greatest `normal @ (point - origin)`, over all points or those in a mask."""
    tops = np.full(len(normals), -np.inf)
    for rows, block in shifted(points, origin):
        block = block if among is None else block[among[rows]]
        for some in _runs(len(normals), block):
            tops[some] = np.maximum(tops[some], (block @ normals[some].T).max(axis=0, initial=-np.inf))
    return tops


def farthest(points: Rows, queries: np.ndarray) -> np.ndarray:
    """R: each query's distance to the farthest point."""
    origin = first_point(points)
    moved, radii = queries - origin, np.zeros(len(queries))
    for _, block in shifted(points, origin):
        unit = max(abs(block).max(), _LEAST_UNIT * abs(moved).max(initial=0)) or 1.0
        block = block / unit
        lengths = (block * block).sum(axis=1)[:, None]
        for some in _runs(len(queries), block):
            query = moved[some] / unit
            squares = (lengths - 2 * (block @ query.T)).max(axis=0) + np.vecdot(query, query)
            radii[some] = np.maximum(radii[some], unit * np.sqrt(np.maximum(squares, 0)))
    return radii


def first_point(points: Rows) -> np.ndarray:
    return dense(points.read(0, 1))[0]


def shifted(points: Rows, origin: np.ndarray) -> Iterator[tuple[slice, Block]]:
    """Blocks of `points - origin`. A sparse one stays sparse, and is cut so that it stays small."""
    for rows, block in in_blocks(points):
        if isinstance(block, np.ndarray):
            yield rows, block - origin
            continue
        step = max(1, _PRODUCTS_AT_ONCE // max(1, int(np.count_nonzero(origin))))
        for first in range(0, block.shape[0], step):
            piece = sp.csr_array(block[first : first + step])
            repeated = sp.csr_array(np.ones((piece.shape[0], 1))) @ sp.csr_array(origin[None])
            yield slice(rows.start + first, rows.start + first + piece.shape[0]), piece - repeated


def _runs(count: int, block: Block) -> Iterator[slice]:
    step = max(1, _PRODUCTS_AT_ONCE // max(1, block.shape[0]))
    return (slice(first, first + step) for first in range(0, count, step))
