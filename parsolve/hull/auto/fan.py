"""A shortcut in few dimensions: the simplices between one of the points, the apex, and the facets.

Qhull (Barber, Dobkin and Huhdanpaa, 1996) proposes the facets. With the apex at the origin, a query u is a
combination u = sum(c_j * corner_j) of a facet's corners. If some c_j < 0, the walk goes on to the neighbour
that lacks corner j. Otherwise the ray to u passes through this facet. Then the query is inside if
sum(c) <= 1, and else beyond the facet's hyperplane.
"""

import numpy as np

from parsolve.hull.auto.shortcuts import Proposals, Shortcut
from parsolve.hull.scaling import Scaling
from parsolve.jit import strict_kernel

_THINNEST = 1e-10  # of the product of its edges: a simplex with less volume has no useful inverse
_ON_WALL = 1e-13  # a coefficient may be this negative, so that rounding cannot send a walk back and forth
_CELLS = 2**12  # of directions. A walk starts where the last one from its cell ended


class Fan(Shortcut):
    """Raises `QhullError` if the points do not span the columns that are not flat."""

    def __init__(self, scaling: Scaling, scale: np.ndarray, rows: np.ndarray, points: np.ndarray) -> None:
        from scipy.spatial import ConvexHull

        super().__init__(scaling, scale, rows, points)
        live, self.width = ~scaling.flat, 2 * len(scale)
        self.apex = int(np.linalg.norm(self.points - self.points.mean(axis=0), axis=1).argmin())
        moved = (self.points - self.points[self.apex])[:, live]
        hull = ConvexHull(moved)
        self.corners, self.neighbours = hull.simplices.astype(np.int64), hull.neighbors.astype(np.int64)
        edges = moved[self.corners]
        self.solid = abs(np.linalg.det(edges)) > _THINNEST * np.linalg.norm(edges, axis=2).prod(axis=1)
        edges[~self.solid] = np.eye(len(moved.T))
        self.inverses = np.zeros((*self.corners.shape, len(scale)))
        self.inverses[:, :, live] = np.linalg.inv(edges).mT
        self.normals = np.zeros((len(edges), len(scale)))
        self.normals[:, live] = hull.equations[:, :-1]
        self.heights = np.full(len(edges), np.inf)
        """For each row of `slopes()`, as in `Proposals`. Only a pass can tell."""

    def slopes(self) -> np.ndarray:
        """Minus the facets' unit normals in the caller's units, bit for bit as `propose` gives them."""
        nothing = np.zeros(self.normals.shape)
        return self._solutions(nothing, nothing, nothing, self.normals.copy()).slopes

    def propose(self, queries: np.ndarray) -> Proposals:
        residuals = self.scaling.placed(queries, self.scale)
        facets, places, weights = _walk(
            residuals, self.points, self.apex, self.corners, self.neighbours, self.inverses, self.solid
        )
        found = self._solutions(queries, weights, residuals, self.normals.take(facets, axis=0))
        return Proposals(found, self.rows[places], self.heights[facets])


@strict_kernel  # its loops are too short for vector code
def _walk(
    queries: np.ndarray,
    points: np.ndarray,
    apex: int,
    corners: np.ndarray,
    neighbours: np.ndarray,
    inverses: np.ndarray,
    solid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each query's facet, and the points and weights of a convex combination. `queries` become residuals.

    A walk also ends at a simplex that is not solid. Mostly the apex lies on its facet, which then separates.
    """
    (count, d), size = queries.shape, corners.shape[1]
    facets, places = np.empty(count, np.int64), np.empty((count, size + 1), np.int64)
    weights, u = np.empty((count, size + 1)), np.empty(d)
    starts, levels = np.full(_CELLS, solid.argmax()), _CELLS ** (1 / size) / 2
    radix = int(2 * levels + 1)
    for i in range(count):
        extent, cell = 1e-300, 0
        for j in range(d):
            u[j] = queries[i, j] - points[apex, j]
            extent = max(extent, abs(u[j]))
        factor = levels / extent
        for j in range(d):
            cell = cell * radix + int(u[j] * factor + levels)
        cell %= _CELLS
        simplex = facet = starts[cell]
        for _ in range(len(corners)):
            simplex, least, leaving = facet, -_ON_WALL, -1
            for k in range(size):
                c = 0.0
                for j in range(d):
                    c += inverses[simplex, k, j] * u[j]
                weights[i, k] = max(c, 0.0)
                if c < least:
                    least, leaving = c, k
            if leaving < 0:
                break
            facet = neighbours[simplex, leaving]
            if not solid[facet]:
                break
        starts[cell], facets[i], total = simplex, facet, 0.0
        for k in range(size):
            total += weights[i, k]
        share = 1 / max(total, 1.0)
        for k in range(size):
            places[i, k], weights[i, k] = corners[simplex, k], weights[i, k] * share
        places[i, size], weights[i, size] = apex, max(1 - total, 0.0)
        for j in range(d):
            point = 0.0
            for k in range(size + 1):
                point += weights[i, k] * points[places[i, k], j]
            queries[i, j] = point - queries[i, j]
    return facets, places, weights
