"""The evidence of `parsolve classify`: a point of the winning hull that no other class's hull can beat.

Each class's weights give a point of its hull. Its distance is an upper bound, and the hyperplane that is
normal to it and touches the class gives a lower bound.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.data import Rows, as_rows, dense
from parsolve.evidence import Finding, in_blocks
from parsolve.evidence.hull import (
    denoised,
    distance_noise,
    every,
    farthest,
    first_point,
    flat_slack,
    is_convex,
    mixed,
    norms,
    read_queries,
    support,
)

_NEAR = 1e-6  # of R: this near a hull, the rounding of the weights can spoil the normal altogether
_TINY = 1e-300  # stands in for a length of zero


def check(inputs: dict[str, Any], fields: dict[str, Any]) -> Iterator[Finding]:
    points = as_rows(inputs["train"], "train")
    test, classes = read_queries(inputs["test"], points), np.unique(np.asarray(points.labels))
    queries, decided = test.array, ~np.isin(fields["status"], ("stalled", "limit", "interrupted"))
    shape = len(queries), len(points)
    fits = fields["weights"].shape == shape and np.array_equal(classes, fields["classes"])
    yield Finding(fits, f"the result is for the inputs' {len(queries)} queries and {len(classes)} classes")
    if not fits:
        return

    origin, radii = first_point(points), farthest(points, queries)
    slack = flat_slack(points, inputs["tol"])
    noise = distance_noise(points, radii) + norms(slack[None])
    (lower, upper), convex = np.empty((2, len(classes), len(queries))), True
    for c, name in enumerate(classes):
        members = points.labels == name
        weights = sp.csr_array(fields["weights"] @ sp.diags_array(members.astype(np.float64)))
        convex &= bool(is_convex(weights[decided]))
        residuals = mixed(points, weights, queries)
        upper[c] = norms(residuals)
        normals = -denoised(residuals, slack)
        normals /= np.maximum(norms(normals), _TINY)[:, None]
        if (near := (upper[c] > noise) & (upper[c] < _NEAR * radii)).any():
            normals[near] = _square_to_faces(points, weights[near], normals[near])
        gaps = np.vecdot(normals, queries - origin) - support(points, normals, origin, members)
        # Rounding of the weights tilts the normal, the more the nearer the hull is.
        tilt = np.minimum(upper[c], noise * (radii / np.maximum(upper[c], _TINY)))
        lower[c] = np.maximum(0, gaps + tilt + noise)
    yield Finding(convex, "each class's weights are nonnegative and sum to 1")
    bounded = (abs(fields["distance_upper"].T - upper) <= noise) & (lower >= fields["distance_lower"].T)
    yield every(decided, bounded.all(axis=0), "queries' distance bounds follow from their weights")

    allowed, factor = inputs["tol"] * radii + 2 * noise, 2 if inputs["method"] == "witness" else 1
    won = np.where(classes[:, None] == fields["label"], upper, np.inf).min(axis=0)
    yield every(decided, abs(fields["distance"] - won) <= allowed, "distances are those to the labels' hulls")
    claim = "labels have the nearest hull" + (", within a factor of 2" if factor == 2 else "")
    yield every(decided, won <= factor * (lower.min(axis=0) + allowed), claim)
    if "accuracy" in fields:
        accuracy = np.mean(fields["label"] == test.labels)
        yield Finding(abs(accuracy - fields["accuracy"]) <= 1e-12, f"the accuracy is {accuracy:.2%}")


def _square_to_faces(points: Rows, weights: sp.csr_array, normals: np.ndarray) -> np.ndarray:
    """Each unit normal, turned to be orthogonal to the face of the points that have weight."""
    used, pieces = np.unique(weights.indices), []
    for rows, block in in_blocks(points):
        pieces.append(dense(block[used[(rows.start <= used) & (used < rows.stop)] - rows.start]))
    table, turned = np.vstack(pieces), normals.copy()
    for i, normal in enumerate(turned):
        own = slice(weights.indptr[i], weights.indptr[i + 1])
        face = table[np.searchsorted(used, weights.indices[own][weights.data[own] > 0])]
        along = np.linalg.qr((face[1:] - face[:1]).T).Q
        for _ in range(2):  # the second round removes the rounding of the first
            normal -= along @ (normal @ along)
    return turned / np.maximum(norms(turned), _TINY)[:, None]
