"""`mpirun -n 2 python unlike.py`: every solver on ranks that round differently.

Rank 1 takes older OpenBLAS and NumPy code, as on a mixed partition. Each rank writes what it got from every
case to `rank-N.pickle` in the current folder, for test_cluster_unlike.py to judge.
"""

import os

if __name__ == "__main__" and "1" in (os.environ.get("PMI_RANK"), os.environ.get("PMIX_RANK")):
    os.environ["OPENBLAS_CORETYPE"] = "Sandybridge"
    os.environ["NPY_DISABLE_CPU_FEATURES"] = "X86_V3 X86_V4 AVX2 FMA3 AVX512F"

import pickle
import signal
import sys
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import descent
import numpy as np

import parsolve as ps
from parsolve.cli import main

HULL_METHODS = ("auto", "triangle", "greedy", "away", "spg", "spherical", "spherical-h")
PROJECTIONS = ("pps", "ppsa", "sirt", "cav", "drop", "pcs", "pcsa", "pos")


def problems():
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(40, 40)))[0] for _ in range(2))
    narrow = rng.normal(size=(1500, 40)) @ (left * np.logspace(0, -5.4, 40)) @ right
    A, t = rng.normal(size=(300, 12)), np.linspace(0, 4, 200)
    return SimpleNamespace(
        narrow=narrow,
        narrow_side=narrow @ (1e3 * rng.normal(size=40)) + 1e-4 * rng.random(1500),
        A=A,
        b=A @ rng.normal(size=12) + 0.1 + rng.random(300),
        t=t,
        y=3 * np.exp(-0.7 * t) + 0.01 * rng.normal(size=200),
        queries=np.array([A[:30].mean(axis=0), 3 * A[0], -3 * A[1]]),
        values=np.repeat([-2.0, 2.0], 100) + rng.normal(size=200),
    )


def decay(x, t, y):
    return x[0] * np.exp(-x[1] * t) - y


def cases(p, world):
    """Each case's name, and the function that gives its value."""
    mpi, last = {"backend": "mpi"}, world.rank == world.size - 1
    mine = slice(100, None) if last else slice(100)
    system, lock = ps.Linear(p.A, upper=p.b), threading.Lock()
    feasible = partial(ps.feasible_point, system, **mpi)
    slow = partial(feasible, method="pps", tol=0, max_iter=9)

    yield "narrow", lambda: ps.feasible_point(ps.Linear(p.narrow, upper=p.narrow_side), **mpi)
    yield "infeasible", lambda: ps.feasible_point(ps.Linear(p.A, upper=p.b - 9), **mpi)
    for method in PROJECTIONS:
        yield f"feasible {method}", partial(feasible, method=method, max_iter=30)
    parts = [ps.local_rows(whole[mine]) for whole in (p.A, p.b, np.arange(1.0, 301))]
    yield (
        "local rows",
        lambda: ps.feasible_point(ps.Linear(parts[0], upper=parts[1]), weights=parts[2], **mpi),
    )
    merit = (lambda x: world.allreduce(x @ x)), (lambda x: x)
    yield "superiorized", partial(feasible, method="pps", superiorize=merit, max_iter=5)

    def unpicklable(x, t, y):
        with lock:
            return decay(x, t, y)

    for method in ("auto", "lm", "mdiis", "diis"):
        fit = partial(ps.least_squares, unpicklable, [1, 1], method=method, covariance=True, **mpi)
        yield f"fit {method}", partial(fit, data=(p.t, p.y))

    yield "linear program", lambda: ps.minimize(np.ones(12), system, **mpi)
    # The cost is itself collective, and each rank holds half of it.
    cost = {"cost": lambda x: world.allreduce(x @ x / 4), "jac": lambda x: world.allreduce(x / 2)}
    yield "smooth program", lambda: ps.minimize(constraints=system, **cost, **mpi)
    for method in ("auto", "apcc"):
        yield f"mixture {method}", partial(ps.fit_mixture, p.values, method=method, **mpi)

    with ps.Hull(ps.local_rows(p.A[mine]), **mpi) as hull:
        for method in HULL_METHODS:
            yield f"hull {method}", partial(hull.contains, p.queries, method, max_iter=40)
    with ps.Hull(p.A, **mpi) as hull:
        yield "projection", partial(hull.project, p.queries)
    with ps.Hull(p.A[:, :3], **mpi) as hull:
        yield "vertices", hull.vertices
    classifier = ps.NearestHullClassifier(**mpi).fit(p.A, p.A[:, 0] > 0)
    yield "classes", partial(classifier.predict, p.A[:9])
    yield "engine", partial(descent.solve, steps=20, **mpi)

    def at_third(action):
        return (lambda progress: progress.iteration == 3 and action()) if last else None

    def fail(*_):
        raise ZeroDivisionError("planted fault")

    yield "stopped", partial(slow, callback=at_third(lambda: True))
    yield (
        "signalled",
        partial(slow, callback=at_third(partial(signal.raise_signal, signal.SIGUSR1)), checkpoint="ck"),
    )
    yield "resumed", partial(slow, checkpoint="ck")
    yield "unbroken", slow
    yield "failing callback", partial(slow, callback=at_third(fail))
    yield (
        "failing function",
        partial(ps.least_squares, fail if last else decay, [1, 1], data=(p.t, p.y), **mpi),
    )
    yield "other checkpoint", partial(feasible, checkpoint="ck")
    yield "other tol", partial(feasible, tol=1e-6 * (1 + last))

    def command():
        words = ["parsolve", "feasible", "A.npy", "--upper", "b.npy", "--out", "result.npz"]
        with mock.patch.object(sys, "argv", words):
            try:
                main()
            except SystemExit as stop:
                return stop.code

    yield "command", command

    def unnoticed():
        with mock.patch("parsolve.backends.mpi.team.arithmetic", int):
            return ps.feasible_point(ps.Linear(p.narrow, upper=p.narrow_side), **mpi)

    yield "unnoticed", unnoticed


if __name__ == "__main__":
    from mpi4py import MPI

    sys.modules["sklearn"] = None  # the classifier works without it, and it is slow to import
    world = MPI.COMM_WORLD
    p = world.bcast(problems())
    if world.rank == 0:
        np.save("A.npy", p.A)
        np.save("b.npy", p.b)
    found = {"problems": p, "rounding": (p.narrow.T @ p.narrow).tobytes()}
    for name, case in cases(p, world):
        try:
            found[name] = case()
        except Exception as error:
            found[name] = error
    Path(f"rank-{world.rank}.pickle").write_bytes(pickle.dumps(found))
