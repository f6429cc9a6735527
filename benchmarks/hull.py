"""One hull query on the ball problems: against nnls, linprog and a matrix-vector product; size and memory."""

import numpy as np
from scipy import optimize

import parsolve as ps
from benchmarks.harness import DATA, Contestant, peak_bytes, race, report, timed
from parsolve.problems.balls import ball

_REPEATS = 3  # after a run that warms up. linprog takes seconds, and runs once after a small problem


def by_nnls(points, query):
    """The distance to the hull, by one nonnegative least squares problem."""
    matrix = np.vstack(((points - query).T, np.ones(len(points))))
    x = optimize.nnls(matrix, np.append(np.zeros(len(query)), 1))[0]
    return np.linalg.norm(matrix[:-1] @ x) / x.sum()


def ours(case, n):
    points, query = ball(case, n)

    def solve():
        with ps.Hull(points, workers=1) as hull:
            return hull.contains(query)

    solve()
    seconds, result = timed(solve, _REPEATS)
    product = timed(lambda: points @ query, _REPEATS)[0]
    return {"seconds": seconds, "inside": result.inside, "passes": result.passes + 1, "product": product}


def nnls(case, n):
    points, query = ball(case, n)
    by_nnls(points, query)
    seconds, distance = timed(lambda: by_nnls(points, query), _REPEATS)
    return {"seconds": seconds, "inside": distance <= 1e-4}


def linprog(case, n):
    points, query = ball(case, n)
    matrix, ends = np.vstack((points.T, np.ones(len(points)))), np.append(query, 1)
    optimize.linprog(np.zeros(200), A_eq=matrix[:, :200], b_eq=ends)
    seconds, result = timed(lambda: optimize.linprog(np.zeros(len(points)), A_eq=matrix, b_eq=ends))
    return {"seconds": seconds, "inside": result.status == 0}


def memory(path, method):
    queries = np.random.default_rng(0).standard_normal((2000 if method == "auto" else 50, 100)) / 20
    ps.Hull(ball("a", 500)[0], backend="mpi").contains(queries[:50], method, max_iter=5)
    before = peak_bytes()
    seconds, _ = timed(lambda: ps.Hull(path, backend="mpi").contains(queries, method, max_iter=5))
    return {"seconds": seconds, "bytes": peak_bytes() - before}


def against(peer, case, n):
    problem = {"case": case, "n": n}
    contestants = {"parsolve": Contestant(ours, problem), peer.__name__: Contestant(peer, problem)}
    mine, theirs = race(contestants, rounds=1).values()
    if mine["inside"] != theirs["inside"]:
        raise SystemExit(f"parsolve and {peer.__name__} disagree on ball-{case}")
    return mine, theirs["seconds"] / mine["seconds"]


def speeds():
    for case in "abcd":
        print(f"ball-{case}, 100,000 x 100, one core, construction included")
        mine, ratio = against(nnls, case, 100_000)
        report("times faster than nnls", ratio, at_least=50 if case == "a" else 7)
        report("passes, with the one that builds the hull", mine["passes"], at_most=4)
        report("time, in matrix-vector products", mine["seconds"] / mine["product"], at_most=5)
        _, ratio = against(linprog, case, 10_000)
        report("at 10,000 points, times faster than linprog", ratio, at_least=150)


def sizes():
    print("ball-d, 100,000 and 1,000,000 points")
    contestants = {str(n): Contestant(ours, {"case": "d", "n": n}) for n in (10**5, 10**6)}
    small, large = race(contestants, rounds=1).values()
    report("ten times the points, times the time", large["seconds"] / small["seconds"], at_most=12)

    print("A .npy file of 500,000 x 100 on two ranks: auto with 2,000 queries, greedy with 50")
    DATA.mkdir(exist_ok=True)
    np.save(path := DATA / "ball.npy", ball("a", 500_000)[0])
    share = path.stat().st_size / 2
    for method in ("auto", "greedy"):
        figures = Contestant(memory, {"path": str(path), "method": method}, ranks=2).run()
        report(f"{method}: a rank's peak over its share", figures["bytes"] / share, at_most=1.3)
    path.unlink()


def main():
    speeds()
    sizes()


if __name__ == "__main__":
    main()
