"""The front door: `minimize` checks its arguments, runs a method, and makes the result."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from parsolve.barrier.functions import Cost, LinearCost, SmoothCost
from parsolve.barrier.hall import VERSIONS, Hall
from parsolve.barrier.path import PathFollowing
from parsolve.barrier.problem import Problem, inside
from parsolve.barrier.results import Minimum
from parsolve.barrier.state import Candidate, Minimizer
from parsolve.constraints import Checked, CheckedLinear, CheckedSmooth, check_constraints
from parsolve.data import Rows, RowsLike
from parsolve.errors import InputError, one_of, positive
from parsolve.run import Options, Run, Status, collective

TOL = 1e-8
MOST_UNKNOWNS = 5000
METHODS = ("auto", *VERSIONS)


@collective
def minimize(
    cost: RowsLike | Callable[[np.ndarray], float],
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
    """Minimize a convex cost of up to 5,000 unknowns under any number of constraints.

    `cost` is a vector c, for c·x, or a function of x with the gradient `jac` and optionally the Hessian
    `hess`. `constraints` and `bounds` are those of `feasible_point`. `x0` need not be feasible. `tol` bounds
    the relative violation, dual residual and gap, 1e-8 by default. See docs/minimize.md.
    """
    with Run(**options) as run, ExitStack() as stack:
        team = run.team
        with team.together():
            one_of(method, "method", METHODS)
            tol = TOL if tol is None else positive(tol, "tol")
            _check_functions(cost, jac, hess)
        given_cost = None if callable(cost) else cost
        checked = check_constraints(
            team, [] if constraints is None else constraints, bounds, cost=given_cost, x0=x0
        )
        blocks, limits = checked.blocks, np.array([checked.lo, checked.hi])
        c, given = checked.vectors["cost"], checked.vectors["x0"]
        _require_suitable(blocks, len(c))
        start = inside(given, limits, 1.0)
        objective: Cost = LinearCost(c)
        if callable(cost) and jac is not None:
            objective = SmoothCost(team, team.mirrored(cost), team.mirrored(jac), team.mirrored(hess), limits)
            objective.check(start)
        problem = Problem(run, objective, blocks, limits, start)
        start = inside(given, limits, problem.units)
        if method in VERSIONS:
            solver: Hall | PathFollowing = Hall(problem, start, method, tol)
        else:
            solver = PathFollowing(problem, given, x0 is None, tol, stack)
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

        if state.best:
            return Minimum(**run.outcome(state), **vars(state.best), _names=checked.names)
        x = solver.problem.given_point(state.x)
        return Minimum(
            **run.outcome(state),
            x=x,
            fun=objective.value(x),
            max_violation=float(problem.audit(x).violation),
            certificate=state.certificate,
            ray=state.ray if state.status == Status.UNBOUNDED else None,
            _names=checked.names,
        )


def _check_functions(cost: object, jac: object, hess: object) -> None:
    if not callable(cost) and (jac is not None or hess is not None):
        raise InputError("jac and hess are for a cost that is a function; a vector needs neither")
    if callable(cost) and not callable(jac):
        raise InputError(
            f"a cost that is a function needs jac, a function that gives its gradient, not {jac!r}"
        )
    if hess is not None and not callable(hess):
        raise InputError(f"hess must be a function or None, not {hess!r}")


def _require_suitable(blocks: list[Checked], n: int) -> None:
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
    if n > MOST_UNKNOWNS:
        raise InputError(
            f"minimize takes at most {MOST_UNKNOWNS} unknowns, not {n}: every step factors a dense matrix of "
            "that order. Use a sparse solver, or feasible_point with the cost as one more row"
        )
