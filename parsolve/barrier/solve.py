"""The front door: `minimize` checks its arguments, runs a method, and makes the result."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from parsolve.backends import Team
from parsolve.barrier.functions import Cost, LinearCost, SmoothCost
from parsolve.barrier.hall import VERSIONS, Hall
from parsolve.barrier.path import PathFollowing
from parsolve.barrier.problem import Problem, inside
from parsolve.barrier.results import Minimum
from parsolve.barrier.state import Candidate, Minimizer
from parsolve.barrier.working_set import WorkingSet
from parsolve.constraints import (
    Checked,
    CheckedLinear,
    CheckedSmooth,
    LinearProgram,
    check_constraints,
    read_lp,
)
from parsolve.data import File, Rows, RowsLike, is_file, is_model
from parsolve.errors import InputError, one_of, positive
from parsolve.run import Options, Run, Status, collective

TOL = 1e-8
METHODS = ("auto", "barrier", *VERSIONS)
_NOT_SMOOTH = (
    "The cost is not smooth: its gradient jumps near x. Give each maximum or absolute value an unknown of "
    "its own, with a linear row for each piece, or round off the kinks."
)


@collective
def minimize(
    cost: RowsLike | LinearProgram | Callable[[np.ndarray], float],
    constraints: object = None,
    x0: RowsLike = None,
    bounds: object = None,
    *,
    jac: Callable[[np.ndarray], ArrayLike] | None = None,
    hess: Callable[[np.ndarray], ArrayLike] | None = None,
    method: str = "auto",
    tol: float | None = None,
    **options: Unpack[Options],
) -> Minimum:
    """Minimize a convex cost under any number of constraints.

    `cost` is a vector c, for c·x, or a function of x with the gradient `jac` and optionally the Hessian
    `hess`. It may also be a whole model, as a path or from `read_lp`; `fun` is then the model's own
    objective. `constraints` and `bounds` are those of `feasible_point`. `x0` need not be feasible. `tol`
    bounds the relative violation, dual residual and gap, 1e-8 by default. See docs/minimize.md.

    >>> r = ps.minimize([2, 3], ps.Linear([[1, 1]], lower=4), bounds=(0, 3))
    >>> r.status, round(r.fun, 5), r.x.round(5).tolist()
    ('converged', 9.0, [3.0, 1.0])
    """
    with Run(**options) as run, ExitStack() as stack:
        team = run.team
        with team.together():
            one_of(method, "method", METHODS)
            tol = TOL if tol is None else positive(tol, "tol")
            _check_functions(cost, jac, hess)
        constraints = [] if constraints is None else constraints
        if model := _model(team, cost, bounds):
            more = constraints if isinstance(constraints, list | tuple) else [constraints]
            cost, constraints, bounds = model.cost, [model.constraints, *more], model.bounds
        checked = check_constraints(team, constraints, bounds, cost=None if callable(cost) else cost, x0=x0)
        blocks, limits = checked.blocks, np.array([checked.lo, checked.hi])
        c, given = checked.vectors["cost"], checked.vectors["x0"]
        _require_suitable(blocks)
        start = inside(given, limits, 1.0)
        objective: Cost = LinearCost(c)
        if callable(cost) and jac is not None:
            objective = SmoothCost(team, team.mirrored(cost), team.mirrored(jac), team.mirrored(hess), limits)
            objective.check(start)
        problem = Problem(run, objective, blocks, limits, start)
        if (reason := problem.too_large_for_barrier()) and not (method == "auto" and problem.linear):
            raise InputError(f"the barrier {reason}. Only linear programs, with method auto, do without it")
        start = inside(given, limits, problem.units)
        solver: Hall | PathFollowing | WorkingSet
        if method in VERSIONS:
            solver = Hall(problem, start, method, tol)
        else:
            solver = (WorkingSet if method == "auto" else PathFollowing)(
                problem, given, x0 is None, tol, stack
            )
        solver.stated = partial(_objective, model)
        settings = {
            "solver": "minimize",
            "method": method,
            "tol": tol,
            "cost": c,
            "x0": given,
            "bounds": limits,
            "sides": checked.unsharded_sides(),
        }
        state = run.iterate(cast(Minimizer[Candidate], solver), settings, lambda: problem.probe(start))

        gave_up = state.status == Status.STALLED or (
            state.status == Status.LIMIT and run.iterations == solver.max_iter
        )
        x = solver.problem.given_point(state.x)
        if gave_up and isinstance(objective, SmoothCost) and objective.has_kink_near(x):
            state.message = _NOT_SMOOTH
        if state.best:
            best = replace(state.best, fun=solver.stated(state.best.fun))
            return Minimum(**run.outcome(state), **vars(best), _names=checked.names)
        return Minimum(
            **run.outcome(state),
            x=x,
            fun=solver.stated(objective.value(x)),
            max_violation=float(problem.audit(x).violation),
            certificate=state.certificate,
            ray=state.ray if state.status == Status.UNBOUNDED else None,
            _names=checked.names,
        )


def _model(team: Team, cost: object, bounds: object) -> LinearProgram | None:
    """The whole model, if that is what `cost` is or names."""
    if is_file(cost):
        path = cost.path if isinstance(cost, File) else os.fspath(cost)
        cost = team.once(lambda: read_lp(path) if is_model(path) else None)
    with team.together():
        if isinstance(cost, LinearProgram) and bounds is not None:
            raise InputError("a model has its own bounds; for others, pass lp.cost and lp.constraints")
    return cost if isinstance(cost, LinearProgram) else None


def _objective(model: LinearProgram | None, cost: float) -> float:
    if model is None:
        return cost
    return 0.0 - (cost + model.offset) if model.maximize else cost + model.offset


def _check_functions(cost: object, jac: object, hess: object) -> None:
    if not callable(cost) and (jac is not None or hess is not None):
        raise InputError("jac and hess are for a cost that is a function; a vector needs neither")
    if callable(cost) and not callable(jac):
        raise InputError(
            f"a cost that is a function needs jac, a function that gives its gradient, not {jac!r}"
        )
    if hess is not None and not callable(hess):
        raise InputError(f"hess must be a function or None, not {hess!r}")


def _require_suitable(blocks: list[Checked]) -> None:
    for block in blocks:
        if isinstance(block, CheckedLinear) and not isinstance(block.A, Rows):
            raise InputError(f"minimize needs the entries of {block.name}; give a matrix, not an operator")
        if isinstance(block, CheckedLinear) and block.may_fail:
            raise InputError(
                f"may_fail makes the set of {block.name} nonconvex; only feasible_point takes it"
            )
        if isinstance(block, CheckedSmooth) and block.exact and not block.data:
            raise InputError(
                f"minimize needs smooth constraints, which {block.name} does not give; use Convex"
            )
