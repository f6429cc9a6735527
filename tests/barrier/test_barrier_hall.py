"""Hall's (1992) problems and tables."""

import numpy as np
import pytest

import parsolve as ps
from parsolve.barrier.functions import SmoothCost
from parsolve.barrier.hall import Inequalities, Point
from parsolve.barrier.problem import Problem
from parsolve.constraints import check_constraints
from parsolve.problems.hall import p1, p2, p3
from parsolve.run import Run

PROBLEMS = {"P1": p1(), "P2": p2(), "P2a": p2(rows=2)} | {f"P3 {rho}": p3(rho) for rho in (2.5, 1.5, 1.1)}
X2 = -0.17114630, 0.82345745, 1.31899470, -0.29663456


def solve(problem, start, **options):
    return ps.minimize(
        problem.cost, problem.constraints, start, jac=problem.jac, hess=problem.hess, **options
    )


def assert_solved(problem, result):
    assert result.status == "converged", result.message
    np.testing.assert_allclose(result.x, problem.x, atol=1e-7)
    np.testing.assert_allclose(result.multipliers, problem.multipliers, atol=2e-6)


@pytest.fixture
def point_of():
    with Run(workers=1) as run:

        def point(problem, x):
            x, box = np.array(x), np.repeat([[-np.inf], [np.inf]], len(x), axis=1)
            cost = SmoothCost(run.team, problem.cost, problem.jac, problem.hess, box)
            return Point(
                Inequalities(
                    Problem(
                        run, cost, check_constraints(run.team, problem.constraints, None, x0=x).blocks, box, x
                    ),
                    x,
                ),
                x,
            )

        yield point


@pytest.mark.parametrize(
    ("name", "method"),
    [
        (name, method)
        for name in PROBLEMS
        for method in ("auto", "1a", "1b", "2a", "2b")
        if name != "P2" or method in ("auto", "2b")  # its inactive constraint slows every version alike
    ],
)
def test_every_start_reaches_the_optimum_and_its_multipliers(name, method):
    # Phase 1 takes all starts to about the same point, and these runs take up to 250 steps from there.
    is_slow = method[0] == "1" or (name == "P2" and method != "auto")
    for start in PROBLEMS[name].starts[: 1 if is_slow else None]:
        assert_solved(PROBLEMS[name], solve(PROBLEMS[name], start, method=method))


@pytest.mark.parametrize("name", ["P1", "P2"])
def test_auto_needs_neither_hessians_nor_a_feasible_start(name):
    problem = PROBLEMS[name]
    rows = ps.Convex(problem.constraints.g, problem.constraints.jac)
    assert_solved(problem, ps.minimize(problem.cost, rows, np.full(len(problem.x), -20), jac=problem.jac))


@pytest.mark.parametrize(
    ("name", "floor", "starts", "counts", "last_r"),
    [
        ("P1", 10, slice(None), [4, 2, 4, 4, 19], [10, 48.24, 10, 10, 10]),
        ("P1", 100, slice(4, 5), [7], [100]),
        ("P2a", 10, slice(None), [2, 3, 2, 3, 3], [10.28, 10, 10.71, 10, 10]),
        ("P2", 10, slice(None), [2, 3, 3, 3, 3], [11.74, 10, 10, 10, 10]),
    ],
)
def test_phase_one_matches_tables_6_1_to_6_3(point_of, name, floor, starts, counts, last_r):
    for start, count, printed in zip(PROBLEMS[name].starts[starts], counts, last_r, strict=True):
        point, steps = point_of(PROBLEMS[name], start), 0
        while np.linalg.norm(point.gradient(r := point.entry_r(floor))) > 0.01:
            point, steps = point.centred(r), steps + 1
        assert (steps, r) == (count, pytest.approx(printed, rel=1e-3))


@pytest.mark.parametrize(
    ("name", "start", "alpha", "rows", "rel"),
    [
        (
            "P1",
            (4.346030, 3.581093, 0.643451),
            0.9,
            {1: (41.1850, 4.425550), 10: (7.6805, 1.679273), 39: (0.1238, 0.077136)},
            2e-3,
        ),
        ("P2a", X2, 0.95, {1: (9.40335, 0.945616), 10: (4.71914, 0.543095), 39: (0.83709, 0.11265)}, 1e-4),
        ("P3 2.5", (2.562545, 1.914455), 0.9, {1: (8.346680,), 10: (2.293559,), 30: (0.238476,)}, 1e-4),
        (
            "P3 1.5",
            (2.817665, 0.970771),
            0.9,
            {1: (7.448944, 0.39326), 10: (1.387242, 0.13137), 30: (0.122390, 0.01509)},
            1e-3,
        ),
        (
            "P3 1.1",
            (2.899786, 0.659091),
            0.9,
            {1: (6.375596, 0.47545), 10: (0.660884, 0.15100), 30: (0.033537, 0.01713)},
            1e-3,
        ),
    ],
    ids=["A-2", "A-4", "A-6", "A-7", "A-8"],
)
def test_short_steps_match_the_printed_r_and_distance(point_of, name, start, alpha, rows, rel):
    point, found = point_of(PROBLEMS[name], start), {}
    for k in range(1, max(rows) + 1):
        point = point.moved(point.sqp_step(alpha))
        found[k] = point.ideal_r, np.linalg.norm(point.x - PROBLEMS[name].x)
    for k, printed in rows.items():
        assert found[k][: len(printed)] == pytest.approx(printed, rel=rel)


def test_the_long_steps_of_table_6_4_replay(point_of):
    q, point, found = np.sqrt(2), point_of(PROBLEMS["P2a"], X2), []
    schedule = {0.84: [q, q, 1, 1, 0], 0.92: [4, 4, q, 2 * q, 1, 1, 1, 0], 0.96: [8, 8, 1, 8, 8, 4 * q, 1]}
    for alpha, stretches in schedule.items():
        for stretch in stretches:  # 0 stands for recentring
            step = stretch * point.sqp_step(alpha)
            point = point.moved(step) if stretch else point.centred(point.ideal_r)
            found.append((point.ideal_r, point.fun))
    printed = [(6.63172, -33.28791), (2.90026, -38.76236), (0.72378, -42.60523), (0.08571, -43.83086)]
    np.testing.assert_allclose(np.array(found)[[0, 4, 9, 19]], printed, rtol=1e-3)


def test_the_later_versions_take_fewer_steps():
    steps = [solve(p1(), p1().starts[0], method=version).iterations for version in ("1a", "1b", "2a", "2b")]
    assert steps == sorted(steps, reverse=True)


def test_a_constraint_that_is_far_from_active_is_let_go():
    rows = ps.Linear(np.eye(2), upper=[1, 50])
    options = {"jac": lambda x: 2 * (x - 3), "method": "2b", "max_iter": 60}
    result = ps.minimize(lambda x: (x - 3) @ (x - 3), rows, [0, 0], **options)
    assert result.status == "converged" and np.allclose(result.x, [1, 3])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ps.Linear([[1, 1]], 1, 1), "no equations"),
        (ps.Linear(np.ones((3, 2)), upper=1), "at most as many"),
        (ps.Linear([[1, 1]], upper=-1), "strictly inside"),
    ],
)
def test_the_versions_refuse_what_they_cannot_do(rows, words):
    with pytest.raises(ps.InputError, match=words):
        ps.minimize([1, 1], rows, method="1a")
