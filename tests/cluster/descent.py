"""A small solver for the cluster tests: least squares by a fixed number of gradient steps.

Its state also sums all iterates, so one step that is lost, repeated or changed shows in the result.
As a script, `descent.py BACKEND` solves in the current folder: a first run makes the file `running`, and
dawdles for as long as that is there.
"""

import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsolve.engine import Method, Run, State, Status, Sum

STEPS = 400
A = np.random.default_rng(5).normal(size=(90, 6))
B = np.random.default_rng(6).normal(size=90)


def keep(start, *blocks):
    return blocks


def gradient(part, x):
    a, b = part
    return (a.T @ (a @ x - b),)


@dataclass
class Walk(State):
    x: np.ndarray
    trail: np.ndarray
    steps: int = 0


class Descent(Method):
    state_type, max_iter = Walk, 10**9

    def __init__(self, shards, shape, steps, gradient):
        self.shards, (self.m, self.n), self.steps, self.gradient = shards, shape, steps, gradient

    def start(self):
        return Walk(np.zeros(self.n), np.zeros(self.n))

    def step(self, state):
        (slope,) = self.shards.reduce(self.gradient, state.x, into=[Sum(self.n)])
        x, done = state.x - slope / (4 * self.m), state.steps + 1 == self.steps
        return Walk(x, state.trail + x, state.steps + 1, status=Status.CONVERGED if done else None)


def solve(a=A, b=B, steps=STEPS, gradient=gradient, **options):
    with Run(**options) as run:
        rows = run.team.rows(a, "a")
        shards = run.shard(keep, rows, run.team.rows(b, "b", ndim=1))
        state = run.iterate(
            Descent(shards, rows.shape, steps, gradient), {"solver": "descent", "steps": steps}
        )
        return run.outcome(state) | {
            "x": state.x.tolist(),
            "trail": state.trail.tolist(),
            "team": run.team.size,
        }


def assert_right(result, a=A, b=B, steps=STEPS):
    """Compare with the same recurrence in plain NumPy."""
    x = trail = np.zeros(a.shape[1])
    for _ in range(steps):
        x = x - a.T @ (a @ x - b) / (4 * len(a))
        trail = trail + x
    assert (result["status"], result["iterations"]) == ("converged", steps)
    np.testing.assert_allclose([result["x"], result["trail"]], [x, trail], rtol=1e-10, atol=1e-13)


def until(condition, what, seconds=60):
    """The first true value of `condition()`."""
    deadline = (began := time.monotonic()) + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what() if callable(what) else what}"
        time.sleep(0.03 + (time.monotonic() - began) / 40)
    return value


def records(folder):
    """What each process of each run of this script has written, oldest first."""
    paths = sorted(Path(folder).glob("record-*.json"), key=lambda path: path.stat().st_mtime_ns)
    return [json.loads(path.read_text()) for path in paths]


def dawdle(progress):
    if progress.iteration == 3:
        Path("running").touch()
    time.sleep(0.2 * Path("running").exists())


if __name__ == "__main__":
    fresh = not os.path.exists("walk.ck")
    result = solve(backend=sys.argv[1], workers=2, checkpoint="walk.ck", callback=dawdle if fresh else None)
    Path(f"record-{os.getpid()}.json").write_text(json.dumps(result))
    sys.exit(75 if result["resumable"] else 0)
