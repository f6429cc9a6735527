"""Hulls on everyday shapes of work, each beside the few lines of SciPy that would otherwise do it.

All is on one core, with construction included. A peer is warmed up and repeated as often as parsolve.
"""

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from scipy.spatial import ConvexHull, Delaunay

import parsolve as ps
from benchmarks.harness import Contestant, race, report, timed

_SAMPLED_LINES, _SAMPLED_MIXTURES = 4, 20_000


def hull(points):
    return ps.Hull(points, workers=1)


def warm(action, repeats=3):
    action()
    return timed(action, repeats)


def lines(peer):
    rng = np.random.default_rng(0)
    points, (origins, directions) = rng.standard_normal((10_000, 20)), rng.standard_normal((2, 1000, 20))
    origins *= 0.3
    if not peer:
        seconds, result = warm(lambda: hull(points).shoot(origins, directions), 1)
        return {"seconds": seconds, "check": result.step[:_SAMPLED_LINES].sum(), "passes": result.passes}

    def step(origin, direction):
        matrix = np.block([[points.T, -direction[:, None]], [np.ones(len(points)), 0]])
        cost, bounds = np.append(np.zeros(len(points)), -1), [(0, None)] * len(points) + [(None, None)]
        options = {"presolve": False}  # it finds nothing in dense rows, and takes most of the time
        return optimize.linprog(cost, A_eq=matrix, b_eq=[*origin, 1], bounds=bounds, options=options).x[-1]

    seconds, steps = warm(lambda: list(map(step, origins[:_SAMPLED_LINES], directions)), 1)
    return {"seconds": seconds * len(origins) / _SAMPLED_LINES, "check": sum(steps)}


def few(peer):
    rng = np.random.default_rng(0)
    points = rng.random((4, 198))
    queries = rng.dirichlet(np.ones(4), 100_000) @ points + 0.01 * rng.standard_normal((100_000, 198))
    if not peer:
        seconds, result = warm(lambda: hull(points).project(queries))
        return {"seconds": seconds, "check": result.weights[:100].toarray()[:, 0].sum()}
    heavy = 1e4  # the weight of the row that makes the weights sum to 1
    matrix = np.vstack((points.T, np.full(4, heavy)))
    sides = np.column_stack((queries[:_SAMPLED_MIXTURES], np.full(_SAMPLED_MIXTURES, heavy)))
    seconds, weights = warm(lambda: [optimize.nnls(matrix, side)[0] for side in sides])
    return {"seconds": seconds * len(queries) / len(sides), "check": np.array(weights)[:100, 0].sum()}


def gamut(peer, grid):
    rng, axis = np.random.default_rng(0), np.linspace(-3, 3, 64)
    points, queries = rng.standard_normal((600, 3)), rng.standard_normal((64**3, 3))
    if grid:  # in this order, Qhull's walk from one query to the next is at its shortest
        queries = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    seconds, inside = warm(
        lambda: Delaunay(points).find_simplex(queries) >= 0 if peer else hull(points).contains(queries).inside
    )
    return {"seconds": seconds, "check": inside.sum()}


def corners(peer):
    points = np.random.default_rng(0).lognormal(size=(100_000, 5))
    seconds, rows = warm(lambda: ConvexHull(points).vertices if peer else hull(points).vertices())
    return {"seconds": seconds, "check": rows.sum()}


def seven(n):
    points = np.random.default_rng(0).standard_normal((n, 7))
    hull(points[:2000]).vertices()
    seconds, rows = timed(lambda: hull(points).vertices())
    return {"seconds": seconds, "vertices": len(rows)}


def documents(count=18_050, words=23_000, length=20):
    """TF-IDF rows of unit length, with words drawn by Zipf's law."""
    odds = 1 / np.arange(1, words + 1)
    drawn = np.random.default_rng(0).choice(words, count * length, p=odds / odds.sum())
    rows = sp.csr_array((np.ones(len(drawn)), (np.arange(len(drawn)) // length, drawn)), (count, words))
    rows.data *= 1 + np.log((1 + count) / (1 + np.bincount(rows.indices)[rows.indices]))
    return sp.csr_array(sp.diags_array((rows * rows).sum(axis=1) ** -0.5) @ rows)


def centroid(peer):
    """Of 1,000 rows, on their own hull. nnls gets only the columns that they use."""
    points = documents()[:1000]
    query = points.mean(axis=0)
    if not peer:
        seconds, result = warm(lambda: hull(points).project(query), 1)
        return {"seconds": seconds, "check": result.weights.max()}
    used = np.flatnonzero(query)
    matrix, side = np.vstack((points[:, used].toarray().T, np.ones(1000))), np.append(query[used], 1)
    optimize.nnls(matrix[:, :50], side)
    seconds, (weights, _) = timed(lambda: optimize.nnls(matrix, side))
    return {"seconds": seconds, "check": weights.max()}


def text():
    rows = documents()
    points, query, spread = rows[:18_000], rows[:1000].mean(axis=0), rows[:3000].mean(axis=0)
    more, found = warm(lambda: hull(points).project(rows[18_000:]), 1)
    middle, inside = timed(lambda: hull(points).project(query))
    overruns = [timed(lambda s=s: hull(points).project(spread, time_limit=s))[0] - s for s in (0.5, 1, 2)]
    undecided = np.sum(found.status != "outside") + (not inside.inside)
    return {"more": more, "centroid": middle, "undecided": undecided, "overrun": max(overruns)}


def small():
    points = np.random.default_rng(0).standard_normal((32, 6))
    query = points.mean(axis=0)
    return {"seconds": warm(lambda: hull(points).contains(query), 1001)[0]}


def ties():
    return {"passes": hull(np.eye(400)).project(np.zeros(400)).passes}


def against_peer(function, **arguments):
    """Parsolve's time over the peer's."""
    names = {"parsolve": False, "peer": True}
    contestants = {name: Contestant(function, {"peer": peer, **arguments}) for name, peer in names.items()}
    ours, theirs = race(contestants, rounds=1).values()
    if not np.isclose(ours["check"], theirs["check"], rtol=1e-7, atol=0):
        raise SystemExit(f"parsolve and its peer disagree on {function.__name__}")
    return ours["seconds"] / theirs["seconds"]


def main():
    print(
        f"1,000 lines through 10,000 points in 20 dimensions; linprog is scaled from {_SAMPLED_LINES} lines"
    )
    report("shoot: times faster than linprog", 1 / against_peer(lines), at_least=50)
    print(f"100,000 mixtures of 4 points in 198 dimensions; nnls is scaled from {_SAMPLED_MIXTURES:,}")
    report("few: time over that of a loop of nnls", against_peer(few), at_most=0.5)
    print("262,144 queries on 600 points in 3 dimensions; the vertices of 100,000 points in 5")
    report("gamut, on a grid: time over Qhull's", against_peer(gamut, grid=True), at_most=4)
    report("gamut, at random: time over Qhull's", against_peer(gamut, grid=False), at_most=4)
    report("corners: time over Qhull's", against_peer(corners), at_most=4)
    print("The vertices of 10,000 and of 100,000 normal points in 7 dimensions")
    less, more = race({str(n): Contestant(seven, {"n": n}) for n in (10**4, 10**5)}, rounds=1).values()
    report("ten times the points, times the time", more["seconds"] / less["seconds"], at_most=15)
    print("18,000 TF-IDF rows of 23,000 words")
    report("centroid of 1,000 rows: times faster than nnls", 1 / against_peer(centroid), at_least=1)
    (found,) = race({"all rows": Contestant(text)}, rounds=1).values()
    report("50 more rows and the centroid, on all rows: seconds", found["more"] + found["centroid"])
    report("of those, without a verdict", found["undecided"], at_most=0)
    report("seconds beyond time_limit, on the centroid of 3,000", found["overrun"], at_most=1)
    print("Ties, and a small call")
    report("passes to project on the 400 rows of the identity", Contestant(ties).run()["passes"], at_most=10)
    report(
        "ms to build and ask 32 points in 6 dimensions", 1e3 * Contestant(small).run()["seconds"], at_most=0.4
    )


if __name__ == "__main__":
    main()
